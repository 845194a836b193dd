"""Flat ground as a pyramid of tiles, each made when it is first seen."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import cv2
import numpy as np

from onboard.frame import Picture, Plane
from onboard.pose import Floats, Position
from onboard.sim.scenery import TEXEL_M, TILE, paint_tile

HOME = Position(47.25, 8.25)
ELEVATION_M = 420.0
_CACHED_TILES = 96  # 38 MB


def _joined(rows: list[list[Picture]]) -> Picture:
    return Picture(*(np.block([[tile[plane] for tile in row] for row in rows]) for plane in range(3)))


class Ground:
    """`paint(column, row)` gives a tile of RGB texels. `to_texels` takes (north, east, 1), in metres from `origin`,
    to the x and y of a texel. `seed` is set for generated ground, whose roads are known."""

    def __init__(
        self, paint: Callable[[int, int], Plane], to_texels: Floats, origin: Position = HOME, seed: int | None = None
    ) -> None:
        self.origin = origin
        self.to_texels = to_texels
        self.seed = seed
        self._paint = paint
        self._tile = lru_cache(maxsize=_CACHED_TILES)(self._make_tile)

    def _make_tile(self, level: int, column: int, row: int) -> Picture:
        if level:
            return self.mosaic(level - 1, range(2 * column, 2 * column + 2), range(2 * row, 2 * row + 2)).resized(
                TILE, TILE
            )
        planes = np.asarray(cv2.cvtColor(self._paint(column, row), cv2.COLOR_RGB2YUV_I420), np.uint8)
        u, v = planes[TILE:].reshape(2, TILE // 2, TILE // 2)
        return Picture(planes[:TILE], u, v)

    def mosaic(self, level: int, columns: range, rows: range) -> Picture:
        """These tiles side by side. A texel of each level is twice as wide as one of the level before."""
        return _joined([[self._tile(level, column, row) for column in columns] for row in rows])


@lru_cache(maxsize=2)
def generated_ground(seed: int = 0) -> Ground:
    """Fields, woods, roads and villages that go on for ever and never repeat."""
    to_texels = np.array([[0, 1 / TEXEL_M, 0], [-1 / TEXEL_M, 0, 0], [0, 0, 1]])
    return Ground(partial(paint_tile, seed), to_texels, seed=seed)
