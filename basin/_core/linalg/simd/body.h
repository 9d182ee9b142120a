/* One build of the kernels. kernels.c includes this once for each instruction set. */

#define reals NAME(reals)
#define longs NAME(longs)
#define words NAME(words)
typedef double reals BASIN_VECTOR(8 * WIDTH);
typedef uint64_t longs BASIN_VECTOR(8 * WIDTH);
typedef uint32_t words BASIN_VECTOR(8 * WIDTH);

/* Copies of a fixed size compile to one unaligned load, store or cast. */
#define LOAD(vector, source) BASIN_COPY(&(vector), (source), sizeof(vector))
#define STORE(target, vector) BASIN_COPY((target), &(vector), sizeof(vector))
#define BROADCAST(number) ((number) - (reals){0})

#include "chacha.h"
#include "normals.h"
#include "multiply.h"

static const basin_kernels NAME(kernels) = {
    NAME(chacha), NAME(normals), NAME(multiply),
    TILE_VECTORS * WIDTH > BASIN_PADDING ? TILE_VECTORS * WIDTH : BASIN_PADDING};

#undef reals
#undef longs
#undef words
#undef NAME
#undef TARGET
#undef WIDTH
#undef TILE_ROWS
#undef TILE_VECTORS
#undef MULTIPLY_ADD
#undef SQUARE_ROOT
