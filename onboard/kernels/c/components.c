/* Connected components of ink, with their statistics. The reference is onboard/screen/components.py. */
#include <stdlib.h>
#include <string.h>

#include "common.h"

#define LEAK_LEVELS 2

typedef struct {
    int32_t y, start, end, parent;
} Run;

typedef struct {
    int32_t left, top, right, bottom, area, peak, contrast, edge, leaks, changed, longest_run;
} Component;

typedef struct {
    const uint8_t *luma, *ink, *core, *changed;
    uint16_t *owners;
    int width, height;
} Planes;

static int root(Run *runs, int run) {
    while (runs[run].parent != run) run = runs[run].parent = runs[runs[run].parent].parent;
    return run;
}

/* The earlier run stays the root, so components are numbered by their first pixel. */
static void join(Run *runs, int a, int b) {
    a = root(runs, a), b = root(runs, b);
    runs[most(a, b)].parent = least(a, b);
}

static int find_runs(const Planes *planes, Run *runs) {
    int count = 0, above = 0;
    for (int y = 0; y < planes->height; y++) {
        const uint8_t *row = planes->core + (size_t)y * planes->width, *at;
        int first = count, x = 0;
        while ((at = memchr(row + x, 255, planes->width - x))) {
            int start = x = at - row;
            while (x < planes->width && row[x]) x++;
            runs[count] = (Run){y, start, x, count};
            while (above < first && runs[above].end < start) above++;
            for (int other = above; other < first && runs[other].start <= x; other++) join(runs, other, count);
            count++;
        }
        above = first;
    }
    return count;
}

INLINE void look_across(const Planes *planes, size_t from, size_t to, Component *component) {
    if (planes->core[to]) return;
    component->edge++;
    component->leaks += planes->luma[to] + LEAK_LEVELS >= planes->luma[from];
}

static void measure(const Planes *planes, Run run, Component *component) {
    size_t width = planes->width, row = run.y * width;
    component->left = least(component->left, run.start);
    component->right = most(component->right, run.end);
    component->bottom = run.y + 1;
    component->longest_run = most(component->longest_run, run.end - run.start);
    component->area += run.end - run.start;
    if (run.start > 0) look_across(planes, row + run.start, row + run.start - 1, component);
    if (run.end < planes->width) look_across(planes, row + run.end - 1, row + run.end, component);
    for (size_t at = row + run.start; at < row + run.end; at++) {
        component->peak = most(component->peak, planes->luma[at]);
        component->contrast = most(component->contrast, planes->ink[at]);
        if (run.y > 0) look_across(planes, at, at - width, component);
        if (run.y + 1 < planes->height) look_across(planes, at, at + width, component);
    }
}

/* Gives the run and the pixels round it to this component. A pixel between two goes to the later one. */
static void claim(const Planes *planes, Run run, int number, Component *component) {
    int changed = 0, start = most(run.start - 1, 0), end = least(run.end + 1, planes->width);
    for (int y = most(run.y - 1, 0); y < least(run.y + 2, planes->height); y++) {
        size_t row = (size_t)y * planes->width;
        for (size_t at = row + start; at < row + end; at++) {
            planes->owners[at] = most(planes->owners[at], number);
            changed |= planes->changed[at];
        }
    }
    component->changed |= changed != 0;
}

/* Returns how many components there are, or -1 if there are more than `capacity`. `owners` comes zeroed. */
EXPORT int overfly_components(const uint8_t *luma, const uint8_t *ink, const uint8_t *core, const uint8_t *changed,
                              int width, int height, uint16_t *owners, Component *table, int capacity) {
    Planes planes = {luma, ink, core, changed, owners, width, height};
    Run *runs = malloc(sizeof(Run) * (width / 2 + 1) * height);
    if (!runs) return -1;
    int run_count = find_runs(&planes, runs), count = 0;
    for (int index = 0; index < run_count; index++) {
        Run *run = &runs[index];
        /* A parent comes before its children, and has swapped its own parent for its component's number. */
        if (run->parent != index) {
            run->parent = runs[run->parent].parent;
        } else if (count < capacity) {
            table[count] = (Component){.left = run->start, .top = run->y};
            run->parent = count++;
        } else {
            count = -1;
            break;
        }
        measure(&planes, *run, &table[run->parent]);
        claim(&planes, *run, run->parent + 1, &table[run->parent]);
    }
    free(runs);
    return count;
}
