"""What is sent so that both ends build the same reference from the last frame, and its integer meaning."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.errors import StreamError
from onboard.kernels.planes import SHADE_TERMS
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh, Samples, mesh_shape
from onboard.maps.raster import Mask
from onboard.modes.aerial.overlay import Overlay, corners_of, enclosed_by
from onboard.motion.mesh import STILL, Corners, luma_mesh, read_corners, write_corners
from onboard.stream.bits import BitReader, BitWriter

Steps = NDArray[np.int32]

BEND_CELLS = 4  # Cells of the warp's mesh between two bends, so 64 px.
BEND_STEPS = 16  # In a pixel.
MAX_BEND = 64
MAX_SHADE = 127
MAX_SHADE_SCALE = 7
CURVE_BITS = 10
GAIN_STEP = 4  # In 1/4096, at the finest scale.
_CORNER_ORDER = 1
_MAX_FACTOR = (1 << 15) - 1


@dataclass(frozen=True)
class Light:
    """How the brightness has changed: a smooth surface that is added, and a gain about mid grey.

    `steps` has a weight for each product of a curve down and a curve across, then the gain. A step of a weight is
    2**scale / 16 of a grey level.
    """

    steps: Steps
    scale: int

    def factors(self, width: int, height: int) -> tuple[Samples, Samples, int]:
        """The rows, columns and gain for the `shade` pass."""
        weights = self.steps[:-1].reshape(SHADE_TERMS, SHADE_TERMS).astype(np.int64) << self.scale
        rows = curves(height).T @ weights + (1 << CURVE_BITS - 3) >> CURVE_BITS - 2
        gain = min(max(int(self.steps[-1]) * GAIN_STEP << self.scale, -_MAX_FACTOR), _MAX_FACTOR)
        return np.clip(rows, -_MAX_FACTOR, _MAX_FACTOR).astype(np.int16), curves(width), gain


@dataclass(frozen=True)
class Recipe:
    """`bends` move the homography's source positions by x, y at the nodes of a grid, for parallax and lens faults.

    The `overlay` is the last frame's very object for as long as it has not changed.
    """

    corners: Corners = STILL
    bends: Steps | None = None
    light: Light | None = None
    overlay: Overlay | None = None

    def mesh(self, width: int, height: int) -> Mesh:
        mesh = luma_mesh(self.corners, width, height)
        if self.bends is None:
            return mesh
        field = _between(_between(self.bends, mesh.shape[0]).swapaxes(0, 1), mesh.shape[1]).swapaxes(0, 1)
        moved = mesh + field * ((1 << POSITION_BITS) // (BEND_STEPS * BEND_CELLS**2))
        return np.asarray(np.clip(moved, -MAX_POSITION, MAX_POSITION), np.int32)


@functools.lru_cache(8)
def curves(length: int) -> Samples:
    """The first four Chebyshev polynomials at each pixel's centre, from -1 at one edge to 1 at the other."""
    place = (2 * np.arange(length, dtype=np.int64) + 1 - length << CURVE_BITS) // length
    found = [np.full(length, 1 << CURVE_BITS), place]
    while len(found) < SHADE_TERMS:
        found.append((place * found[-1] >> CURVE_BITS - 1) - found[-2])
    return np.array(found, np.int16)


def bends_shape(width: int, height: int) -> tuple[int, int, int]:
    rows, columns, _ = mesh_shape(width, height)
    return -(-(rows - 1) // BEND_CELLS) + 1, -(-(columns - 1) // BEND_CELLS) + 1, 2


def _between(nodes: Steps, count: int) -> Steps:
    """BEND_CELLS times the straight lines between the nodes of the first axis."""
    before, part = np.divmod(np.arange(count, dtype=np.int32), BEND_CELLS)
    after, part = np.minimum(before + 1, len(nodes) - 1), part[:, None, None]
    return np.asarray(nodes[before] * (BEND_CELLS - part) + nodes[after] * part)


def _gap_order(length: int, count: int) -> int:
    return max((length // count).bit_length() - 2, 0)


def _write_sparse(bits: BitWriter, values: Steps) -> None:
    flat = values.ravel()
    places = np.flatnonzero(flat)
    bits.unsigned(len(places) - 1, 1)
    order = _gap_order(len(flat), len(places))
    for gap, value in zip((np.diff(places, prepend=-1) - 1).tolist(), flat[places].tolist(), strict=True):
        bits.unsigned(gap, order)
        bits.flag(value < 0)
        bits.unsigned(abs(value) - 1)


def _read_sparse(bits: BitReader, shape: tuple[int, ...], largest: int) -> Steps:
    values = np.zeros(shape, np.int32)
    count, place = bits.unsigned(1) + 1, -1
    order = _gap_order(values.size, count)
    for _ in range(count):
        place += bits.unsigned(order) + 1
        negative, size = bits.flag(), bits.unsigned() + 1
        if place >= values.size or size > largest:
            raise StreamError("a frame's corrections are out of range")
        values.flat[place] = -size if negative else size
    return values


def _cells(overlay: Overlay | None) -> Mask | np.bool_:
    return np.False_ if overlay is None else overlay.cells


def _write_overlay(bits: BitWriter, overlay: Overlay | None, last: Overlay | None) -> None:
    changed = np.zeros((1, 1), np.bool_) if overlay is last else np.asarray(_cells(overlay) ^ _cells(last))
    places = np.flatnonzero(corners_of(changed))
    bits.unsigned(len(places))
    for gap in np.diff(places, prepend=-1).tolist():
        bits.unsigned(gap - 1, _CORNER_ORDER)


def _read_overlay(bits: BitReader, last: Overlay | None, width: int, height: int) -> Overlay | None:
    count, place = bits.unsigned(), -1
    if not count:
        return last
    corners = np.zeros(Overlay.shape(width, height), np.bool_)
    for _ in range(count):
        place += bits.unsigned(_CORNER_ORDER) + 1
        if place >= corners.size:
            raise StreamError("a frame's overlay lies outside the picture")
        corners.flat[place] = True
    cells = enclosed_by(corners) ^ _cells(last)
    return Overlay(cells, width, height) if cells.any() else None


def write_recipe(bits: BitWriter, recipe: Recipe, last: Recipe) -> None:
    """`last` is the frame before's, or an empty one after a key. Bends and light, where given, are not all zero."""
    write_corners(bits, recipe.corners, last.corners)
    bits.flag(recipe.bends is not None)
    if recipe.bends is not None:
        _write_sparse(bits, np.moveaxis(recipe.bends, 2, 0))
    bits.flag(recipe.light is not None)
    if recipe.light is not None:
        bits.bits(recipe.light.scale, MAX_SHADE_SCALE.bit_length())
        _write_sparse(bits, recipe.light.steps)
    _write_overlay(bits, recipe.overlay, last.overlay)


def read_recipe(bits: BitReader, last: Recipe, width: int, height: int) -> Recipe:
    corners, bends, light = read_corners(bits, last.corners), None, None
    if bits.flag():
        rows, columns, axes = bends_shape(width, height)
        bends = np.moveaxis(_read_sparse(bits, (axes, rows, columns), MAX_BEND), 0, 2)
    if bits.flag():
        scale = bits.bits(MAX_SHADE_SCALE.bit_length())
        light = Light(_read_sparse(bits, (SHADE_TERMS**2 + 1,), MAX_SHADE), scale)
    return Recipe(corners, bends, light, _read_overlay(bits, last.overlay, width, height))
