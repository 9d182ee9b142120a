/* ChaCha with 8 rounds (Bernstein 2008), one block in each lane of a vector. */

#define MIX(sum, term, target, bits) \
    x[sum] += x[term];               \
    x[target] ^= x[sum];             \
    x[target] = (x[target] << bits) | (x[target] >> (32 - bits));
#define QUARTER_ROUND(a, b, c, d) MIX(a, b, d, 16) MIX(c, d, b, 12) MIX(a, b, d, 8) MIX(c, d, b, 7)

TARGET static void NAME(chacha)(const uint32_t *key, uint64_t block, uint64_t stream, uint64_t *out)
{
    enum { LANES = sizeof(words) / sizeof(uint32_t) };
    static const uint32_t constants[4] = {0x61707865, 0x3320646e, 0x79622d32, 0x6b206574};
    uint32_t lanes[16][LANES];
    words start[16], x[16];

    for (int i = 0; i < 12; i++)
        start[i] = (words){0} + (i < 4 ? constants[i] : key[i - 4]);
    start[14] = (words){0} + (uint32_t)stream;
    start[15] = (words){0} + (uint32_t)(stream >> 32);

    for (int first = 0; first < BASIN_CHACHA_BLOCKS; first += LANES) {
        for (int lane = 0; lane < LANES; lane++) {
            lanes[12][lane] = (uint32_t)(block + first + lane);
            lanes[13][lane] = (uint32_t)((block + first + lane) >> 32);
        }
        LOAD(start[12], lanes[12]);
        LOAD(start[13], lanes[13]);

        BASIN_UNROLL
        for (int i = 0; i < 16; i++)
            x[i] = start[i];
        for (int round = 0; round < 8; round += 2) {
            QUARTER_ROUND(0, 4, 8, 12) QUARTER_ROUND(1, 5, 9, 13)
            QUARTER_ROUND(2, 6, 10, 14) QUARTER_ROUND(3, 7, 11, 15)
            QUARTER_ROUND(0, 5, 10, 15) QUARTER_ROUND(1, 6, 11, 12)
            QUARTER_ROUND(2, 7, 8, 13) QUARTER_ROUND(3, 4, 9, 14)
        }
        BASIN_UNROLL
        for (int i = 0; i < 16; i++) {
            const words sum = x[i] + start[i];
            STORE(lanes[i], sum);
        }

        for (int lane = 0; lane < LANES; lane++)
            for (int i = 0; i < 8; i++)
                out[8 * (first + lane) + i] =
                    lanes[2 * i][lane] | (uint64_t)lanes[2 * i + 1][lane] << 32;
    }
}
