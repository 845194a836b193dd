"""Paints square tiles of the countryside. Neighbours join without a seam."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.pose import Floats
from onboard.sim.parcels import Colour, Parcel, parcels_over, seeded

Field = NDArray[np.float32]

TEXEL_M = 0.125
TILE = 512
_MARGIN = 96  # Texels painted beyond a tile, so that a tree on its edge is whole.
_SUBPIXEL_BITS = 4
_TREE_KINDS = 48
_TREE_RADIUS = (10, 40)  # Texels.
_SHADOW_GAIN = (0.5, 0.53, 0.62)  # Skylight is blue.
# Each octave of the texture, coarsest first: its cell in texels, and its strength as a share of the brightness.
_OCTAVES = ((64, 0.05), (16, 0.04), (4, 0.045), (2, 0.05))
_GRAIN = 0.07


def _lattice(seed: int, left: int, top: int, count: int) -> Field:
    """Noise of unit variance that depends only on the seed and each point's place."""
    xs, ys = ((np.arange(count) + start).astype(np.uint32) for start in (left, top))
    mixed = (
        xs * np.uint32(0x9E3779B1) ^ (ys * np.uint32(0x85EBCA77) + np.uint32(seed * 0x27D4EB2F & 0xFFFFFFFF))[:, None]
    )
    for factor in (0x7FEB352D, 0x846CA68B):
        mixed ^= mixed >> np.uint32(15)
        mixed *= np.uint32(factor)
    return np.asarray(mixed.view(np.int32).astype(np.float32) * np.float32(math.sqrt(3) / 2**31))


