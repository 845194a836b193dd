"""How a recipe is written, as specified in docs/formats.md."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from onboard.errors import StreamError
from onboard.kernels.warp import mesh_shape
from onboard.maps.raster import Mask
from onboard.modes.aerial.overlay import Overlay, corners_of, enclosed_by
from onboard.modes.aerial.recipe import (
    LIGHT_STEPS,
    MAX_BEND,
    MAX_SHADE,
    MAX_SHADE_SCALE,
    MAX_SWAY,
    Light,
    Recipe,
    Steps,
    bends_shape,
)
from onboard.motion.mesh import read_corners, write_corners
from onboard.stream.bits import BitReader, BitWriter

_CORNER_ORDER = 1
_MAX_SWAY_ORDER = 3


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


def _write_sway(bits: BitWriter, sway: Steps) -> None:
    for changes in np.diff(sway, axis=0, prepend=0).T:
        order = min(round(float(np.abs(changes).mean())).bit_length(), _MAX_SWAY_ORDER)
        bits.bits(order, _MAX_SWAY_ORDER.bit_length())
        for change in changes.tolist():
            bits.signed(change, order)


def _read_sway(bits: BitReader, rows: int) -> Steps:
    axes = []
    for _ in range(2):
        order = bits.bits(_MAX_SWAY_ORDER.bit_length())
        axes.append(list(accumulate(bits.signed(order) for _ in range(rows))))
    if max(abs(steps) for axis in axes for steps in axis) > MAX_SWAY:
        raise StreamError("a frame's corrections are out of range")
    return np.array(axes, np.int32).T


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
    bits.flag(recipe.sway is not None)
    if recipe.sway is not None:
        _write_sway(bits, recipe.sway)


def read_recipe(bits: BitReader, last: Recipe, width: int, height: int) -> Recipe:
    corners, bends, light = read_corners(bits, last.corners), None, None
    if bits.flag():
        rows, columns, axes = bends_shape(width, height)
        bends = np.moveaxis(_read_sparse(bits, (axes, rows, columns), MAX_BEND), 0, 2)
    if bits.flag():
        scale = bits.bits(MAX_SHADE_SCALE.bit_length())
        light = Light(_read_sparse(bits, (LIGHT_STEPS,), MAX_SHADE), scale)
    overlay = _read_overlay(bits, last.overlay, width, height)
    sway = _read_sway(bits, mesh_shape(width, height)[0]) if bits.flag() else None
    return Recipe(corners, bends, light, overlay, sway)
