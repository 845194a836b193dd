/* A binary arithmetic coder that mixes the predictions of several contexts. The reference is onboard/screen/mixer.py. */
#include "common.h"

#define CELL_BITS 18
#define MAX_INPUTS 6
#define CONFIDENCES 4
#define MAX_STRETCH 3071
#define FIRST_WEIGHT 22000
#define MAX_WEIGHT (1 << 20)
#define MAX_COUNT 60
#define MAX_LENGTH 24
#define TREE_LENGTH 11

typedef struct {
    int32_t *cells, *weights;
    const int32_t *stretch, *squash;
    uint8_t *data;
    int32_t size, at, reading;
    uint32_t low, high, window;
} Coder;

static int code_bit(Coder *coder, int chance, int bit) {
    uint32_t middle = coder->low + (uint32_t)((uint64_t)(coder->high - coder->low) * chance >> 16);
    if (coder->reading) bit = coder->window <= middle;
    if (bit) coder->high = middle;
    else coder->low = middle + 1;
    for (; (coder->low ^ coder->high) >> 24 == 0; coder->at++) {
        if (coder->reading) coder->window = coder->window << 8 | (coder->at < coder->size ? coder->data[coder->at] : 0);
        else if (coder->at < coder->size) coder->data[coder->at] = coder->low >> 24;
        coder->low <<= 8;
        coder->high = coder->high << 8 | 255;
    }
    return bit;
}

/* A cell holds its chance of a 1, less a half, above a byte that counts its uses. */
static int decide(Coder *coder, int kind, const int32_t *contexts, int inputs, uint32_t node, int bit) {
    int32_t *cells[MAX_INPUTS], *weights[MAX_INPUTS], stretched[MAX_INPUTS];
    int64_t sum = 0;
    for (int input = 0; input < inputs; input++) {
        uint32_t slot = kind * MAX_INPUTS + input;
        uint32_t hash = ((uint32_t)contexts[input] * 256 + slot) * 0x9E3779B1u;
        cells[input] = coder->cells + (((hash ^ hash >> 15) + node) * 0x85EBCA6Bu >> (32 - CELL_BITS));
        int count = *cells[input] & 255;
        weights[input] = coder->weights + slot * CONFIDENCES + (count > 1) + (count > 3) + (count > 15);
        stretched[input] = count ? coder->stretch[(*cells[input] >> 12) + 2048] : 0;
        sum += (int64_t)(*weights[input] + FIRST_WEIGHT) * stretched[input];
    }
    int chance = coder->squash[clamp(sum >> 16, -MAX_STRETCH, MAX_STRETCH) + MAX_STRETCH];
    bit = code_bit(coder, chance, bit);
    for (int input = 0; input < inputs; input++) {
        int step = (stretched[input] * ((bit << 16) - chance) + (1 << 13)) >> 14;
        *weights[input] = clamp(*weights[input] + step, -MAX_WEIGHT, MAX_WEIGHT);
        int count = *cells[input] & 255, lean = *cells[input] >> 8;
        lean += ((bit ? 32767 : -32767) - lean) * (32768 / (2 * count + 3)) >> 14;
        *cells[input] = lean * 256 + least(count + 1, MAX_COUNT);
    }
    return bit;
}

/* Exp-Golomb: the length of value + 1 in unary, then its bits. */
EXPORT int overfly_code_number(Coder *coder, int kind, int value, int a, int b, int c) {
    int32_t contexts[] = {0, a, b, c};
    int length = 0, known = 1;
    while (length < MAX_LENGTH && decide(coder, kind, contexts, 4, length, (value + 1) >> (length + 1) != 0)) length++;
    for (int place = length - 1; place >= 0; place--) {
        uint32_t node = 32 * (known >> TREE_LENGTH ? place + (1 << TREE_LENGTH) : known) + length;
        known = 2 * known + decide(coder, kind, contexts, 4, node, (value + 1) >> place & 1);
    }
    return known - 1;
}

EXPORT void overfly_code_numbers(Coder *coder, int kind, int32_t *values, const int32_t *a, const int32_t *b, int count) {
    for (int index = 0, last = 0; index < count; index++)
        last = values[index] = overfly_code_number(coder, kind, values[index], a[index], b[index], last + 8 * (a[index] & 15));
}

/* Of a level scaled to 0..63. */
INLINE int ninth(int level) { return level == 63 ? 9 : (level + 7) >> 3; }
INLINE int third(int level) { return (level > 6) + (level > 50); }

/* `scaled` is zeroed, with two more rows above the mask and two more columns on each side. */
EXPORT void overfly_code_mask(Coder *coder, int kind, uint8_t *mask, int width, int height, int depth, uint8_t *scaled) {
    int full = (1 << depth) - 1, stride = width + 4;
    for (int y = 0; y < height; y++) {
        for (int x = 0; x < width; x++, mask++) {
            uint8_t *here = scaled + (y + 2) * stride + x + 2;
            int w = here[-1], ww = here[-2], n = here[-stride], nn = here[-2 * stride];
            int nw = here[-stride - 1], ne = here[-stride + 1], nee = here[-stride + 2];
            int rim = (x == 0 || x == width - 1) + 2 * (y == 0 || y == height - 1);
            int32_t contexts[] = {
                (w * 64 + n) * 2 + (n == nw),
                ((ninth(w) * 10 + ninth(n)) * 10 + ninth(nw)) * 10 + ninth(ne),
                (clamp(w + n - nw, 0, 63) / 2 * 4 + rim) * 4 + 2 * (n == nw) + (w == nw),
                (((((third(w) * 3 + third(n)) * 3 + third(nw)) * 3 + third(ne)) * 3 + third(ww)) * 3 + third(nn)) * 12
                    + third(nee) * 4 + rim,
                (clamp(2 * n - nn, 0, 63) / 4 * 10 + ninth(w)) * 3 + third(ne),
                (clamp(2 * w - ww, 0, 63) / 4 * 10 + ninth(n)) * 10 + ninth(ne),
            };
            int level = 0;
            if (decide(coder, kind, contexts, MAX_INPUTS, 0, *mask != 0)) {
                level = full;
                if (decide(coder, kind + 1, contexts, MAX_INPUTS, 0, *mask != full)) {
                    level = 1;
                    for (int place = depth - 1; place >= 0; place--)
                        level = 2 * level + decide(coder, kind + 1 + depth - place, contexts, MAX_INPUTS, level, *mask >> place & 1);
                    level &= full;
                }
            }
            *mask = level;
            *here = level * 63 / full;
        }
    }
}
