"""What is fixed to the picture and not to the ground: burnt-in text, black bars, a landing leg. All in integers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from onboard.frame import plane_sizes
from onboard.maps.raster import Mask

CELL = 2  # Pixels, so a cell is one sample of chroma.
_REACH = 32  # Cells over which ground is carried in under an overlay.
_NEARNESS = 1 << 12
_WEIGHT_BITS = 8

_Plane = TypeVar("_Plane", bound=NDArray[Any])


def corners_of(cells: Mask) -> Mask:
    """Where the outline of the marked cells turns."""
    padded = np.pad(cells, ((1, 0), (1, 0)))
    return np.asarray(padded[1:, 1:] ^ padded[1:, :-1] ^ padded[:-1, 1:] ^ padded[:-1, :-1])


def enclosed_by(corners: Mask) -> Mask:
    return np.asarray(np.logical_xor.accumulate(np.logical_xor.accumulate(corners, axis=0), axis=1))


class _Filling(NamedTuple):
    """Each of the `places` in a flat plane becomes a weighted mean of its four `sources`."""

    places: NDArray[np.intp]
    sources: NDArray[np.intp]
    weights: NDArray[np.int32]


def _filling(covered: Mask, reach: int) -> _Filling:
    """From the nearest ground to the left, to the right, above and below, each by the inverse of its distance."""
    height, width = covered.shape
    ys, xs = np.nonzero(covered)
    # These come row by row, and in the second order column by column, so a run is a stretch of the list.
    by_column = np.argsort(xs.astype(np.int16), kind="stable")
    steps = np.empty((4, len(ys)), np.intp)
    steps[:2] = _steps_out_of_runs(ys, xs)
    steps[2:, by_column] = _steps_out_of_runs(xs[by_column], ys[by_column])
    room = np.stack([xs, width - 1 - xs, ys, height - 1 - ys])
    nearness = np.where(steps <= np.minimum(room, reach), _NEARNESS // steps, 0)
    reached = nearness.any(axis=0)
    places, steps, nearness = (ys * width + xs)[reached], steps[:, reached], nearness[:, reached]
    shares = (nearness.cumsum(axis=0) << _WEIGHT_BITS) // nearness.sum(axis=0)
    sources = places + steps * (nearness > 0) * np.array([[-1], [1], [-width], [width]])
    return _Filling(places, sources, np.diff(shares, axis=0, prepend=0).astype(np.int32))


def _steps_out_of_runs(lines: NDArray[np.intp], along: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each pixel, the steps back and forth along its line to the first pixel that is not listed."""
    starts = np.flatnonzero((np.diff(along, prepend=-2) != 1) | (np.diff(lines, prepend=-1) != 0))
    lengths = np.diff(starts, append=len(along))
    into = np.arange(len(along)) - starts.repeat(lengths)
    return np.stack([into + 1, lengths.repeat(lengths) - into])


class Overlay:
    """`cells` marks what stays put in a picture of this size. It is left out of the warp, and laid back on after it."""

    def __init__(self, cells: Mask, width: int, height: int) -> None:
        self.cells = cells
        self._size = width, height

    @staticmethod
    def shape(width: int, height: int) -> tuple[int, int]:
        return plane_sizes(width, height)[1][::-1]

    @cached_property
    def _covered(self) -> list[Mask]:
        width, height = self._size
        return [self.cells.repeat(CELL, 0).repeat(CELL, 1)[:height, :width], self.cells, self.cells]

    @cached_property
    def _fillings(self) -> list[_Filling]:
        return [_filling(self._covered[0], _REACH * CELL), *[_filling(self.cells, _REACH)] * 2]

    def behind(self, planes: Sequence[_Plane]) -> list[_Plane]:
        """Y, U and V with the overlay painted out."""
        filled = [plane.copy() for plane in planes]
        for plane, (places, sources, weights) in zip(filled, self._fillings, strict=True):
            flat = plane.reshape(-1)
            flat[places] = (flat.take(sources) * weights).sum(axis=0) + (1 << _WEIGHT_BITS - 1) >> _WEIGHT_BITS
        return filled

    def laid_on(self, ground: Sequence[_Plane], last: Sequence[_Plane]) -> list[_Plane]:
        """The ground, with the overlay as the last frame showed it."""
        planes = [plane.copy() for plane in ground]
        for plane, shown, covered in zip(planes, last, self._covered, strict=True):
            np.copyto(plane, shown, where=covered)
        return planes
