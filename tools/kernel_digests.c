/* Prints a digest of what each build of the vector kernels computes, to compare CPUs by. */
#include <inttypes.h>
#include <stdio.h>

#include "table.h"

enum { OUTPUTS = 8 * BASIN_CHACHA_BLOCKS, CALLS = 64, COUNT = CALLS * OUTPUTS, STRIDE = 48 };

/* FNV-1a. */
static uint64_t digest(uint64_t hash, const void *data, size_t size)
{
    for (const unsigned char *byte = data; size > 0; size--)
        hash = (hash ^ *byte++) * UINT64_C(0x100000001b3);
    return hash;
}

/* Every shape of tile, with a transposed or not, and with c kept or not. */
static uint64_t products(const basin_kernels *kernels, const double *numbers)
{
    double c[STRIDE * STRIDE] = {0};
    uint64_t hash = 0;
    for (int rows = 1; rows <= 17; rows++)
        for (int columns = BASIN_PADDING; columns <= STRIDE; columns += BASIN_PADDING)
            for (int kind = 0; kind < 4; kind++) {
                const basin_product product = {
                    rows, columns, 3 + 11 * kind, numbers, kind & 1 ? 1 : STRIDE,
                    kind & 1 ? STRIDE : 1, numbers + COUNT / 2, c, STRIDE, kind & 2 ? 0.3 : 0, 1.7};
                kernels->multiply(&product);
                hash = digest(hash, c, sizeof c);
            }
    return hash;
}

int main(void)
{
    static const char *names[BASIN_LEVELS] = {"portable", "avx2", "avx512", "neon"};
    static const uint32_t key[8] = {1, 2, 3, 4, 5, 6, 7, 0xfffffff8};
    static uint64_t bits[COUNT];
    static double normals[COUNT];

    for (int level = 0; level < BASIN_LEVELS; level++) {
        const basin_kernels *kernels = basin_kernels_at(level);
        if (kernels == NULL)
            continue;
        for (int call = 0; call < CALLS; call++) /* the counter passes 2^32 */
            kernels->chacha(key, UINT64_C(0xffffff05) + BASIN_CHACHA_BLOCKS * call, 9,
                            bits + call * OUTPUTS);
        kernels->normals(bits, normals, COUNT / BASIN_NORMAL_GROUP);
        printf("%s: bits %016" PRIx64 ", normals %016" PRIx64 ", products %016" PRIx64 "\n",
               names[level], digest(0, bits, sizeof bits), digest(0, normals, sizeof normals),
               products(kernels, normals));
    }
    return 0;
}
