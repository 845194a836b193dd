"""Finds straight lines in ink, to a small fraction of a pixel."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.screen.ink import Ink
from onboard.screen.strokes import FINE, MAX_WIDTH, Path, Stroke
from onboard.screen.table import Item

MIN_LENGTH = 36  # px; a shorter line costs the codec no more than it costs here
_MIN_CONTRAST = 12
_MAX_GAP = 8  # px over which something may cross the line
_GROWTH = 12  # px by which each end is probed
_MAX_FITS = 5
_MAX_POINTS = 12_000

Floats = NDArray[np.float32]


class Guess(NamedTuple):
    """A line along the first axis from `start` to `end`, at `offset + slope * place` on the other, within `reach`."""

    path: Path
    start: float
    end: float
    offset: float
    slope: float
    reach: float

    @classmethod
    def between(cls, x: float, y: float, to_x: float, to_y: float, reach: float) -> Guess:
        path = Path.DOWN if abs(to_y - y) > abs(to_x - x) else Path.ACROSS
        (start, low), (end, high) = sorted([(y, x), (to_y, to_x)] if path == Path.DOWN else [(x, y), (to_x, to_y)])
        slope = (high - low) / (end - start)
        return cls(path, start, end, low - slope * start, slope, reach)

    @classmethod
    def of(cls, item: Item[Stroke], reach: float) -> Guess:
        stroke = item[2]
        x, y, length, rise = item[0] + stroke.fine_x / FINE, item[1] + stroke.fine_y / FINE, stroke.length, stroke.rise
        across, down = (rise, length) if stroke.path == Path.DOWN else (length, rise)
        return cls.between(x, y, x + across / FINE, y + down / FINE, reach + stroke.width / FINE / 2)


def guesses(unexplained: Plane) -> list[Guess]:
    """Rough lines through a mask, the longest first: the probabilistic Hough transform, at half size."""
    small = cv2.resize(unexplained, None, None, 0.5, 0.5, cv2.INTER_AREA) if min(unexplained.shape) > 8 else None
    if small is None or cv2.countNonZero(small) > _MAX_POINTS:
        return []
    found = cv2.HoughLinesP(small, 1.5, np.pi / 90, MIN_LENGTH // 2, minLineLength=MIN_LENGTH // 2, maxLineGap=1)
    ends = [] if found is None else (2 * found.reshape(-1, 4) + 1).tolist()
    return sorted((Guess.between(x, y, to_x, to_y, 4) for x, y, to_x, to_y in ends), key=lambda g: g.start - g.end)


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])


class _Sections(NamedTuple):
    """A cross-section of the ink for each pixel along a guess. `rows` are the top edges of its pixels."""

    columns: NDArray[np.intp]
    rows: NDArray[np.intp]
    ink: Floats
    ground: Floats
    used: NDArray[np.bool_]


def _sections(ink: Ink, used: Plane, guess: Guess) -> _Sections:
    planes = [plane.T if guess.path == Path.DOWN else plane for plane in (ink.ink, ink.ground, used)]
    height, width = planes[0].shape
    columns = np.arange(max(int(guess.start) - _GROWTH, 0), min(int(guess.end) + _GROWTH, width))
    middle = (guess.offset + guess.slope * (columns + 0.5)).astype(np.intp)
    rows = middle[:, None] + np.arange(-int(guess.reach), int(guess.reach) + 1)
    inside = np.minimum(np.maximum(rows, 0), height - 1)
    strength, ground = (plane[inside, columns[:, None]].astype(np.float32) for plane in planes[:2])
    strength *= inside == rows
    return _Sections(columns, rows, strength, ground, planes[2][inside[:, rows.shape[1] // 2], columns] > 0)


def _longest_run(good: NDArray[np.bool_], passable: NDArray[np.bool_]) -> tuple[int, int]:
    at = np.flatnonzero(good)
    blocked = np.cumsum(~passable)[at]
    breaks = np.flatnonzero((at[1:] - at[:-1] > _MAX_GAP) | (blocked[1:] != blocked[:-1]))
    starts, ends = at[np.append(0, breaks + 1)], at[np.append(breaks, -1)] + 1
    best = int((ends - starts).argmax())
    return int(starts[best]), int(ends[best])


class _Fit(NamedTuple):
    guess: Guess
    width: float
    level: int
    open_ended: bool


def _fit(ink: Ink, used: Plane, guess: Guess) -> _Fit | None:
    columns, rows, strength, ground, taken = _sections(ink, used, guess)
    own = (columns >= guess.start) & (columns < guess.end) & ~taken
    if own.sum() < MIN_LENGTH // 2:
        return None
    peaks = np.sort((strength + ground).max(axis=1)[own])
    usual = peaks[len(peaks) // 2]
    # A thin line shows its full level only where it runs through the middle of a pixel.
    level = float(peaks[min(len(peaks) * 9 // 10, np.searchsorted(peaks, 1.4 * usual) - 1)])
    coverage = strength / np.maximum(level - ground, _MIN_CONTRAST)
    mass = coverage.sum(axis=1)
    width = _median(mass[own])
    if not 0.5 < width < MAX_WIDTH / FINE:
        return None
    middles = (coverage * rows).sum(axis=1) / np.maximum(mass, 1e-3) + 0.5
    places, alike = columns + 0.5, np.abs(mass - width) < 0.15 + 0.1 * width
    good = alike & own
    for tolerance in (0.7, 0.25):
        x, y = places[good], middles[good]
        if len(x) < MIN_LENGTH // 2:
            return None
        mean_x, mean_y = x.sum() / len(x), y.sum() / len(y)
        slope = float((x - mean_x) @ (y - mean_y) / ((x - mean_x) @ (x - mean_x)))
        offset = float(mean_y - slope * mean_x)
        good = alike & ~taken & (np.abs(middles - offset - slope * places) < tolerance)
    if good.sum() < MIN_LENGTH // 2 or abs(slope) > 1.5:
        return None
    on_line = (coverage * (np.abs(rows + 0.5 - (offset + slope * places)[:, None]) < width / 2 + 0.8)).sum(axis=1)
    first, last = _longest_run(good, on_line > 0.7 * width)
    # What is left of a line's ink beyond its last whole column moves that end by a fraction of a pixel.
    tails = [mass[max(first - 2, 0) : first].sum(), mass[last : last + 2].sum()]
    before, after = (float(tail) / width if tail < 1.8 * width else 0.0 for tail in tails)
    line = Guess(guess.path, columns[first] - before, columns[last - 1] + 1 + after, offset, slope, width / 2 + 2)
    open_ended = line.start < guess.start - _GROWTH + 2 or line.end > guess.end + _GROWTH - 2
    return _Fit(line, float(mass[first:last][good[first:last]].mean()), round(level), open_ended)


def line_near(ink: Ink, used: Plane, guess: Guess) -> Item[Stroke] | None:
    """The line that a guess points to, followed to both its ends. It keeps off the pixels that are `used`."""
    fit = _fit(ink, used, guess)
    for _ in range(_MAX_FITS):
        if fit is None or (not fit.open_ended and abs(fit.guess.slope - guess.slope) * (guess.end - guess.start) < 3):
            break
        more = (fit.guess.end - fit.guess.start) / 3 * fit.open_ended
        guess = fit.guess._replace(start=fit.guess.start - more, end=fit.guess.end + more)
        fit = _fit(ink, used, guess) or fit._replace(open_ended=False)
    if fit is None or fit.guess.end - fit.guess.start < MIN_LENGTH:
        return None
    line = fit.guess
    start, end = (round(4 * place) * FINE // 4 for place in (max(line.start, 0), line.end))
    low, high = (round(line.offset * FINE + line.slope * place) for place in (start, end))
    (x, fine_x), (y, fine_y) = (divmod(place, FINE) for place in ((low, start) if line.path else (start, low)))
    level = 255 - fit.level if ink.dark else fit.level
    stroke = Stroke(int(line.path), fine_x, fine_y, end - start, high - low, 0, round(fit.width * FINE), level)
    return (x, y, stroke) if min(x, y) >= 0 and stroke.width <= MAX_WIDTH else None
