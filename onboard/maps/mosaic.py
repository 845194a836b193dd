"""Blends placed shots into tiles, each pixel mostly from the shots that saw it nearest their centres."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import cv2
import numpy as np

from onboard.frame import NEUTRAL
from onboard.kernels import Kernels
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS
from onboard.maps.detail import Image
from onboard.maps.edition import Edition
from onboard.maps.geometry import Size, nearest_level, shrinking, squares_under
from onboard.maps.raster import CELL, LEVEL, Raster
from onboard.maps.shading import evened
from onboard.maps.shots import Progress, Shot
from onboard.maps.store import TILE
from onboard.motion.geometry import project
from onboard.motion.mesh import picture_job
from onboard.pose import Floats

_NODE = 16
_NODES = np.stack(np.meshgrid(*[np.arange(0.0, TILE + 1, _NODE)] * 2), axis=-1)
_SPREAD = np.maximum(1 - np.abs(np.arange(TILE)[:, None] / _NODE - np.arange(len(_NODES))), 0).astype(np.float32)
_SHARPNESS = 4  # The power of the weight. More favours the nearest shot: sharper under parallax, but noisier.
_NEGLIGIBLE = 0.03  # A shot is not warped where it has no more than this share of the greatest weight.
_FEATHER = 0.15  # How central a new shot must be to hide the old map altogether.
_FAINT = 1e-25  # The weight of a shot beyond its edge, where it only keeps the tile smooth for the filters.
_NO_COLOUR = np.full((TILE // 2, TILE // 2), NEUTRAL * LEVEL, np.int16)
_CACHE_BYTES = 192 << 20


def _centrality(x: Floats | Image, y: Floats | Image, size: Size) -> Image:
    """1 at a picture's centre, falling to 0 at its edges."""
    across, down = (
        np.maximum(1 - ((at + 0.5) * (2 / side) - 1) ** 2, 0) for at, side in zip((x, y), size, strict=True)
    )
    return np.asarray(across * down, np.float32)


def lay_over(old: Raster | None, new: Sequence[Image], cover: Image, known: Image) -> Raster:
    """New planes over an old tile. `cover` is how far each pixel hides the old one, and `known` is 0 where it can't."""
    cells = np.asarray(known.reshape(TILE // CELL, CELL, -1, CELL).min(axis=(1, 3)) > 0)
    if old is not None:
        cover = np.where(old.known.repeat(CELL, 0).repeat(CELL, 1), cover, np.float32(1))
        covers = (cover, cover[::2, ::2], cover[::2, ::2])
        new = [
            np.asarray(under + share * (over - under), np.float32)
            for under, over, share in zip(old.planes, new, covers, strict=False)
        ]
        cells = cells | old.known
    return Raster(tuple(np.rint(plane).astype(np.int16) for plane in new), cells)


class Mosaic:
    def __init__(self, edition: Edition, shots: Sequence[Shot], kernels: Kernels) -> None:
        self._edition, self._shots, self._kernels = edition, shots, kernels
        largest = max(3 * shot.sortie.size[0] * shot.sortie.size[1] for shot in shots)
        self._source = functools.lru_cache(max(_CACHE_BYTES // largest, 4))(self._load)

    def _load(self, index: int) -> tuple[Raster, Floats]:
        """A shot at about the map's sharpness, and the way to its pixels from the shot's own."""
        manifest, shot = self._edition.manifest, self._shots[index]
        raster, level = evened(shot, colour=manifest.colour), nearest_level(manifest.resolution / shot.resolution)
        for _ in range(level):
            raster = raster.halved()
        return raster, shrinking(level)

    def paint(self, progress: Progress) -> None:
        seen_by: dict[tuple[int, int], list[int]] = {}
        for index, shot in enumerate(self._shots):
            for tile in squares_under(shot.footprint() / self._edition.manifest.resolution, TILE):
                seen_by.setdefault(tile, []).append(index)
        # Small squares of tiles share their shots, so most come from the cache.
        order = sorted(seen_by, key=lambda tile: (tile[1] >> 2, tile[0] >> 2, tile))
        for done, (column, row) in enumerate(order):
            progress("blending tiles", done + 1, len(order))
            if blended := self._tile(column, row, seen_by[column, row]):
                self._edition.set_tile(column, row, blended)

    def _tile(self, column: int, row: int, indices: Sequence[int]) -> Raster | None:
        metres = (_NODES + np.array([column, row]) * TILE) * self._edition.manifest.resolution
        meshes = [self._shots[index].from_ground(metres) for index in indices]
        sizes = [self._shots[index].sortie.size for index in indices]
        weights = np.array([_centrality(m[..., 0], m[..., 1], size) for m, size in zip(meshes, sizes, strict=True)])
        weights **= _SHARPNESS
        wanted = np.flatnonzero((weights > _NEGLIGIBLE * weights.max(axis=0)).any(axis=(1, 2)))
        if not len(wanted):
            return None
        planes, nearest = self._blend([(indices[place], meshes[place]) for place in wanted.tolist()])
        return lay_over(self._edition.old.tile(0, column, row), planes, np.minimum(nearest / _FEATHER, 1), nearest)

    def _blend(self, parts: Sequence[tuple[int, Floats]]) -> tuple[list[Image], Image]:
        """The weighted mean of some shots, and each pixel's greatest centrality."""
        sides = (TILE, TILE // 2, TILE // 2)[: 3 if self._edition.manifest.colour else 1]
        sums = [np.zeros((side, side), np.float32) for side in sides]
        total, nearest = np.zeros((2, TILE, TILE), np.float32)
        for index, mesh in parts:
            raster, to_source = self._source(index)
            x, y = (_SPREAD @ mesh[..., axis].astype(np.float32) @ _SPREAD.T for axis in (0, 1))
            centrality = _centrality(x, y, self._shots[index].sortie.size)
            weight = cv2.pow(np.maximum(centrality, 1e-9), _SHARPNESS) + np.float32(_FAINT)
            nodes = np.clip(np.rint(project(to_source, mesh) * (1 << POSITION_BITS)), -MAX_POSITION, MAX_POSITION)
            warped = self._kernels.warp(picture_job(raster.planes, nodes.astype(np.int32), TILE, TILE))
            for plane, values in zip(sums, [*warped, _NO_COLOUR, _NO_COLOUR], strict=False):
                plane += (weight if len(plane) == TILE else weight[::2, ::2]) * values
            total += weight
            np.maximum(nearest, centrality, out=nearest)
        return [plane / (total if len(plane) == TILE else total[::2, ::2]) for plane in sums], nearest
