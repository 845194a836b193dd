/* The warp kernel; warp.py defines its bytes.
 *
 * The output is made in tiles. The source pixels that a tile needs are first copied to a stage that stays in the L1
 * cache, with the edges repeated, so the filters need no bounds checks.
 */
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "warp.h"

enum {
    PHASE_BITS = 6,
    PHASES = 1 << PHASE_BITS,
    TAP_BITS = 10,
    HALF = 1 << (TAP_BITS - 1),
    LANES = 8, /* Pixels filtered together. A cell is a whole number of these. */
    TILE_WIDTH = 64,
    TILE_HEIGHT = 64,
    STAGE_WIDTH = 112, /* With the height, enough for a tile at any angle. */
    STAGE_HEIGHT = 104,
    MAX_THREADS = 4,
};

typedef struct {
    const int16_t *source;
    int source_width, source_height;
    const int32_t *mesh;
    int mesh_width, cell_bits;
    const int16_t *filter;
    int16_t *out;
    int width, height;
} Job;

typedef struct {
    int x, y, width, height;
} Area;

/* The source positions of one row of a tile, in 1/64 px. */
typedef struct {
    _Alignas(32) int32_t x[TILE_WIDTH], y[TILE_WIDTH];
} Positions;

/* Has room for every sample twice, because AVX2 pairs each with the one below it. */
typedef struct {
    _Alignas(64) int16_t samples[STAGE_HEIGHT * STAGE_WIDTH * 2];
} Stage;

typedef void TileFunction(const Job *job, Area tile, Area from, Stage *stage);

INLINE const int32_t *node(const Job *job, int i, int j) { return job->mesh + 2 * ((ptrdiff_t)j * job->mesh_width + i); }

INLINE int16_t rounded(int32_t total) { return (int16_t)clamp((total + HALF) >> TAP_BITS, INT16_MIN, INT16_MAX); }

INLINE const int16_t *taps_at(const Job *job, int32_t position) { return job->filter + (position & (PHASES - 1)) * TAPS; }

/* The positions of a row of whole cells, measured so that their whole parts index the first tap within `from`. */
INLINE void locate_cells(const Job *job, Area tile, int row, Area from, Positions *to, const int cell_bits) {
    const int cell = 1 << cell_bits, down = row & (cell - 1), shift = 2 * cell_bits + POSITION_BITS - PHASE_BITS;
    const int32_t *above = node(job, tile.x >> cell_bits, row >> cell_bits), *below = above + 2 * job->mesh_width;
    const int32_t origin_x = (from.x + TAPS_BEFORE) * PHASES, origin_y = (from.y + TAPS_BEFORE) * PHASES;
    int32_t left_x = above[0] * (cell - down) + below[0] * down, left_y = above[1] * (cell - down) + below[1] * down;
    for (int at = 0; at < tile.width; at += cell) {
        above += 2, below += 2;
        int32_t right_x = above[0] * (cell - down) + below[0] * down;
        int32_t right_y = above[1] * (cell - down) + below[1] * down;
        int32_t x = left_x * cell + (1 << (shift - 1)), y = left_y * cell + (1 << (shift - 1));
#pragma GCC unroll 1 /* Unrolled first, it is not vectorised. */
        for (int across = 0; across < cell; across++) {
            to->x[at + across] = ((x + (right_x - left_x) * across) >> shift) - origin_x;
            to->y[at + across] = ((y + (right_y - left_y) * across) >> shift) - origin_y;
        }
        left_x = right_x, left_y = right_y;
    }
}

INLINE void locate(const Job *job, Area tile, int row, Area from, Positions *to) {
    if (job->cell_bits == 4)
        locate_cells(job, tile, row, from, to, 4);
    else
        locate_cells(job, tile, row, from, to, 3);
}

/* The source pixels under a tile's taps. Positions are blends of the nodes, so the nodes bound them. */
static Area footprint(const Job *job, Area tile) {
    const int bits = job->cell_bits;
    int low[2] = {MAX_POSITION, MAX_POSITION}, high[2] = {-MAX_POSITION, -MAX_POSITION};
    for (int j = tile.y >> bits; j <= ((tile.y + tile.height - 1) >> bits) + 1; j++)
        for (int i = tile.x >> bits; i <= ((tile.x + tile.width - 1) >> bits) + 1; i++)
            for (int axis = 0; axis < 2; axis++) {
                low[axis] = least(low[axis], node(job, i, j)[axis]);
                high[axis] = most(high[axis], node(job, i, j)[axis]);
            }
    const int rounding = 1 << (POSITION_BITS - PHASE_BITS - 1);
    int left = low[0] >> POSITION_BITS, right = (high[0] + rounding) >> POSITION_BITS;
    int top = low[1] >> POSITION_BITS, bottom = (high[1] + rounding) >> POSITION_BITS;
    return (Area){left - TAPS_BEFORE, top - TAPS_BEFORE, right - left + TAPS, bottom - top + TAPS};
}

/* `count` samples from (x, y) on: in the source itself, or in `spare` if they cross its edge. */
INLINE const int16_t *source_row(const Job *job, int x, int y, int count, int16_t *spare) {
    const int16_t *row = job->source + (ptrdiff_t)clamp(y, 0, job->source_height - 1) * job->source_width;
    if (x >= 0 && x + count <= job->source_width) return row + x;
    int start = clamp(-x, 0, count), end = clamp(job->source_width - x, start, count);
    for (int i = 0; i < start; i++) spare[i] = row[0];
    if (end > start) memcpy(spare + start, row + x + start, (size_t)(end - start) * sizeof *row);
    for (int i = end; i < count; i++) spare[i] = row[job->source_width - 1];
    return spare;
}

