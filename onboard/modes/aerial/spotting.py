"""The encoder's search for an overlay: black bars, and sharp detail that stays put while the ground moves."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.maps.raster import Mask
from onboard.modes.aerial.overlay import CELL, Overlay
from onboard.motion import MotionEstimator
from onboard.motion.geometry import inverse, outline, project
from onboard.pose import Floats

_LEAST_TRAVEL = 1.5  # Pixels between two looks. With less, the ground's detail stays put too.
_REMEMBERED_LOOKS = 8
_LEAST_EVIDENCE = 200  # Sure cells, times the looks that bore them out. A few, seen twice, are chance.
_LONGEST_PAUSE = 10  # Frames.
_BLACK, _BAR_STEP = 32, 16  # Levels.
# The least mean detail that finds ink, adds to it and keeps it: in levels, and as a share of the detail's energy.
_SURE_LEVEL, _LIKELY, _LINGERING = 16, (12, 0.5), (8, 0.25)
_SLACK_A_LOOK = 0.045  # What the sure share falls by, as ink's contrast changes with the ground behind it.
_NEIGHBOURHOOD = 15  # Cells.
_FEWEST_SURE, _SURE_SHARE = 10, 0.4  # In a neighbourhood: as a count, and as a share of the cells with detail.
_WORTH_SENDING = 0.03  # The share of an overlay that must have changed.
_ALIKE = 0.4  # The share of its detail that a pixel must find again, one motion away, to count as ground.
_BAND = 64  # Rows worked on at once, which keeps the scratch planes small.


def _square(side: int) -> Plane:
    return np.ones((side, side), np.uint8)


def _grown(cells: Mask, side: int) -> Mask:
    return np.asarray(cv2.dilate(cells.view(np.uint8), _square(side)) > 0)


def _nearby(cells: Mask) -> NDArray[np.uint8]:
    size = _NEIGHBOURHOOD, _NEIGHBOURHOOD
    return np.asarray(cv2.boxFilter(cells.view(np.uint8), -1, size, normalize=False, borderType=cv2.BORDER_CONSTANT))


def _cells(pixels: Mask) -> Mask:
    """The cells that hold any of these pixels."""
    even = np.pad(pixels, ((0, len(pixels) % CELL), (0, pixels.shape[1] % CELL)))
    return np.asarray((even[::CELL] | even[1::CELL]).view(np.uint16) > 0)


def _bar_depth(lines: Plane) -> int:
    """How many cells deep the black bar is with which these lines of pixels start."""
    depth = next((index for index, line in enumerate(lines[: len(lines) // 3]) if line.max() > _BLACK), 0)
    return -(-depth // CELL) if depth and lines[depth + 2].mean() - lines[depth - 1].mean() > _BAR_STEP else 0


class Spotter:
    """Takes the frames that were sent. It looks at the first few, and then ever more rarely."""

    def __init__(self, kernels: Kernels, width: int, height: int) -> None:
        self.overlay: Overlay | None = None
        self._size = width, height
        self._estimator = MotionEstimator(kernels)
        self._anchor: Plane | None = None
        self._motion: Floats = np.eye(3)
        self._tries = self._looks = self._pause = 0
        self._mean, self._energy = np.zeros((2, height, width), np.float32)
        self._bands = [slice(top, top + _BAND) for top in range(0, height, _BAND)]
        self._ink = np.zeros(Overlay.shape(width, height), np.bool_)

    def follow(self, luma: Plane, motion: Floats | None) -> bool:
        """Says whether it looked. `motion` takes this frame's pixels to the last one's."""
        self._pause -= 1
        self._motion = self._motion if motion is None else self._motion @ motion
        if self._pause > 0 or (motion is None and self._anchor is not None):
            return False
        self._tries += 1
        self._pause = min(self._tries // 3, _LONGEST_PAUSE)
        if self._anchor is not None and not self._has_travelled() and not self._has_moved_unseen(luma, self._anchor):
            return False
        self._look(luma)
        self._anchor, self._motion = luma, np.eye(3)
        return True

    def _has_moved_unseen(self, luma: Plane, anchor: Plane) -> bool:
        """An overlay hides a slow drift from one frame to the next, but not over many."""
        if found := self._estimator.estimate(luma, anchor, self._motion):
            self._motion = found.matrix
        return self._has_travelled()

    def _has_travelled(self) -> bool:
        """At every corner, since a fit that an overlay has caught stands still on one side."""
        edge = outline(*self._size)
        return bool(np.linalg.norm(project(self._motion, edge) - edge, axis=1).min() >= _LEAST_TRAVEL)

    def _take_in(self, luma: Plane) -> Mask:
        """Adds a frame's detail to the averages, and gives its bars."""
        detail = cv2.subtract(luma, cv2.blur(luma, (3, 3)), dtype=cv2.CV_16S)
        bars = np.zeros_like(self._ink)
        for pixels, edges, cells in ((luma, detail, bars), (luma.T, detail.T, bars.T)):
            for way in (1, -1):
                if depth := _bar_depth(pixels[::way]):
                    cells[::way][:depth] = True
                    edges[::way][: (depth + 1) * CELL] = 0
        self._looks += 1
        share = 1 / min(self._looks, _REMEMBERED_LOOKS)
        for band in self._bands:
            cv2.accumulateWeighted(rows := detail[band].astype(np.float32), self._mean[band], share)
            cv2.accumulateWeighted(rows * rows, self._energy[band], share)
        return bars

    def _look(self, luma: Plane) -> None:
        bars = self._take_in(luma)
        if self._looks > 1:
            self._ink = self._next_ink()
        cells = self._ink | bars
        if self.overlay is None or not np.array_equal(cells, self.overlay.cells):
            self.overlay = Overlay(cells, *self._size) if cells.any() else None

    def _next_ink(self) -> Mask:
        """Whole shapes, with no gaps: ink that is left out would be smeared over the ground that is filled in."""
        repeats = min(self._looks, _REMEMBERED_LOOKS) - 1
        busy, fixed, sure, likely, lingering = np.concatenate([self._kinds(band, repeats) for band in self._bands], 1)
        count = _nearby(fixed)
        seeds = fixed & (count >= _FEWEST_SURE) & (count > _nearby(busy) * _SURE_SHARE)
        seeds &= seeds.sum() * repeats >= _LEAST_EVIDENCE
        added = likely & _grown(seeds, 9) & ~self._ink
        gone = self._ink & ~(_grown(lingering, 5) & _grown(sure, _NEIGHBOURHOOD))
        if added.sum() + gone.sum() / 3 <= _WORTH_SENDING * self._ink.sum():
            return self._ink
        ink = self._ink & ~gone | added
        return np.asarray(cv2.morphologyEx(ink.view(np.uint8), cv2.MORPH_CLOSE, _square(3)) > 0)

    def _kinds(self, band: slice, repeats: int) -> Mask:
        """The cells that have detail, sure ink that stays put, and any sure, likely and lingering ink."""
        steady, energy = np.square(self._mean[band]), self._energy[band]
        tests = (_SURE_LEVEL, 1 - _SLACK_A_LOOK * repeats), _LIKELY, _LINGERING
        inks = [(steady > level**2) & (steady > share * energy) for level, share in tests]
        return np.stack([*map(_cells, (energy > _SURE_LEVEL**2, self._unexplained(inks[0], band.start), *inks))])

    def _unexplained(self, pixels: Mask, top: int) -> Mask:
        """Without those on an edge that runs along the motion, as a road's may."""
        left, (ys, xs) = pixels.copy(), np.nonzero(pixels)
        for motion in (self._motion, inverse(self._motion)) if len(ys) else ():
            places = np.rint(project(motion, np.column_stack([xs, ys + top]).astype(np.float64)))
            x, y = places.clip(0, np.subtract(self._size, 1)).astype(np.intp).T
            left[ys, xs] &= self._mean[y, x] / self._mean[ys + top, xs] <= _ALIKE
        return left
