"""Warps remembered ground into a frame's geometry, in integers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from onboard.kernels import Kernels
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh, Samples
from onboard.maps.blend import BEND_STEP, Layer
from onboard.maps.fields import UNIT_BITS, Integers, enlarged, polynomial
from onboard.maps.geometry import Size
from onboard.maps.raster import CELL, Mask, Raster
from onboard.motion.mesh import luma_mesh, picture_job

NODE = 16
_BEND_SHIFT = UNIT_BITS - POSITION_BITS + round(1 / BEND_STEP).bit_length() - 1
_DISTANCE_SHIFT = POSITION_BITS - 2
_FAR = 900  # Quarter pixels.


class Rendered(NamedTuple):
    """Planes of the padded size, and which of their cells show known ground."""

    planes: list[Samples]
    covered: Mask


def padded_size(size: Size) -> Size:
    return -(-size[0] // NODE) * NODE, -(-size[1] // NODE) * NODE


def layer_mesh(layer: Layer, size: Size) -> Mesh:
    mesh = luma_mesh(layer.corners, *size).astype(np.int64)
    for axis in (0, 1):
        mesh[..., axis] += polynomial(layer.bend[axis::2], size, mesh.shape, NODE) >> _BEND_SHIFT
    return np.asarray(np.clip(mesh, -MAX_POSITION, MAX_POSITION), np.int32)


def _cell_centres(mesh: Mesh) -> Integers:
    """Where the middle of each cell comes from. There are two cells between nodes, each way."""
    places = mesh.astype(np.int64)
    for _ in range(2):
        halves = np.stack([3 * places[:-1] + places[1:], places[:-1] + 3 * places[1:]], axis=1)
        places = halves.reshape(-1, *places.shape[1:]).swapaxes(0, 1)
    return np.asarray(places >> 4)


def render(kernels: Kernels, source: Raster, mesh: Mesh, size: Size) -> Rendered:
    x, y = np.moveaxis(_cell_centres(mesh) >> POSITION_BITS, -1, 0)
    within = (x >= 0) & (x < source.width) & (y >= 0) & (y < source.height)
    covered = within & source.known[y * within // CELL, x * within // CELL]
    return Rendered(kernels.warp(picture_job(source.planes, mesh, *padded_size(size))), covered)


def seen_before(mesh: Mesh, size: Size) -> Mask:
    """Which pixels of the padded picture a mesh takes from inside a picture of this size."""
    places = _cell_centres(mesh) >> _DISTANCE_SHIFT
    # The cells at the edge are enlarged flat, so a line is drawn on through one more each way.
    places = np.pad(places, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    inward = np.minimum(places + 3, 4 * np.array(size) - 1 - places)
    across, down = (enlarged(np.clip(inward[..., axis], -_FAR, _FAR), CELL)[CELL:-CELL, CELL:-CELL] for axis in (0, 1))
    return np.asarray((across | down) >= 0)
