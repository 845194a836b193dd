"""The entries of the glyph dictionary, and their coverage of the chroma planes. All of it is integer arithmetic."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane

FULL = 255
MAX_DEPTH = 6
# The ways in which a source may have halved its chroma, along one axis: 8 taps that sum to 64.
CHROMA_FILTERS = (
    (0, 0, 0, 32, 32, 0, 0, 0),  # box
    (0, 0, 8, 24, 24, 8, 0, 0),  # linear
    (-1, -2, 7, 28, 28, 7, -2, -1),  # cubic
    (-2, -4, 9, 29, 29, 9, -4, -2),  # Lanczos
    (0, 0, 16, 32, 16, 0, 0, 0),  # linear, on the first pixel of each pair
    (-2, 0, 18, 32, 18, 0, -2, 0),  # cubic, likewise
    (-4, 0, 20, 32, 20, 0, -4, 0),  # Lanczos, likewise
    (0, 0, 0, 64, 0, 0, 0, 0),  # every second pixel
)
CHROMA_REACH = 2  # chroma pixels by which a shape's colour spreads

Colour = tuple[int, int, int]
Patch = NDArray[np.int32]


class Filters(NamedTuple):
    """Indices into CHROMA_FILTERS."""

    across: int = 0
    down: int = 0


@functools.lru_cache(maxsize=1024)
def halving(taps: int, length: int, odd: int) -> NDArray[np.float64]:
    """The matrix from `length` luma pixels, the first at an odd place or not, to the chroma pixels that they reach."""
    count = (length + odd + 1) // 2 + 2 * CHROMA_REACH
    tap = np.arange(length) + odd - 2 * (np.arange(count)[:, None] - CHROMA_REACH) + 3
    return np.where((tap >= 0) & (tap < 8), np.array(CHROMA_FILTERS[taps], np.float64)[tap.clip(0, 7)], 0) / 64


def halved(plane: Plane, x: int, y: int, filters: Filters) -> NDArray[np.float64]:
    """Exact on any machine: every product and sum is a small multiple of 1/4096."""
    height, width = plane.shape
    return halving(filters.down, height, y & 1) @ plane @ halving(filters.across, width, x & 1).T


@dataclass(eq=False, slots=True)
class Shape:
    """`coverage` runs from 0 to FULL, in steps that take `depth` bits."""

    coverage: Plane
    depth: int
    _chroma: dict[tuple[int, int, Filters], Patch] = field(default_factory=dict)

    @classmethod
    def from_levels(cls, levels: Plane, depth: int) -> Shape:
        top = (1 << depth) - 1
        return cls(((levels.astype(np.int32) * FULL + top // 2) // top).astype(np.uint8), depth)

    def __lt__(self, other: Shape) -> bool:
        return (self.coverage.shape, self.coverage.tobytes()) < (other.coverage.shape, other.coverage.tobytes())

    def chroma(self, x: int, y: int, filters: Filters) -> Patch:
        """The coverage of the chroma planes when the top left is at (x, y), from CHROMA_REACH above and left of it."""
        key = x & 1, y & 1, filters
        if key not in self._chroma:
            self._chroma[key] = np.floor(halved(self.coverage, x, y, filters) + 0.5).astype(np.int32)
        return self._chroma[key]


def quantised(coverage: Plane, depth: int) -> Plane:
    return ((coverage.astype(np.int32) * ((1 << depth) - 1) + FULL // 2) // FULL).astype(np.uint8)


class Paint(NamedTuple):
    """A shape in a colour: Y, U and V."""

    shape: Shape
    colour: Colour
