/* The passes of planes.py, as plain loops that the compiler vectorises. */
#include "common.h"

enum { FRACTION_BITS = 4, WHITE = 255 << FRACTION_BITS, BLOCK = 16, MARGIN = 2, MOMENTS = 10, TERMS = 4 };

/* Builds a function twice on x86, and picks by the processor. */
#ifdef WITH_AVX2
#define VECTORISED(name, parameters, arguments)                   \
    AVX2 static void name##_avx2 parameters { name arguments; }   \
    EXPORT void overfly_##name parameters {                       \
        if (has_avx2()) name##_avx2 arguments; else name arguments; \
    }
#else
#define VECTORISED(name, parameters, arguments) EXPORT void overfly_##name parameters { name arguments; }
#endif

INLINE int16_t within(int16_t value, int16_t low, int16_t high) {
    value = value < low ? low : value;
    return value > high ? high : value;
}

INLINE int16_t nearest(int16_t sample) { return (int16_t)(sample + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS; }

INLINE void rounded(const int16_t *restrict plane, int count, uint8_t *restrict out) {
    for (int i = 0; i < count; i++) out[i] = (uint8_t)nearest(within(plane[i], 0, WHITE));
}
VECTORISED(rounded, (const int16_t *plane, int count, uint8_t *out), (plane, count, out))

INLINE void absorb(const int16_t *restrict predicted, const uint8_t *restrict decoded, int count, int16_t doubt,
                   int16_t *restrict out) {
    for (int i = 0; i < count; i++) {
        int16_t sample = within(predicted[i], 0, WHITE);
        int16_t change = (int16_t)(decoded[i] - nearest(sample));
        out[i] = (int16_t)(sample + change * (1 << FRACTION_BITS) - within((int16_t)(change * 8), -doubt, doubt));
    }
}
VECTORISED(absorb, (const int16_t *predicted, const uint8_t *decoded, int count, int doubt, int16_t *out),
           (predicted, decoded, count, (int16_t)doubt, out))

INLINE void shade(const int16_t *restrict plane, int width, int height, const int16_t *restrict rows,
                  const int16_t *restrict columns, int16_t gain, int16_t *restrict out) {
    const int16_t *c0 = columns, *c1 = c0 + width, *c2 = c1 + width, *c3 = c2 + width;
    for (int y = 0; y < height; y++, plane += width, out += width, rows += TERMS) {
        int16_t r0 = rows[0], r1 = rows[1], r2 = rows[2], r3 = rows[3];
        for (ptrdiff_t x = 0; x < width; x++) {
            int16_t sample = within(plane[x], 0, WHITE);
            int32_t sum = r0 * c0[x] + r1 * c1[x] + r2 * c2[x] + r3 * c3[x] + (int16_t)(sample - 2048) * gain;
            out[x] = (int16_t)(sample + ((sum + (1 << 11)) >> 12));
        }
    }
}
VECTORISED(shade,
           (const int16_t *plane, int width, int height, const int16_t *rows, const int16_t *columns, int gain,
            int16_t *out),
           (plane, width, height, rows, columns, (int16_t)gain, out))

INLINE int16_t slope(const int16_t *at, ptrdiff_t step) {
    return (int16_t)(at[step] - at[-step] - ((int16_t)(at[2 * step] - at[-2 * step]) >> 3)) >> 2;
}

INLINE int32_t dot(const int16_t *a, const int16_t *b) {
    int32_t sum = 0;
    for (int i = 0; i < BLOCK * BLOCK; i++) sum += a[i] * b[i];
    return sum;
}

INLINE void moments(const uint8_t *restrict current, int width, int height, const int16_t *restrict padded,
                    int32_t *restrict out) {
    ptrdiff_t stride = width + 2 * MARGIN;
    int16_t across[BLOCK * BLOCK], down[BLOCK * BLOCK], error[BLOCK * BLOCK], level[BLOCK * BLOCK], one[BLOCK * BLOCK];
    for (int i = 0; i < BLOCK * BLOCK; i++) one[i] = 1;
    for (int top = 0; top + BLOCK <= height; top += BLOCK)
        for (int left = 0; left + BLOCK <= width; left += BLOCK, out += MOMENTS) {
            for (int y = 0; y < BLOCK; y++) {
                const int16_t *row = padded + (top + y + MARGIN) * stride + left + MARGIN;
                const uint8_t *wanted = current + (ptrdiff_t)(top + y) * width + left;
#pragma GCC unroll 1
                for (int x = 0; x < BLOCK; x++) {
                    across[y * BLOCK + x] = slope(row + x, 1);
                    down[y * BLOCK + x] = slope(row + x, stride);
                    error[y * BLOCK + x] = (int16_t)((wanted[x] << FRACTION_BITS) - row[x] + 2) >> 2;
                    level[y * BLOCK + x] = row[x];
                }
            }
            const int16_t *first[MOMENTS] = {across, across, down, across, down, error, across, down, error, level};
            const int16_t *second[MOMENTS] = {across, down, down, error, error, error, one, one, one, one};
            for (int i = 0; i < MOMENTS; i++) out[i] = dot(first[i], second[i]);
        }
}
VECTORISED(moments, (const uint8_t *current, int width, int height, const int16_t *padded, int32_t *out),
           (current, width, height, padded, out))