INLINE void stage_rows(const Job *job, Area from, int16_t *stage) {
    for (int y = 0; y < from.height; y++, stage += STAGE_WIDTH) {
        const int16_t *row = source_row(job, from.x, from.y + y, from.width, stage);
        if (row != stage) memcpy(stage, row, (size_t)from.width * sizeof *row);
    }
}

INLINE int16_t filter_patch(const int16_t *patch, int stride, const int16_t *across, const int16_t *down) {
    int32_t columns[TAPS] = {0}, total = 0;
    for (int y = 0; y < TAPS; y++)
#pragma GCC unroll 1
        for (int x = 0; x < TAPS; x++) columns[x] += patch[y * stride + x] * down[y];
    for (int x = 0; x < TAPS; x++) total += rounded(columns[x]) * across[x];
    return rounded(total);
}

INLINE int16_t *out_row(const Job *job, Area tile, int row) { return job->out + (ptrdiff_t)row * job->width + tile.x; }

/* For a cell whose pixels lie too far apart to stage together. */
static void tile_scattered(const Job *job, Area tile) {
    Positions at;
    for (int row = tile.y; row < tile.y + tile.height; row++) {
        locate(job, tile, row, (Area){0, 0, 0, 0}, &at);
        for (int i = 0; i < tile.width; i++) {
            int16_t patch[TAPS * STAGE_WIDTH];
            stage_rows(job, (Area){at.x[i] >> PHASE_BITS, at.y[i] >> PHASE_BITS, TAPS, TAPS}, patch);
            out_row(job, tile, row)[i] = filter_patch(patch, STAGE_WIDTH, taps_at(job, at.x[i]), taps_at(job, at.y[i]));
        }
    }
}

INLINE int staged_at(int32_t x, int32_t y) { return (y >> PHASE_BITS) * STAGE_WIDTH + (x >> PHASE_BITS); }

/* Whether eight pixels lie at one height over neighbouring source pixels, as most do when the camera turns slowly.
 * They then share their filtered columns. Positions in a cell are linear, so the two ends tell.
 */
INLINE int level(const Positions *at, int first) {
    const int last = first + LANES - 1;
    return at->y[first] == at->y[last] && (at->x[last] >> PHASE_BITS) - (at->x[first] >> PHASE_BITS) == LANES - 1;
}

#if WITH_NEON
#include "warp_neon.h"
#else
static void tile_portable(const Job *job, Area tile, Area from, Stage *stage) {
    Positions at;
    stage_rows(job, from, stage->samples);
    for (int row = tile.y; row < tile.y + tile.height; row++) {
        locate(job, tile, row, from, &at);
        int16_t *out = out_row(job, tile, row);
        for (int i = 0; i < tile.width; i++) {
            const int16_t *patch = stage->samples + staged_at(at.x[i], at.y[i]);
            out[i] = filter_patch(patch, STAGE_WIDTH, taps_at(job, at.x[i]), taps_at(job, at.y[i]));
        }
    }
}
#endif

#if WITH_AVX2
#include "warp_avx2.h"
#endif

static TileFunction *fastest_tile_function(void) {
#if WITH_NEON
    return tile_neon;
#else
#if WITH_AVX2
    if (has_avx2()) return tile_avx2;
#endif
    return tile_portable;
#endif
}

/* Halves a tile until its footprint fits the stage. */
static void warp_tile(const Job *job, Area tile, TileFunction *function, Stage *stage) {
    const int cell = 1 << job->cell_bits;
    Area from = footprint(job, tile), rest = tile;
    if (from.width <= STAGE_WIDTH && from.height <= STAGE_HEIGHT) {
        function(job, tile, from, stage);
        return;
    }
    if (tile.width <= cell && tile.height <= cell) {
        tile_scattered(job, tile);
        return;
    }
    if (tile.width > tile.height) {
        tile.width = (tile.width / 2 + cell - 1) & -cell;
        rest.x += tile.width, rest.width -= tile.width;
    } else {
        tile.height = (tile.height / 2 + cell - 1) & -cell;
        rest.y += tile.height, rest.height -= tile.height;
    }
    warp_tile(job, tile, function, stage);
    warp_tile(job, rest, function, stage);
}

typedef struct {
    Job job;
    atomic_int next_row;
} Work;

/* Takes rows of tiles until none is left, so a thread that starts late or never costs nothing. */
static void *warp_rows(void *shared) {
    Work *work = shared;
    const Job job = work->job;
    TileFunction *function = fastest_tile_function();
    Stage stage;
    for (int y; (y = atomic_fetch_add(&work->next_row, TILE_HEIGHT)) < job.height;)
        for (int x = 0; x < job.width; x += TILE_WIDTH) {
            Area tile = {x, y, least(TILE_WIDTH, job.width - x), least(TILE_HEIGHT, job.height - y)};
            warp_tile(&job, tile, function, &stage);
        }
    return NULL;
}

/* Warps one plane. All arrays are dense, and the caller has checked the cell size and the nodes' range. */
EXPORT void overfly_warp(const int16_t *source, int source_width, int source_height, const int32_t *mesh, int cell_bits,
                         const int16_t *filter, int16_t *out, int width, int height, int threads) {
    const int mesh_width = ((width - 1) >> cell_bits) + 2;
    Work work = {{source, source_width, source_height, mesh, mesh_width, cell_bits, filter, out, width, height}, 0};
    pthread_t others[MAX_THREADS - 1];
    int started = 0;
    while (started + 1 < least(threads, MAX_THREADS) && !pthread_create(&others[started], NULL, warp_rows, &work))
        started++;
    warp_rows(&work);
    while (started) pthread_join(others[--started], NULL);
}
