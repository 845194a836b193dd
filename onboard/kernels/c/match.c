/* The match kernel; match.py defines its results. */
#include <stdlib.h>

#include "blocks.h"

enum {
    MAX_RADIUS = 32,
    MAX_SPAN = 2 * MAX_RADIUS + 1,
    STRIDE = 96, /* Of a copied search area: its widest, and what vector loads read beyond that. */
};

/* Fills `sums` with the sums of absolute differences at `span` offsets along one row of the area. */
typedef void RowFunction(const uint8_t *block, const uint8_t *area, int span, uint16_t *sums);

#if WITH_NEON
static void row_neon(const uint8_t *block, const uint8_t *area, int span, uint16_t *sums) {
    for (int dx = 0; dx < span; dx++) {
        uint16x8_t even = vdupq_n_u16(0), odd = even;
        for (int y = 0; y < BLOCK; y += 2) {
            even = vpadalq_u8(even, vabdq_u8(vld1q_u8(block + y * BLOCK), vld1q_u8(area + y * STRIDE + dx)));
            odd = vpadalq_u8(odd, vabdq_u8(vld1q_u8(block + (y + 1) * BLOCK), vld1q_u8(area + (y + 1) * STRIDE + dx)));
        }
        sums[dx] = vaddvq_u16(vaddq_u16(even, odd));
    }
}
#else
static void row_portable(const uint8_t *block, const uint8_t *area, int span, uint16_t *sums) {
    for (int dx = 0; dx < span; dx++) {
        int sum = 0;
        for (int y = 0; y < BLOCK; y++)
#pragma GCC unroll 1 /* Unrolled first, it is not vectorised. */
            for (int x = 0; x < BLOCK; x++) sum += abs(block[y * BLOCK + x] - area[y * STRIDE + dx + x]);
        sums[dx] = (uint16_t)sum;
    }
}
#endif

#if WITH_AVX2
/* mpsadbw slides four pixels over eight offsets in each half; the halves take the two halves of the block's row. */
static AVX2 void row_avx2(const uint8_t *block, const uint8_t *area, int span, uint16_t *sums) {
    enum { FIRST_QUADS = 0 | 2 << 3, SECOND_QUADS = 5 | 7 << 3 };
    for (int dx = 0; dx < span; dx += 8) {
        __m256i total = _mm256_setzero_si256();
        for (int y = 0; y < BLOCK; y++) {
            const uint8_t *row = area + y * STRIDE + dx;
            __m256i there = _mm256_loadu2_m128i((const __m128i *)(row + 8), (const __m128i *)row);
            __m256i here = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(block + y * BLOCK)));
            total = _mm256_add_epi16(total, _mm256_mpsadbw_epu8(there, here, FIRST_QUADS));
            total = _mm256_add_epi16(total, _mm256_mpsadbw_epu8(there, here, SECOND_QUADS));
        }
        __m128i both = _mm_add_epi16(_mm256_castsi256_si128(total), _mm256_extracti128_si256(total, 1));
        _mm_storeu_si128((__m128i *)(sums + dx), both);
    }
}
#endif

static RowFunction *fastest_row_function(void) {
#if WITH_NEON
    return row_neon;
#else
#if WITH_AVX2
    if (has_avx2()) return row_avx2;
#endif
    return row_portable;
#endif
}

static void search(const uint8_t *block, const uint8_t *area, int radius, RowFunction *function, int32_t *found) {
    uint16_t sums[MAX_SPAN + 7];
    int best_sum = INT32_MAX, best_distance = 0;
    for (int dy = -radius; dy <= radius; dy++) {
        function(block, area + (dy + radius) * STRIDE, 2 * radius + 1, sums);
        for (int dx = -radius; dx <= radius; dx++) {
            const int sum = sums[dx + radius];
            if (sum > best_sum || (sum == best_sum && abs(dx) + abs(dy) >= best_distance)) continue;
            best_sum = sum, best_distance = abs(dx) + abs(dy);
            found[0] = dx, found[1] = dy, found[2] = sum;
        }
    }
}

/* All arrays are dense. Returns 0, or 1 if the radius is out of range. */
EXPORT int overfly_match(const uint8_t *current, int width, int height, const uint8_t *reference, int reference_width,
                         int reference_height, const int32_t *blocks, int count, int radius, int32_t *found) {
    if (radius < 0 || radius > MAX_RADIUS) return 1;
    const Plane here = {current, width, height}, there = {reference, reference_width, reference_height};
    RowFunction *function = fastest_row_function();
    uint8_t block[BLOCK * BLOCK], area[(BLOCK + 2 * MAX_RADIUS) * STRIDE] = {0};
    for (int i = 0; i < count; i++, blocks += 4, found += 3) {
        copy_square(here, blocks[0], blocks[1], BLOCK, block, BLOCK);
        copy_square(there, blocks[2] - radius, blocks[3] - radius, BLOCK + 2 * radius, area, STRIDE);
        search(block, area, radius, function, found);
    }
    return 0;
}
