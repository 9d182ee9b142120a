/* What each build of the vector kernels offers. */
#ifndef BASIN_TABLE_H
#define BASIN_TABLE_H

#include <stddef.h>
#include <stdint.h>

enum {
    BASIN_CHACHA_BLOCKS = 16, /* blocks made in one call, of eight 64-bit outputs each */
    BASIN_NORMAL_GROUP = 16,  /* outputs that become as many normals together */
    BASIN_PADDING = 8         /* a product's columns come in multiples of this */
};

/* c = keep c + gain a b, where c is rows x columns and a is rows x depth.
 * With keep = 0, c is not read. Strides count doubles; those of a allow a transpose. */
typedef struct {
    ptrdiff_t rows, columns, depth;
    const double *a;
    ptrdiff_t a_row_stride, a_depth_stride;
    const double *b;
    double *c;
    ptrdiff_t stride; /* between the rows of b, and of c */
    double keep, gain;
} basin_product;

typedef struct {
    void (*chacha)(const uint32_t *key, uint64_t block, uint64_t stream, uint64_t *out);
    void (*normals)(const uint64_t *bits, double *out, ptrdiff_t groups);
    void (*multiply)(const basin_product *product);
    ptrdiff_t tile_columns; /* the fewest columns at which a product has its full speed */
} basin_kernels;

enum { BASIN_PORTABLE, BASIN_AVX2, BASIN_AVX512, BASIN_NEON, BASIN_LEVELS };

/* The kernels of one of these levels, or NULL if this CPU cannot run them. */
const basin_kernels *basin_kernels_at(int level);

#endif
