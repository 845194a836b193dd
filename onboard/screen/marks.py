"""Locates marks: the connected pieces of ink that may be characters, ticks or the segments of a bar."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Picture, Plane
from onboard.screen import components as column
from onboard.screen.components import Components, Owners, components
from onboard.screen.forms import Form, Forms, alike
from onboard.screen.ink import TILE, ChangeWatch, Ink, separate, textured_tiles, tile_means

MAX_MARKS = 3000  # of each polarity; the strongest are kept
MAX_MARK_SIDE = 192
_MIN_CONTRAST = 24  # luma levels
_MIN_CONTRAST_ON_TEXTURE = 90
_MAX_LEAK_SHARE = 0.05
_SOLID_SHARE = 0.55
_MEAN_STEP = 4


@dataclass(eq=False, slots=True)
class Mark:
    """`core` holds its strong pixels, and `box` their soft edge as well. `coverage` and `ground` fill the box.

    `level` is the luma of full coverage, and `ground` the luma behind. `since` is the frame at which this form came
    to this place. A mark whose pixels change is made anew.
    """

    box: Box
    core: Box
    dark: bool
    textured: bool
    level: int
    contrast: int
    coverage: Plane
    ground: Plane
    form: Form
    since: int


def window(box: Box) -> tuple[slice, slice]:
    return slice(box.y, box.y + box.h), slice(box.x, box.x + box.w)


def _stands_out(table: Components, means: Plane) -> NDArray[np.bool_]:
    left, top, right, bottom, _, peak, contrast = table.T[: column.CONTRAST + 1]
    around = means[(top + bottom) // 2 // _MEAN_STEP, (left + right) // 2 // _MEAN_STEP]
    return np.asarray(2 * (peak - around) > contrast)


def _holes(inner: Components, outer: Components) -> NDArray[np.bool_]:
    """Which of `inner` are blobs closely enclosed by one of `outer`. A letter in its outline is no blob, and stays."""
    left, top, right, bottom, area = inner.T[: column.AREA + 1]
    holes = area >= _SOLID_SHARE * (right - left) * (bottom - top)
    tight = outer[4 * outer[:, column.AREA] >= np.prod(outer[:, 2:4] - outer[:, :2], axis=1)].T
    left, top, right, bottom = inner[holes, : column.AREA].T[:, :, None]
    holes[holes] = ((left >= tight[0]) & (top > tight[1]) & (right <= tight[2]) & (bottom < tight[3])).any(axis=1)
    return np.asarray(holes)


class MarkFinder:
    """After `find`, `inks` has the light and the dark ink, `changed` the pixels that changed, and `textured` the tiles
    of natural video. `frame` counts from 0.
    """

    inks: tuple[Ink, Ink]
    changed: Plane
    textured: Plane

    def __init__(self, native: ctypes.CDLL | None) -> None:
        self.frame = -1
        self._native = native
        self._watch = ChangeWatch()
        self._forms = Forms()
        self._marks: dict[tuple[int, ...], Mark] = {}

    def find(self, picture: Picture) -> list[Mark]:
        self.frame += 1
        self.changed = self._watch.changes(picture)
        if cv2.hasNonZero(self.changed):
            self.inks = separate(picture.y, dark=False), separate(picture.y, dark=True)
            self.textured = textured_tiles(*self.inks, self._watch.noise)
            means = np.asarray(cv2.blur(tile_means(picture.y, _MEAN_STEP), (7, 7)), np.uint8)
            self._marks = self._search(means)
        return list(self._marks.values())

    def _search(self, means: Plane) -> dict[tuple[int, ...], Mark]:
        parts = [components(ink.luma, ink.ink, ink.core, self.changed, self._native) for ink in self.inks]
        (light, _), (dark, _) = parts
        # The gaps between light strokes are dark ink too, but do not stand out from their surroundings.
        chosen = [self._likely(light), self._likely(dark, _stands_out(dark, ~means))]
        holes = _holes(light[chosen[0]], dark[chosen[1]]), _holes(dark[chosen[1]], light[chosen[0]])
        found = {}
        for ink, (table, owners), likely, hole in zip(self.inks, parts, chosen, holes, strict=True):
            rows = likely[~hole]
            for number, row in zip((rows + 1).tolist(), table[rows].tolist(), strict=True):
                key = ink.dark, *row[: column.AREA + 1]
                mark = self._marks.get(key)
                found[key] = mark if mark and not row[column.CHANGED] else self._cut(ink, owners, number, row, mark)
        return found

    def _likely(self, table: Components, allowed: NDArray[np.bool_] | bool = True) -> NDArray[np.intp]:
        """The rows that are strong enough, small enough, and have an edge all the way round."""
        left, top, right, bottom, _, _, contrast, edge, leaks, _ = table.T
        textured = self.textured[(top + bottom) // 2 // TILE, (left + right) // 2 // TILE]
        needed = np.maximum(np.where(textured, _MIN_CONTRAST_ON_TEXTURE, _MIN_CONTRAST), 3 * self._watch.noise)
        good = (leaks <= 1 + _MAX_LEAK_SHARE * edge) & (np.maximum(right - left, bottom - top) <= MAX_MARK_SIDE)
        rows = np.flatnonzero(good & (contrast >= needed) & allowed)
        return np.sort(rows[np.argsort(-contrast[rows], kind="stable")[:MAX_MARKS]])

    def _cut(self, ink: Ink, owners: Owners, number: int, row: list[int], before: Mark | None) -> Mark:
        left, top, right, bottom, _, peak, contrast = row[: column.CONTRAST + 1]
        x, y = max(left - 1, 0), max(top - 1, 0)
        place = slice(y, bottom + 1), slice(x, right + 1)
        ground = ink.ground[place]
        span = np.maximum(ground, peak) - ground
        coverage = np.asarray(cv2.divide(ink.ink[place] * (owners[place] == number), span, scale=255), np.uint8)
        if before is not None and alike(before.form.coverage, coverage):
            form, since = before.form, before.since
        else:
            form, since = self._forms.find(coverage), self.frame
            form.sightings += 1
        box, core = Box(x, y, *coverage.shape[::-1]), Box(left, top, right - left, bottom - top)
        textured = bool(self.textured[(top + bottom) // 2 // TILE, (left + right) // 2 // TILE])
        level, ground = (255 - peak, ~ground) if ink.dark else (peak, ground.copy())
        return Mark(box, core, ink.dark, textured, level, contrast, coverage, ground, form, since)
