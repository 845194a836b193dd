/* What the warp kernel shares with align, which is built on it. */
#ifndef OVERFLY_WARP_H
#define OVERFLY_WARP_H

#include "common.h"

enum {
    POSITION_BITS = 8,
    MAX_POSITION = (1 << 22) - 1,
    TAPS = 8,
    TAPS_BEFORE = TAPS / 2 - 1,
};

EXPORT void overfly_warp(const int16_t *source, int source_width, int source_height, const int32_t *mesh, int cell_bits,
                         const int16_t *filter, int16_t *out, int width, int height, int threads);

#endif
