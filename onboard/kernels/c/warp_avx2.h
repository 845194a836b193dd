/* The AVX2 tile function of warp.c. The stage pairs each sample with the one below, so one madd does two rows. */

INLINE AVX2 __m256i load256(const void *from) { return _mm256_loadu_si256((const __m256i *)from); }

INLINE AVX2 __m256i tap_pair(const int16_t *taps) { return _mm256_broadcastd_epi32(_mm_loadu_si32(taps)); }

INLINE AVX2 __m256i descaled(__m256i totals) {
    return _mm256_srai_epi32(_mm256_add_epi32(totals, _mm256_set1_epi32(HALF)), TAP_BITS);
}

INLINE AVX2 void stage_pairs(const Job *job, Area from, int16_t *stage) {
    int16_t spare[2][STAGE_WIDTH];
    const int count = (from.width + 15) & -16;
    const int16_t *upper = source_row(job, from.x, from.y, count, spare[0]);
    for (int y = 1; y < from.height; y++, stage += 2 * STAGE_WIDTH) {
        const int16_t *lower = source_row(job, from.x, from.y + y, count, spare[y & 1]);
        for (int x = 0; x < count; x += 16) {
            __m256i a = _mm256_permute4x64_epi64(load256(upper + x), 0xD8);
            __m256i b = _mm256_permute4x64_epi64(load256(lower + x), 0xD8);
            _mm256_store_si256((__m256i *)(stage + 2 * x), _mm256_unpacklo_epi16(a, b));
            _mm256_store_si256((__m256i *)(stage + 2 * x + 16), _mm256_unpackhi_epi16(a, b));
        }
        upper = lower;
    }
}

/* Eight neighbouring columns, filtered downwards and rounded. */
INLINE AVX2 __m256i columns(const int16_t *patch, const int16_t *down) {
    __m256i total = _mm256_madd_epi16(load256(patch), tap_pair(down));
    for (int y = 2; y < TAPS; y += 2)
        total = _mm256_add_epi32(total, _mm256_madd_epi16(load256(patch + 2 * y * STAGE_WIDTH), tap_pair(down + y)));
    return descaled(total);
}

INLINE AVX2 __m128i narrowed(__m256i totals) {
    totals = descaled(totals);
    return _mm_packs_epi32(_mm256_castsi256_si128(totals), _mm256_extracti128_si256(totals, 1));
}

INLINE AVX2 __m256i packed(__m256i first, __m256i second) {
    return _mm256_permute4x64_epi64(_mm256_packs_epi32(first, second), 0xD8);
}

/* `under[i]` has the columns under the pixels i and i + 4. */
INLINE AVX2 __m128i filter_across(const Job *job, const __m256i *under, const int32_t *x) {
    __m256i sums[LANES / 2];
    for (int i = 0; i < LANES / 2; i++) {
        const __m128i *first = (const __m128i *)taps_at(job, x[i]), *second = (const __m128i *)taps_at(job, x[i + 4]);
        sums[i] = _mm256_madd_epi16(under[i], _mm256_loadu2_m128i(second, first));
    }
    return narrowed(_mm256_hadd_epi32(_mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3])));
}

/* Eight pixels at any positions. */
INLINE AVX2 __m128i filter_each(const Job *job, const int16_t *stage, const int32_t *x, const int32_t *y) {
    __m256i under[LANES / 2];
    for (int i = 0; i < LANES / 2; i++) {
        const int j = i + LANES / 2;
        under[i] = packed(columns(stage + 2 * staged_at(x[i], y[i]), taps_at(job, y[i])),
                          columns(stage + 2 * staged_at(x[j], y[j]), taps_at(job, y[j])));
    }
    return filter_across(job, under, x);
}

/* Eight pixels that are `level`. */
INLINE AVX2 __m128i filter_level(const Job *job, const int16_t *stage, const int32_t *x, int32_t y) {
    const int16_t *patch = stage + 2 * staged_at(x[0], y);
    __m256i left = columns(patch, taps_at(job, y)), right = columns(patch + 2 * LANES, taps_at(job, y));
    __m256i fours = _mm256_packs_epi32(left, right); /* The columns from 0, 8, 4 and 12 on, four each. */
    __m256i low = _mm256_permute4x64_epi64(fours, 0x68), high = _mm256_permute4x64_epi64(fours, 0xFD);
    __m256i under[] = {low, _mm256_alignr_epi8(high, low, 2), _mm256_alignr_epi8(high, low, 4),
                       _mm256_alignr_epi8(high, low, 6)};
    return filter_across(job, under, x);
}

static AVX2 void tile_avx2(const Job *shared, Area tile, Area from, Stage *stage) {
    const Job copy = *shared, *job = &copy; /* Vector stores may alias anything that is not local. */
    Positions at;
    stage_pairs(job, from, stage->samples);
    for (int row = tile.y; row < tile.y + tile.height; row++) {
        locate(job, tile, row, from, &at);
        int16_t *out = out_row(job, tile, row);
        for (int i = 0; i < tile.width; i += LANES) {
            __m128i pixels = level(&at, i) ? filter_level(job, stage->samples, at.x + i, at.y[i])
                                           : filter_each(job, stage->samples, at.x + i, at.y + i);
            if (i + LANES <= tile.width) {
                _mm_storeu_si128((__m128i *)(out + i), pixels);
            } else {
                int16_t last[LANES];
                _mm_storeu_si128((__m128i *)last, pixels);
                memcpy(out + i, last, (size_t)(tile.width - i) * sizeof *out);
            }
        }
    }
}
