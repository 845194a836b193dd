/* The NEON tile function of warp.c. */

#define ADD_ROW(y)                                                   \
    row = vld1q_s16(patch + (y) * STAGE_WIDTH),                      \
    left = vmlal_laneq_s16(left, vget_low_s16(row), down, y),        \
    right = vmlal_high_laneq_s16(right, row, down, y)

/* Eight neighbouring columns, filtered downwards, rounded and saturated. */
INLINE int16x8_t columns(const int16_t *patch, int16x8_t down) {
    int16x8_t row = vld1q_s16(patch);
    int32x4_t left = vmull_laneq_s16(vget_low_s16(row), down, 0), right = vmull_high_laneq_s16(row, down, 0);
    ADD_ROW(1), ADD_ROW(2), ADD_ROW(3), ADD_ROW(4), ADD_ROW(5), ADD_ROW(6), ADD_ROW(7);
    return vqrshrn_high_n_s32(vqrshrn_n_s32(left, TAP_BITS), right, TAP_BITS);
}

/* `under[i]` has the columns under pixel i. */
INLINE int16x8_t filter_across(const Job *job, const int16x8_t *under, const int32_t *x) {
    int32x4_t sums[LANES];
    for (int i = 0; i < LANES; i++) {
        int16x8_t across = vld1q_s16(taps_at(job, x[i]));
        sums[i] = vmlal_high_s16(vmull_s16(vget_low_s16(under[i]), vget_low_s16(across)), under[i], across);
    }
    int32x4_t left = vpaddq_s32(vpaddq_s32(sums[0], sums[1]), vpaddq_s32(sums[2], sums[3]));
    int32x4_t right = vpaddq_s32(vpaddq_s32(sums[4], sums[5]), vpaddq_s32(sums[6], sums[7]));
    return vqrshrn_high_n_s32(vqrshrn_n_s32(left, TAP_BITS), right, TAP_BITS);
}

/* Eight pixels at any positions. */
INLINE int16x8_t filter_each(const Job *job, const int16_t *stage, const int32_t *x, const int32_t *y) {
    int16x8_t under[LANES];
    for (int i = 0; i < LANES; i++) under[i] = columns(stage + staged_at(x[i], y[i]), vld1q_s16(taps_at(job, y[i])));
    return filter_across(job, under, x);
}

/* Eight pixels that are `level`. */
INLINE int16x8_t filter_level(const Job *job, const int16_t *stage, const int32_t *x, int32_t y) {
    const int16_t *patch = stage + staged_at(x[0], y);
    int16x8_t down = vld1q_s16(taps_at(job, y)), a = columns(patch, down), b = columns(patch + LANES, down);
    int16x8_t under[] = {a, vextq_s16(a, b, 1), vextq_s16(a, b, 2), vextq_s16(a, b, 3),
                         vextq_s16(a, b, 4), vextq_s16(a, b, 5), vextq_s16(a, b, 6), vextq_s16(a, b, 7)};
    return filter_across(job, under, x);
}

static void tile_neon(const Job *job, Area tile, Area from, Stage *stage) {
    Positions at;
    int16_t pixels[TILE_WIDTH];
    stage_rows(job, from, stage->samples);
    for (int row = tile.y; row < tile.y + tile.height; row++) {
        locate(job, tile, row, from, &at);
        for (int i = 0; i < tile.width; i += LANES)
            vst1q_s16(pixels + i, level(&at, i) ? filter_level(job, stage->samples, at.x + i, at.y[i])
                                                : filter_each(job, stage->samples, at.x + i, at.y + i));
        memcpy(out_row(job, tile, row), pixels, (size_t)tile.width * sizeof *pixels);
    }
}
