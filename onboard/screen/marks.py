"""Locates marks: the connected pieces of ink that may be characters, ticks or the segments of a bar."""

from __future__ import annotations

import ctypes
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Picture, Plane
from onboard.screen import components as column
from onboard.screen.components import Components, Owners, components
from onboard.screen.forms import Form, Forms, alike
from onboard.screen.ink import TILE, ChangeWatch, Ink, is_filmed, separate, textured_tiles

MAX_MARKS = 3000  # of each polarity; the strongest are kept
MAX_MARK_SIDE = 192
MIN_CONTRAST = 24  # luma levels
_MIN_CONTRAST_ON_TEXTURE = 90
_MAX_LEAK_SHARE = 0.05
_HOLE_SHARE = 0.04  # of the ink round it; a decimal point in a small dark box is less
_MEAN_STEP = 4
_BOX_KEY = np.array([1 << 1, 1 << 16, 1 << 31, 1 << 46])


@dataclass(eq=False, slots=True)
class Mark:
    """A form at a place. `core` holds its strong pixels, and `box` their soft edge too.

    It came at the frame `since`, and the fields after `touched` were measured at that frame. `level` is the luma of
    full coverage and `ground` the luma behind; `coverage` and `ground` fill the box. A `tick` is no character.
    """

    box: Box
    core: Box
    dark: bool
    textured: bool
    form: Form
    since: int
    touched: int
    level: int
    contrast: int
    coverage: Plane
    ground: Plane
    tick: bool = False


def window(box: Box) -> tuple[slice, slice]:
    return slice(box.y, box.y + box.h), slice(box.x, box.x + box.w)


