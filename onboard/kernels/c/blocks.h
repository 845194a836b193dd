/* Reading blocks of 8-bit planes, for match and align. */
#ifndef OVERFLY_BLOCKS_H
#define OVERFLY_BLOCKS_H

#include <string.h>

#include "common.h"

enum { BLOCK = 16 };

typedef struct {
    const uint8_t *pixels;
    int width, height;
} Plane;

/* A square no smaller than a block. The plane repeats beyond its edges. */
INLINE void copy_square(Plane plane, int x, int y, int side, uint8_t *to, int stride) {
    if (x >= 0 && y >= 0 && x + side <= plane.width && y + side <= plane.height) {
        /* Copies of a fixed length need no call; the last overlaps the one before. */
        const uint8_t *row = plane.pixels + (ptrdiff_t)y * plane.width + x;
        for (int j = 0; j < side; j++, to += stride, row += plane.width)
            for (int i = 0; i < side; i += BLOCK)
                memcpy(to + least(i, side - BLOCK), row + least(i, side - BLOCK), BLOCK);
        return;
    }
    const int start = clamp(-x, 0, side), end = clamp(plane.width - x, start, side);
    for (int j = 0; j < side; j++, to += stride) {
        const uint8_t *row = plane.pixels + (ptrdiff_t)clamp(y + j, 0, plane.height - 1) * plane.width;
        if (start) memset(to, row[0], (size_t)start);
        if (end > start) memcpy(to + start, row + x + start, (size_t)(end - start));
        if (end < side) memset(to + end, row[plane.width - 1], (size_t)(side - end));
    }
}

#endif
