/* A matrix product in tiles that stay in registers.
 *
 * CMA-ES's products are small or thin, and there a BLAS spends more on dispatch, packing and
 * waking threads than on arithmetic. Each element is summed in order of depth, so the result
 * does not depend on the size of the tiles.
 */

/* One tile. Callers pass constant sizes, so that the loops over them unroll. */
TARGET BASIN_INLINE void NAME(tile)(
    const basin_product *p, ptrdiff_t row, ptrdiff_t column, const int rows, const int vectors)
{
    const ptrdiff_t stride = p->stride, a_row = p->a_row_stride, a_depth = p->a_depth_stride;
    const double *a = p->a + row * a_row, *b = p->b + column, keep = p->keep, gain = p->gain;
    double *c = p->c + row * stride + column;
    reals sums[TILE_ROWS][TILE_VECTORS], line[TILE_VECTORS];

    BASIN_UNROLL
    for (int i = 0; i < rows; i++) {
        BASIN_UNROLL
        for (int j = 0; j < vectors; j++)
            sums[i][j] = BROADCAST(0.0);
    }
    for (ptrdiff_t k = p->depth; k > 0; k--, a += a_depth, b += stride) {
        BASIN_UNROLL
        for (int j = 0; j < vectors; j++)
            LOAD(line[j], b + j * WIDTH);
        BASIN_UNROLL
        for (int i = 0; i < rows; i++) {
            const reals factor = BROADCAST(a[i * a_row]);
            BASIN_UNROLL
            for (int j = 0; j < vectors; j++)
                sums[i][j] = MULTIPLY_ADD(factor, line[j], sums[i][j]);
        }
    }
    BASIN_UNROLL
    for (int i = 0; i < rows; i++) {
        BASIN_UNROLL
        for (int j = 0; j < vectors; j++) {
            reals result = gain * sums[i][j], old;
            if (keep != 0) {
                LOAD(old, c + i * stride + j * WIDTH);
                result += keep * old;
            }
            STORE(c + i * stride + j * WIDTH, result);
        }
    }
}

/* All rows of a few columns, which share the same part of b. A tile of few rows has too few sums
 * to keep the processor busy, so the rows are spread evenly over the tiles. */
TARGET BASIN_INLINE void NAME(strip)(const basin_product *p, ptrdiff_t column, const int vectors)
{
    ptrdiff_t row = 0, tiles = (p->rows + TILE_ROWS - 1) / TILE_ROWS;
#define TILES_OF(size)                                               \
    for (; p->rows - row > (size - 1) * tiles; row += size, tiles--) \
        NAME(tile)(p, row, column, size, vectors);
#if TILE_ROWS > 5
    TILES_OF(6)
#endif
#if TILE_ROWS > 3
    TILES_OF(5) TILES_OF(4)
#endif
    TILES_OF(3) TILES_OF(2) TILES_OF(1)
#undef TILES_OF
}

TARGET static void NAME(multiply)(const basin_product *p)
{
    ptrdiff_t column = 0;
    for (; column + TILE_VECTORS * WIDTH <= p->columns; column += TILE_VECTORS * WIDTH)
        NAME(strip)(p, column, TILE_VECTORS);
#if TILE_VECTORS * WIDTH > 8
    for (; column + 2 * WIDTH <= p->columns; column += 2 * WIDTH)
        NAME(strip)(p, column, 2);
    if (column < p->columns)
        NAME(strip)(p, column, 1);
#endif
}
