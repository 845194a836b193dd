"""Keeps track of the lines and arcs of a screen, and erases them from its picture."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.screen.arcs import find_arcs, showing
from onboard.screen.ink import TILE, Ink
from onboard.screen.lines import Guess, guesses, line_near
from onboard.screen.marks import Found
from onboard.screen.shapes import FULL
from onboard.screen.strokes import FINE, MAX_STROKES, Path, Stroke, pixels_of
from onboard.screen.table import Item

_MAX_GUESSES = 48
_SEARCH_EVERY = 8  # frames between searches for new lines, unless one was lost
_FOLLOW_PX = 5
_MAX_TEXTURED = 0.2  # of the screen; natural video is not searched
# The RMS error that a stroke may leave, in steps. A slanted line is so dear to the codec that a rough fit still pays.
_MAX_ERROR_PLAIN, _MAX_ERROR_SLANTED = 1.2, 4.0
_MAX_ERROR_SHARE = 0.12  # of the contrast, whatever the step
_MAX_PIXEL_ERROR = 20  # steps; the codec cannot mend what lies under a stroke
_DAMPING = 0.1

_SHARES = np.arange(FULL + 1, dtype=np.float32) / FULL
# Under a stroke, the picture shows through weakly. A misfit is enlarged to make up for that, as far as it is of use.
_GAINS = (1 - _SHARES) * (1 + _DAMPING) / ((1 - _SHARES) ** 2 + _DAMPING)


def _misfit(item: Item[Stroke], luma: Plane, ink: Ink) -> NDArray[np.float32]:
    """By how much each of a stroke's pixels differs from the stroke drawn on the bare ground, as `ink` sees them."""
    ys, xs, coverage = pixels_of(item, *luma.shape[::-1])
    ground, level = ink.ground[ys, xs].astype(np.float32), FULL - item[2].level if ink.dark else item[2].level
    return np.asarray(luma[ys, xs] - ground - _SHARES[coverage] * (level - ground), np.float32)


def _pays(item: Item[Stroke], ink: Ink, step: float) -> bool:
    ys, xs, coverage = pixels_of(item, *ink.luma.shape[::-1])
    if not len(coverage):
        return False
    misfit, ground = _misfit(item, ink.luma, ink), ink.ground[ys, xs].astype(np.float32)
    lost = misfit - (1 - _SHARES[coverage]) * (misfit * _GAINS[coverage]).clip(-ground, FULL - ground)
    slanted = item[2].path != Path.ARC and abs(item[2].rise) > FINE // 4
    allowed = min(
        (_MAX_ERROR_SLANTED if slanted else _MAX_ERROR_PLAIN) * step, _MAX_ERROR_SHARE * ink.ink[ys, xs].max()
    )
    return bool(lost @ lost < allowed**2 * len(lost) and np.abs(lost).max() < _MAX_PIXEL_ERROR * step)


def _like(line: Item[Stroke], before: Stroke) -> Item[Stroke]:
    """Keeps the width and level where they hardly differ, since any change costs bits."""
    x, y, stroke = line
    if abs(stroke.width - before.width) <= 1 and abs(stroke.level - before.level) <= 2:
        return x, y, stroke._replace(width=before.width, level=before.level)
    return line


class Tracer:
    """`strokes` are the lines and arcs of the last frame. They are dark on a light screen, and otherwise light."""

    def __init__(self) -> None:
        self.strokes: set[Item[Stroke]] = set()
        self._dark = False
        self._to_search = 0

    def update(self, found: Found, taken: Plane, step: float, *, afresh: bool) -> None:
        """`taken` is not 0 where the ink is accounted for. `afresh` looks at what has not changed too."""
        earlier, self.strokes = [] if afresh else sorted(self.strokes, key=lambda item: (-item[2].length, item)), set()
        if found.textured.mean() > _MAX_TEXTURED:
            return
        if afresh:
            self._dark = bool(np.median(found.inks[0].luma[::TILE, ::TILE]) > 160)
        ink, used = found.inks[self._dark], taken.copy()
        for arc in find_arcs(ink, _unexplained(ink, used)) if afresh else ():
            if _pays(arc, ink, step):
                self._keep([arc], used)
        self._to_search -= 1
        for item in earlier:
            if not self._keep(self._followed(item, found, used), used):
                self._to_search = 0
        if afresh or self._to_search <= 0:
            self._to_search, free = _SEARCH_EVERY, _unexplained(ink, used)
            for guess in guesses(free if afresh else free & found.changed)[:_MAX_GUESSES]:
                if (line := line_near(ink, used, guess)) and _pays(line, ink, step):
                    self._keep([line], used)

    def _followed(self, item: Item[Stroke], found: Found, used: Plane) -> list[Item[Stroke]]:
        ys, xs, _ = pixels_of(item, *used.shape[::-1])
        ink = found.inks[self._dark]
        if not found.changed[ys, xs].any():
            return [item]
        if item[2].path == Path.ARC:
            return showing(ink, item)
        if _misfit(item, ink.luma, ink).min() > -_MAX_ERROR_SHARE * ink.ink[ys, xs].max():
            return [item]  # Something passed over or behind it, and all its ink is still there.
        line = line_near(ink, used, Guess.of(item, _FOLLOW_PX))
        return [_like(line, item[2])] if line and _pays(line, ink, FULL) else []

    def _keep(self, items: list[Item[Stroke]], used: Plane) -> bool:
        for item in items[: MAX_STROKES - len(self.strokes)]:
            ys, xs, _ = pixels_of(item, *used.shape[::-1])
            used[ys, xs] = FULL
            self.strokes.add(item)
        return bool(items)

    def erase(self, luma: Plane, found: Found) -> Plane:
        """Undoes what the ground will draw, in the opposite order."""
        if not self.strokes:
            return luma
        ink = found.inks[self._dark]
        rest = ~luma if ink.dark else luma.copy()
        for item in sorted(self.strokes, reverse=True):
            ys, xs, coverage = pixels_of(item, *luma.shape[::-1])
            rest[ys, xs] = (ink.ground[ys, xs] + _misfit(item, rest, ink) * _GAINS[coverage] + 0.5).clip(0, FULL)
        return ~rest if ink.dark else rest


def _unexplained(ink: Ink, used: Plane) -> Plane:
    return np.asarray(cv2.bitwise_and(ink.core, cv2.threshold(used, 0, FULL, cv2.THRESH_BINARY_INV)[1]), np.uint8)