def _texture(seed: int, column: int, row: int) -> Field:
    """A gain near 1 for each texel. Each octave is enlarged into the next, with a rim for the filter's reach."""
    rim = 2
    total = np.ones((TILE // _OCTAVES[0][0] + 2 * rim,) * 2, np.float32)
    last = _OCTAVES[0][0]
    for cell, strength in (*_OCTAVES, (1, _GRAIN)):
        zoom, count = last // cell, TILE // cell
        spare = rim * (zoom - 1)
        larger = cv2.resize(
            total, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC if cell > 2 else cv2.INTER_LINEAR
        )
        noise = _lattice(seed * 131 + cell, column * count - rim, row * count - rim, count + 2 * rim)
        total = np.asarray(
            cv2.scaleAdd(noise, strength, larger[spare:, spare:][: len(noise), : len(noise)]), np.float32
        )
        last = cell
    return total[rim:-rim, rim:-rim]


@lru_cache(maxsize=_TREE_KINDS)
def _crown(kind: int) -> tuple[Plane, Plane]:
    """A tree from above, and its mask: clumps of leaves, lit from the south-west."""
    rng = seeded(kind)
    radius = round(_TREE_RADIUS[0] + (_TREE_RADIUS[1] - _TREE_RADIUS[0]) * kind / _TREE_KINDS)
    picture = np.zeros((2 * radius + 1, 2 * radius + 1, 3), np.uint8)
    green = np.array([rng.uniform(52, 88), rng.uniform(88, 112), rng.uniform(40, 58)])
    cv2.circle(picture, (radius, radius), round(radius * 0.7), (green * 0.55).tolist(), -1)
    count = radius * 4
    reach, angle = 0.8 * np.sqrt(np.linspace(1, 0, count)), rng.uniform(0, 2 * math.pi, count)
    xs, ys = reach * np.cos(angle), reach * np.sin(angle)
    gains, sizes = 1 + 0.35 * (ys - xs) + rng.normal(0, 0.17, count), rng.uniform(0.07, 0.19, count) * radius
    for x, y, gain, size in zip(xs, ys, gains.clip(0.3), sizes, strict=True):
        cv2.circle(
            picture, (round(radius * (1 + x)), round(radius * (1 + y))), round(size), (green * gain).tolist(), -1
        )
    return picture, np.ascontiguousarray(picture[..., 1])


class _Canvas:
    def __init__(self, column: int, row: int) -> None:
        self._corner = np.array([column, row]) * TILE - _MARGIN
        self.rgb = np.full((TILE + 2 * _MARGIN, TILE + 2 * _MARGIN, 3), 110, np.uint8)

    def _visible(self, polygons: list[Floats]) -> Iterable[tuple[int, NDArray[np.int32]]]:
        if not polygons:
            return
        starts = np.cumsum([0] + [len(polygon) for polygon in polygons])
        points = np.concatenate(polygons) / TEXEL_M - self._corner
        low, high = np.minimum.reduceat(points, starts[:-1]), np.maximum.reduceat(points, starts[:-1])
        fixed = np.rint(points * (1 << _SUBPIXEL_BITS)).astype(np.int32)
        for number in np.flatnonzero(((high > _MARGIN - 2) & (low < _MARGIN + TILE + 2)).all(axis=1)):
            yield int(number), fixed[starts[number] : starts[number + 1]]

    def paint(self, shapes: list[tuple[Floats, Colour]]) -> None:
        for number, points in self._visible([polygon for polygon, _ in shapes]):
            cv2.fillConvexPoly(self.rgb, points, shapes[number][1], cv2.LINE_AA, _SUBPIXEL_BITS)

    def trees(self, parcels: list[Parcel]) -> list[tuple[int, int, Plane, Plane]]:
        """The left, top, picture and mask of each tree that lies wholly on the canvas."""
        found = []
        for east, south, kind in (tree for parcel in parcels for tree in parcel.trees):
            x, y = round(east / TEXEL_M) - int(self._corner[0]), round(south / TEXEL_M) - int(self._corner[1])
            if min(x, y) >= _TREE_RADIUS[1] and max(x, y) < len(self.rgb) - _TREE_RADIUS[1]:
                picture, mask = _crown(int(kind * _TREE_KINDS))
                found.append((x - len(mask) // 2, y - len(mask) // 2, picture, mask))
        return found

    def shade(self, outlines: list[Floats], trees: list[tuple[int, int, Plane, Plane]]) -> None:
        shadow = np.zeros(self.rgb.shape[:2], np.uint8)
        for _, points in self._visible(outlines):
            cv2.fillConvexPoly(shadow, cv2.convexHull(points), (255,), cv2.LINE_8, _SUBPIXEL_BITS)
        for x, y, _, mask in trees:
            fall = len(mask) // 5
            if y >= fall and x + fall + len(mask) <= len(shadow):
                shadow[y - fall :, x + fall :][: len(mask), : len(mask)] |= mask
        cv2.copyTo(cv2.transform(self.rgb, np.diag(_SHADOW_GAIN)), shadow, self.rgb)


def paint_tile(seed: int, column: int, row: int) -> Plane:
    """RGB texels, north up; tile (0, 0) has its top left texel at the origin."""
    side = TILE * TEXEL_M
    parcels = parcels_over(seed, column * side, row * side, side)
    canvas = _Canvas(column, row)
    canvas.paint([shape for parcel in parcels for shape in parcel.land])
    canvas.paint([shape for parcel in parcels for shape in parcel.roads])
    canvas.paint([shape for parcel in parcels for shape in parcel.markings])
    trees = canvas.trees(parcels)
    canvas.shade([outline for parcel in parcels for outline in parcel.shadows], trees)
    canvas.paint([shape for parcel in parcels for shape in parcel.built])
    for x, y, picture, mask in trees:
        cv2.copyTo(picture, mask, canvas.rgb[y : y + len(mask), x : x + len(mask)])
    gain = cv2.cvtColor(cv2.convertScaleAbs(_texture(seed, column, row), alpha=128), cv2.COLOR_GRAY2RGB)
    return np.asarray(cv2.multiply(canvas.rgb[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN], gain, scale=1 / 128), np.uint8)