def _is_no_gap(table: Components, ink: Ink) -> NDArray[np.bool_]:
    """The gaps between light strokes are dark ink too. They leak, and do not stand out from their surroundings."""
    left, top, right, bottom, _, peak, contrast, _, leaks = table.T[: column.LEAKS + 1]
    means = cv2.blur(np.ascontiguousarray(ink.luma[::_MEAN_STEP, ::_MEAN_STEP]), (7, 7))
    around = means[(top + bottom) // 2 // _MEAN_STEP, (left + right) // 2 // _MEAN_STEP]
    return np.asarray((2 * (peak - around) > contrast) | ((leaks == 0) & (contrast > _MIN_CONTRAST_ON_TEXTURE)))


def _are_blobs(table: Components) -> NDArray[np.bool_]:
    """A blob has no hole and no bay, so its outline is no longer than that of its box."""
    return np.asarray(table[:, column.EDGE] <= 2 * (table[:, 2:4] - table[:, :2]).sum(axis=1) + 2)


def _are_ticks(table: Components) -> NDArray[np.bool_]:
    """Straight strokes that lean further than any character does."""
    width, height = (table[:, 2:4] - table[:, :2]).T
    return np.asarray(_are_blobs(table) & (3 * width > 2 * height) & (3 * table[:, column.LONGEST_RUN] < 2 * width))


def _holes(inner: Components, outer: Components, luma: Plane) -> NDArray[np.bool_]:
    """Which of `inner`, whose ink is light in `luma`, are blobs through which the ground shows in one of `outer`.

    A letter in its outline is no blob, and a decimal point in its outline is lighter than the ground, so both stay.
    """
    holes = _are_blobs(inner)
    tight = outer[4 * outer[:, column.AREA] >= np.prod(outer[:, 2:4] - outer[:, :2], axis=1)].T
    blobs = np.flatnonzero(holes)
    # Every pair is compared, which is several times faster on dense rows of short numbers.
    left, top, right, bottom = inner[blobs, : column.AREA].T.astype(np.int16)[:, :, None]
    rings = np.ascontiguousarray(tight[: column.AREA], np.int16)
    within = (left >= rings[0]) & (top > rings[1]) & (right <= rings[2]) & (bottom < rings[3])
    which, around = np.unravel_index(np.flatnonzero(within), within.shape)
    hole, ring = inner[blobs[which]].T, tight[:, around]
    xs, ys = (np.clip([ring[axis] - 2, ring[axis + 2] + 1], 0, luma.shape[1 - axis] - 1) for axis in (0, 1))
    ground = luma[ys[:, None], xs].max(axis=(0, 1))
    shows_ground = 4 * (hole[column.PEAK] - ground) < hole[column.CONTRAST]
    holes[:] = False
    holes[blobs[which[shows_ground & (hole[column.AREA] > _HOLE_SHARE * ring[column.AREA])]]] = True
    return holes


class Found(NamedTuple):
    """The marks that came and went since the last frame, and those that kept their form and place but not their pixels.

    `changed` is 255 at the pixels that changed. `inks` are the light and the dark ink, and `textured` is 1 at the
    tiles of dense texture. `filmed` says that the picture as a whole is natural video.
    """

    frame: int
    marks: Collection[Mark]
    came: list[Mark]
    gone: list[Mark]
    retouched: list[Mark]
    changed: Plane
    inks: tuple[Ink, Ink]
    textured: Plane
    filmed: bool


class MarkFinder:
    """Takes the frames of one screen in order, and cuts out only the marks whose pixels changed."""

    def __init__(self, native: ctypes.CDLL | None) -> None:
        self._native = native
        self._watch = ChangeWatch()
        self._forms = Forms()
        self._marks: dict[int, Mark] = {}
        self._last: Found | None = None

    def find(self, picture: Picture) -> Found:
        changed, frame = self._watch.changes(picture), self._last.frame + 1 if self._last else 0
        if self._last and not cv2.hasNonZero(changed):
            self._last = self._last._replace(frame=frame, came=[], gone=[], retouched=[], changed=changed)
            return self._last
        inks = separate(picture.y, dark=False), separate(picture.y, dark=True)
        marks: dict[int, Mark] = {}
        textured = textured_tiles(*inks, self._watch.noise)
        found = Found(frame, marks.values(), [], [], [], changed, inks, textured, is_filmed(picture.y))
        parts = [components(ink.luma, ink.ink, ink.core, changed, self._native) for ink in inks]
        for ink, (table, owners), rows in zip(inks, parts, self._chosen(found, parts[0][0], parts[1][0]), strict=True):
            marks.update(self._marks_of(found, ink, owners, rows + 1, table[rows]))
        found.gone.extend(self._marks.values())
        self._marks, self._last = marks, found
        return found

    def _marks_of(
        self, found: Found, ink: Ink, owners: Owners, numbers: NDArray[np.intp], table: Components
    ) -> Iterator[tuple[int, Mark]]:
        """Takes the marks that last out of `_marks`, by a key made of their polarity and box."""
        keys = (table[:, : column.AREA].astype(np.int64) @ _BOX_KEY + ink.dark).tolist()
        rows = zip(keys, numbers.tolist(), table[:, column.CHANGED].tolist(), _are_ticks(table).tolist(), strict=True)
        for index, (key, number, touched, tick) in enumerate(rows):
            mark = self._marks.pop(key, None)
            if mark is None and tick and touched and found.frame:
                continue  # The ticks of a turning dial are neither read nor redrawn until they come to rest.
            if mark is None or touched:
                mark = self._cut(found, ink, owners, number, table[index].tolist(), mark)
                mark.tick = tick
            yield key, mark

    def _chosen(self, found: Found, light: Components, dark: Components) -> list[NDArray[np.intp]]:
        """The rows of each table that are ink, and not the gaps and holes in ink of the other polarity."""
        rows = self._likely(found, light, True), self._likely(found, dark, _is_no_gap(dark, found.inks[1]))
        tables = light[rows[0]], dark[rows[1]]
        holes = [_holes(tables[ink.dark], tables[not ink.dark], ink.luma) for ink in found.inks]
        return [likely[~hole] for likely, hole in zip(rows, holes, strict=True)]

    def _likely(self, found: Found, table: Components, allowed: NDArray[np.bool_] | bool) -> NDArray[np.intp]:
        """The rows that are strong enough, small enough, and have an edge all the way round."""
        left, top, right, bottom, _, _, contrast, edge, leaks = table.T[: column.LEAKS + 1]
        textured = found.textured[(top + bottom) // 2 // TILE, (left + right) // 2 // TILE]
        needed = np.maximum(np.where(textured, _MIN_CONTRAST_ON_TEXTURE, MIN_CONTRAST), 3 * self._watch.noise)
        good = (leaks <= 1 + _MAX_LEAK_SHARE * edge) & (np.maximum(right - left, bottom - top) <= MAX_MARK_SIDE)
        rows = np.flatnonzero(good & (contrast >= needed) & allowed)
        return np.sort(rows[np.argsort(-contrast[rows], kind="stable")[:MAX_MARKS]])

    def _cut(self, found: Found, ink: Ink, owners: Owners, number: int, row: list[int], before: Mark | None) -> Mark:
        left, top, right, bottom, _, peak, contrast = row[: column.CONTRAST + 1]
        x, y = max(left - 1, 0), max(top - 1, 0)
        place = slice(y, bottom + 1), slice(x, right + 1)
        ground = ink.ground[place]
        own = ink.ink[place] * (owners[place] == number)
        coverage = cast(Plane, cv2.divide(own, np.maximum(ground, peak) - ground, scale=255))
        level, ground = (255 - peak, ~ground) if ink.dark else (peak, ground.copy())
        if before is not None and alike(before.form.coverage, coverage):
            before.level, before.contrast, before.coverage, before.ground = level, contrast, coverage, ground
            before.touched = found.frame
            found.retouched.append(before)
            return before
        if before is not None:
            found.gone.append(before)
        box, core = Box(x, y, *coverage.shape[::-1]), Box(left, top, right - left, bottom - top)
        textured = bool(found.textured[(top + bottom) // 2 // TILE, (left + right) // 2 // TILE])
        form = self._forms.find(coverage)
        mark = Mark(box, core, ink.dark, textured, form, found.frame, found.frame, level, contrast, coverage, ground)
        found.came.append(mark)
        return mark
