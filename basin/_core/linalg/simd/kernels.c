/* The vector kernels, built once for each instruction set and chosen at run time.
 *
 * body.h is written against the few macros that each section below defines. Every build draws
 * the same random numbers. Products differ in one way: the AVX2, AVX-512 and NEON builds fuse
 * multiply and add, and agree with each other, while the portable build agrees on every CPU.
 *
 * With gcc or clang it needs no header of the C library. So on Windows clang can compile this one
 * file for a build by MSVC, which has no vector extensions.
 */
#include "table.h"

#if (defined(__GNUC__) || defined(__clang__)) && !defined(BASIN_PLAIN_C)
#define BASIN_INLINE static inline __attribute__((always_inline))
#define BASIN_VECTOR(bytes) __attribute__((vector_size(bytes)))
#define BASIN_UNROLL _Pragma("GCC unroll 16")
#define BASIN_COPY __builtin_memcpy
#define BASIN_ROOT __builtin_sqrt
#define BASIN_PORTABLE_WIDTH 2
#if defined(__x86_64__)
#define BASIN_X86
#elif defined(__aarch64__)
#define BASIN_ARM
#endif
#else
#include <math.h>
#include <string.h>
#define BASIN_INLINE static inline
#define BASIN_VECTOR(bytes)
#define BASIN_UNROLL
#define BASIN_COPY memcpy
#define BASIN_ROOT sqrt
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
#include <cpuid.h>
#include <immintrin.h>
#ifdef _MSC_VER
/* For this target, older versions of clang leave out what the command line has not enabled. */
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#include <avx512fintrin.h>
#endif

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

/* The best level that the CPU has, and whose registers the operating system saves. */
static int x86_level(void)
{
    const unsigned fused = bit_OSXSAVE | bit_AVX | bit_FMA, wide_state = 0x6, widest_state = 0xe6;
    unsigned a, b, c, d, saved;

    if (__get_cpuid_max(0, 0) < 7)
        return BASIN_PORTABLE;
    __cpuid(1, a, b, c, d);
    if ((c & fused) != fused)
        return BASIN_PORTABLE;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    __cpuid_count(7, 0, a, b, c, d);
    if (!(b & bit_AVX2) || (saved & wide_state) != wide_state)
        return BASIN_PORTABLE;
#ifdef __APPLE__
    saved = widest_state; /* macOS begins to save them when they are first used */
#endif
    return b & bit_AVX512F && (saved & widest_state) == widest_state ? BASIN_AVX512 : BASIN_AVX2;
}
#endif

#ifdef BASIN_ARM
#include <arm_neon.h>

#define NAME(name) basin_neon_##name
#define TARGET
#define WIDTH 2
#define TILE_ROWS 5 /* 20 sums, 4 vectors of b and 5 factors fit in the 32 registers */
#define TILE_VECTORS 4
#define MULTIPLY_ADD(a, b, c) vfmaq_f64(c, a, b)
#define SQUARE_ROOT vsqrtq_f64
#include "body.h"
#endif

const basin_kernels *basin_kernels_at(int level)
{
#ifdef BASIN_X86
    if (level == BASIN_AVX2 && x86_level() >= level)
        return &basin_avx2_kernels;
    if (level == BASIN_AVX512 && x86_level() >= level)
        return &basin_avx512_kernels;
#endif
#ifdef BASIN_ARM
    if (level == BASIN_NEON)
        return &basin_neon_kernels;
#endif
    return level == BASIN_PORTABLE ? &basin_portable_kernels : NULL;
}
