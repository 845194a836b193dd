"""What the aircraft and the ground both remember from one key frame to the next. It is the same at both, bit for bit.

The current map is kept as decoded frames, which are stitched into each prediction as it is made. A canvas would
resample them twice, and would bend with every error in the chain of motions.
"""

from __future__ import annotations

import functools

import numpy as np

from onboard.errors import StreamError
from onboard.frame import Picture
from onboard.kernels import Kernels
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, TAPS, Mesh, Samples
from onboard.maps.atlas import MAX_WINDOW_TILES, Area, Map, View
from onboard.maps.blend import Blend, Guesses, Kind, Layer, in_steps
from onboard.maps.fusion import Fusion, Last
from onboard.maps.geometry import Size
from onboard.maps.layers import Rendered, layer_mesh, render
from onboard.maps.raster import Raster
from onboard.maps.store import SHEET, TILE, TOP_LEVEL, MapError
from onboard.maps.vectors import Vector
from onboard.motion.mesh import STILL, Corners, composed

_KEPT_PIXELS = 1 << 25  # 48 MB of frames: 64 at 640x512, 16 at 1080p.
_MAX_KEPT = 64
_KEEP_AFTER = 5  # A frame is kept once the view has moved by one part in this of the picture's shorter side.


class Memory:
    """`kept` has the frames of the current map by number, oldest first. `atlas` is the historical map, if any."""

    def __init__(self, kernels: Kernels, size: Size, atlas: Map | None, *, full_range: bool) -> None:
        self.size, self.atlas = size, atlas
        self.guesses = Guesses(size)
        self.kept: dict[int, Picture] = {}
        self._kernels, self._full_range = kernels, full_range
        self._room = min(max(_KEPT_PIXELS // (size[0] * size[1]), 1), _MAX_KEPT)
        self._moved: Corners | None = None
        self._window = functools.lru_cache(1)(_tiles)
        self._view = functools.lru_cache(1)(_view)
        self._widened: tuple[int, Raster] | None = None

    def fusion(self, last: Last | None) -> Fusion:
        return Fusion(last, self.size, full_range=self._full_range)

    def fuse(self, blend: Blend, last: Last | None) -> list[Samples]:
        """The prediction. A key frame has no `last`."""
        fusion = self.fusion(None if blend.afresh else last)
        try:
            fusion.stack(blend.layers, {kind: self.render(kind, layer) for kind, layer in blend.layers.items()})
        except MapError as error:
            raise StreamError(str(error)) from error
        return fusion.fused(blend)

    def remember(self, decoded: Picture, blend: Blend | None, motion: Corners) -> int | None:
        """Takes in a frame that was coded. Gives its number if it joins the current map."""
        self.guesses.learn(blend)
        if self._moved is not None:
            self._moved = composed(self._moved, motion, *self.size)
            if max(map(abs, in_steps(self._moved))) * _KEEP_AFTER < min(self.size):
                return None
        self._moved, number = STILL, max(self.kept, default=-1) + 1
        self.kept[number] = decoded
        self.kept.pop(number - self._room, None)
        return number

    def frame(self, kind: Kind, address: Vector) -> Raster:
        """A frame of the current map, or of the historical one after so many halvings."""
        number, column, row, level = address
        if kind == Kind.CURRENT and number in self.kept:
            if self._widened is None or self._widened[0] != number:
                self._widened = number, Raster.from_picture(self.kept[number])
            return self._widened[1]
        listed = kind == Kind.VIEW and 0 <= level <= TOP_LEVEL
        if listed and self.atlas is not None and (found := self._view(self.atlas, View(column, row, number), level)):
            return found
        raise StreamError("a frame is predicted from a picture that the maps do not hold")

    def render(self, kind: Kind, layer: Layer) -> Rendered:
        mesh = layer_mesh(layer, self.size)
        source, mesh = (
            self._mosaic(layer.address, mesh) if kind == Kind.MOSAIC else (self.frame(kind, layer.address), mesh)
        )
        return render(self._kernels, source, mesh, self.size)

    def _mosaic(self, address: Vector, mesh: Mesh) -> tuple[Raster, Mesh]:
        """The tiles under a mesh that counts from a corner of the address's grid, and the mesh in their own pixels."""
        _, column, row, level = address
        first, last = (
            ((end.astype(np.int64) >> POSITION_BITS) + reach) // TILE
            for end, reach in ((mesh.min(axis=(0, 1)), -TAPS), (mesh.max(axis=(0, 1)), TAPS))
        )
        (left, top), (right, bottom) = (np.array([first, last]) + np.array([column, row]) * (SHEET // TILE)).tolist()
        area = Area(level, range(left, right + 1), range(top, bottom + 1))
        if self.atlas is None or not 0 <= level <= TOP_LEVEL or area.size() > MAX_WINDOW_TILES:
            raise StreamError("a frame is predicted from ground that the maps do not hold")
        moved = np.clip(mesh - (first * TILE << POSITION_BITS), -MAX_POSITION, MAX_POSITION)
        return self._window(self.atlas, area), moved.astype(np.int32)


def _tiles(atlas: Map, area: Area) -> Raster:
    return atlas.window(area).raster


def _view(atlas: Map, view: View, level: int) -> Raster | None:
    raster = atlas.picture(view)
    for _ in range(level):
        raster = raster and raster.halved()
    return raster
