/* Standard normals by the Box-Muller transform, without a branch or a table.
 *
 * Only operations that IEEE 754 rounds exactly are used, none of them fused, so the numbers are
 * the same on every CPU. That rules out the C library's log and sin.
 */

#define ONE UINT64_C(0x3ff0000000000000)
#define ROOT_HALF UINT64_C(0x3fe6a09e667f3bcd)
#define MANTISSA UINT64_C(0x000fffffffffffff)
#define TWO_TO_52 UINT64_C(0x4330000000000000)

TARGET BASIN_INLINE reals NAME(as_reals)(longs bits)
{
    reals x;
    LOAD(x, &bits);
    return x;
}

TARGET BASIN_INLINE longs NAME(as_longs)(reals x)
{
    longs bits;
    LOAD(bits, &x);
    return bits;
}

TARGET BASIN_INLINE reals NAME(sqrt)(reals x)
{
#ifdef SQUARE_ROOT
    return SQUARE_ROOT(x);
#else
    double lanes[WIDTH];
    STORE(lanes, x);
    for (int i = 0; i < WIDTH; i++)
        lanes[i] = BASIN_ROOT(lanes[i]);
    LOAD(x, lanes);
    return x;
#endif
}

/* log(2^e m) = e log 2 + 2 atanh((m - 1) / (m + 1)), with m within a factor of √2 of 1. */
TARGET BASIN_INLINE reals NAME(log)(reals x)
{
    const longs shifted = NAME(as_longs)(x) + (ONE - ROOT_HALF);
    const reals e = NAME(as_reals)((shifted >> 52) | TWO_TO_52) - (4503599627370496.0 + 1023.0);
    const reals m = NAME(as_reals)((shifted & MANTISSA) + ROOT_HALF);
    const reals s = (m - 1.0) / (m + 1.0), square = s * s;
    reals series = BROADCAST(2.0 / 19);
    BASIN_UNROLL
    for (int power = 17; power > 0; power -= 2)
        series = series * square + 2.0 / power;
    return e * 0.6931471805599453 + s * series;
}

/* Taylor's series, which is exact to rounding within π/4 of zero. */
TARGET BASIN_INLINE reals NAME(sin)(reals x)
{
    static const double terms[7] = {
        1.0 / 6227020800, -1.0 / 39916800, 1.0 / 362880, -1.0 / 5040, 1.0 / 120, -1.0 / 6, 1.0};
    const reals square = x * x;
    reals series = BROADCAST(-1.0 / 1307674368000);
    BASIN_UNROLL
    for (int i = 0; i < 7; i++)
        series = series * square + terms[i];
    return x * series;
}

/* In each group, outputs i and i + 8 give the radius and the angle of normals i and i + 8. */
TARGET static void NAME(normals)(const uint64_t *bits, double *out, ptrdiff_t groups)
{
    enum { HALF = BASIN_NORMAL_GROUP / 2 };
    for (; groups > 0; groups--, bits += BASIN_NORMAL_GROUP, out += BASIN_NORMAL_GROUP) {
        for (int i = 0; i < HALF; i += WIDTH) {
            longs radial, angular;
            LOAD(radial, bits + i);
            LOAD(angular, bits + HALF + i);
            const reals uniform = 2.0 - NAME(as_reals)((radial >> 12) | ONE); /* in (0, 1] */
            const reals radius = NAME(sqrt)(-2.0 * NAME(log)(uniform));

            /* The high bits place the angle in a quarter turn, and the lowest two say which. */
            const reals angle = (NAME(as_reals)((angular >> 12) | ONE) - 1.5) * 1.5707963267948966;
            const reals sine = NAME(sin)(angle), cosine = NAME(sqrt)(1.0 - sine * sine);
            longs x = NAME(as_longs)(radius * cosine) ^ (angular << 63);
            longs y = NAME(as_longs)(radius * sine);
            const longs swap = (x ^ y) & ((longs){0} - ((angular >> 1) & 1));
            x ^= swap;
            y ^= swap;
            STORE(out + i, x);
            STORE(out + HALF + i, y);
        }
    }
}
