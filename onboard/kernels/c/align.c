/* The align kernel; align.py defines its results. */
#include "blocks.h"
#include "warp.h"

enum {
    NEUTRAL = 128,
    FRACTION_BITS = 3,
    MAX_COORDINATE = (1 << 15) - 1,
    MAX_SPREAD = 96 << POSITION_BITS,
    MAX_SIDE = (MAX_SPREAD >> POSITION_BITS) + 16,
    WIDE = BLOCK + 4, /* A block with the pixels that its slopes read. */
    AREA = BLOCK * BLOCK,
    RUN = 64, /* So many products fit in 32 bits. */
};
enum { ACROSS, DOWN, HERE, THERE, ONES, LAYERS };

typedef int16_t Layer[AREA];

INLINE int16_t centred(uint8_t pixel) { return (int16_t)((pixel - NEUTRAL) * (1 << FRACTION_BITS)); }

INLINE int16_t slope(const uint8_t *at, int step) {
    return (int16_t)(at[-2 * step] - at[2 * step] + 8 * (at[step] - at[-step]));
}

static void fill_from_current(Plane current, const int32_t *origin, Layer *layers) {
    uint8_t wide[WIDE * WIDE];
    copy_square(current, origin[0] - 2, origin[1] - 2, WIDE, wide, WIDE);
    for (int y = 0; y < BLOCK; y++)
#pragma GCC unroll 1 /* Unrolled first, it is not vectorised. */
        for (int x = 0; x < BLOCK; x++) {
            const uint8_t *at = wide + (y + 2) * WIDE + x + 2;
            layers[ACROSS][y * BLOCK + x] = slope(at, 1);
            layers[DOWN][y * BLOCK + x] = slope(at, WIDE);
            layers[HERE][y * BLOCK + x] = centred(*at);
        }
}

/* Warps a copy of just the square under the cell. Returns 0, or 1 if the cell is out of range. */
static int fill_from_reference(Plane reference, const int32_t *cell, const int16_t *filter, int16_t *layer) {
    int32_t mesh[8];
    int first[2], spread = 0;
    for (int axis = 0; axis < 2; axis++) {
        const int low = least(least(cell[axis], cell[axis + 2]), least(cell[axis + 4], cell[axis + 6]));
        const int high = most(most(cell[axis], cell[axis + 2]), most(cell[axis + 4], cell[axis + 6]));
        if (low < -MAX_POSITION || high > MAX_POSITION || high - low > MAX_SPREAD) return 1;
        first[axis] = (low >> POSITION_BITS) - TAPS_BEFORE;
        spread = most(spread, high - low);
        for (int node = axis; node < 8; node += 2) mesh[node] = cell[node] - first[axis] * (1 << POSITION_BITS);
    }
    /* Rounded up to whole vectors, the warp can read it in place. */
    const int side = ((spread >> POSITION_BITS) + TAPS + 2 + 15) & -16;
    uint8_t pixels[MAX_SIDE * MAX_SIDE];
    int16_t source[MAX_SIDE * MAX_SIDE];
    copy_square(reference, first[0], first[1], side, pixels, side);
    for (int i = 0; i < side * side; i++) source[i] = centred(pixels[i]);
    overfly_warp(source, side, side, mesh, 4, filter, layer, BLOCK, BLOCK, 1);
    return 0;
}

static int64_t product(const int16_t *a, const int16_t *b) {
    int64_t total = 0;
    for (int start = 0; start < AREA; start += RUN) {
        int32_t part = 0;
        for (int i = 0; i < RUN; i++) part += a[start + i] * b[start + i];
        total += part;
    }
    return total;
}

/* All arrays are dense. Returns 0, or 1 if a block or its cell is out of range. */
EXPORT int overfly_align(const uint8_t *current, int width, int height, const uint8_t *reference, int reference_width,
                         int reference_height, const int32_t *origins, const int32_t *cells, int count,
                         const int16_t *filter, int64_t *moments) {
    const Plane here = {current, width, height}, there = {reference, reference_width, reference_height};
    Layer layers[LAYERS];
    for (int i = 0; i < AREA; i++) layers[ONES][i] = 1;
    for (int n = 0; n < count; n++, origins += 2, cells += 8, moments += LAYERS * LAYERS) {
        if (least(origins[0], origins[1]) < -MAX_COORDINATE || most(origins[0], origins[1]) > MAX_COORDINATE) return 1;
        if (fill_from_reference(there, cells, filter, layers[THERE])) return 1;
        fill_from_current(here, origins, layers);
        for (int i = 0; i < LAYERS; i++)
            for (int j = 0; j <= i; j++)
                moments[i * LAYERS + j] = moments[j * LAYERS + i] = product(layers[i], layers[j]);
    }
    return 0;
}
