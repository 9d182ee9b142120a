/* The vector kernels, built once for each instruction set and chosen at run time.
 *
 * body.h is written against the few macros that each section below defines. Every build draws
 * the same random numbers. Products differ in one way: the x86 vector builds fuse multiply and
 * add, and agree with each other, while the portable build agrees on every CPU.
 */
#ifndef BASIN_KERNELS_H
#define BASIN_KERNELS_H

#include <math.h>
#include <string.h>

#include "table.h"

#if defined(__GNUC__) && !defined(BASIN_PLAIN_C)
#define BASIN_INLINE static inline __attribute__((always_inline))
#define BASIN_VECTOR(bytes) __attribute__((vector_size(bytes)))
#define BASIN_UNROLL _Pragma("GCC unroll 16")
#define BASIN_PORTABLE_WIDTH 2
#if defined(__x86_64__)
#define BASIN_X86
#endif
#else
#define BASIN_INLINE static inline
#define BASIN_VECTOR(bytes)
#define BASIN_UNROLL
#define BASIN_PORTABLE_WIDTH 1
#endif

#define NAME(name) basin_portable_##name
#define TARGET
#define WIDTH BASIN_PORTABLE_WIDTH
#define TILE_ROWS 3
#define TILE_VECTORS 4
#define MULTIPLY_ADD(a, b, c) ((a) * (b) + (c))
#include "body.h"

#ifdef BASIN_X86
#include <immintrin.h>

#define NAME(name) basin_avx2_##name
#define TARGET __attribute__((target("avx2,fma")))
#define WIDTH 4
#define TILE_ROWS 6
#define TILE_VECTORS 2
#define MULTIPLY_ADD _mm256_fmadd_pd
#define SQUARE_ROOT _mm256_sqrt_pd
#include "body.h"

#define NAME(name) basin_avx512_##name
#define TARGET __attribute__((target("avx512f,fma")))
#define WIDTH 8
#define TILE_ROWS 6
#define TILE_VECTORS 4
#define MULTIPLY_ADD _mm512_fmadd_pd
#define SQUARE_ROOT _mm512_sqrt_pd
#include "body.h"
#endif

/* The portable (0), AVX2 (1) or AVX-512 (2) kernels, or NULL if this CPU cannot run them. */
static const basin_kernels *basin_kernels_at(int level)
{
#ifdef BASIN_X86
    if (level == 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &basin_avx2_kernels;
    if (level == 2 && __builtin_cpu_supports("avx512f"))
        return &basin_avx512_kernels;
#endif
    return level == 0 ? &basin_portable_kernels : NULL;
}

#endif
