"""Cuts square patches out of a picture, either as they lie or through a homography."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.kernels.warp import POSITION_BITS, TAPS, WarpPlane
from onboard.motion.geometry import project
from onboard.motion.pyramid import Origins
from onboard.pose import Floats

Patches = NDArray[np.float32]

_CELL_BITS = 3
_FRACTION_BITS = 4  # Of a grey level, kept through the warp.


def cut(plane: Plane, origins: Origins, side: int) -> Plane:
    """The patches with these top left corners, which must lie within the plane."""
    height, width = plane.shape
    windows = np.lib.stride_tricks.as_strided(
        plane, (height - side + 1, width - side + 1, side, side), plane.strides * 2
    )
    return windows[origins[:, 1], origins[:, 0]]


def cut_warped(kernels: Kernels, plane: Plane, matrix: Floats, origins: Origins, side: int) -> Patches:
    """What the plane shows where the homography takes each patch. `side` is a multiple of 8.

    It uses the filter that predictions use, in one small job: the source of each patch is stacked in a column, and so
    is the output, with one wasted row of cells between patches because a mesh cannot jump.
    """
    count, cell = len(origins), 1 << _CELL_BITS
    along = np.arange(0, side + 1, cell, dtype=np.float64)
    grid = np.empty((len(along), len(along), 2))
    grid[..., 0], grid[..., 1] = along, along[:, None]
    nodes = project(matrix, (origins[:, None, None] + grid))
    ends = nodes[:, 0, 0], nodes[:, 0, -1], nodes[:, -1, 0], nodes[:, -1, -1]
    low, high = np.minimum.reduce(ends), np.maximum.reduce(ends)
    span = min(int((high - low).max()) + TAPS + 1, *plane.shape)
    starts = np.clip(low.astype(np.intp) - (TAPS // 2 - 1), 0, (plane.shape[1] - span, plane.shape[0] - span))
    source = np.left_shift(cut(plane, starts, span), _FRACTION_BITS, dtype=np.int16).reshape(-1, span)
    starts[:, 1] -= span * np.arange(count)
    mesh = np.rint((nodes - starts[:, None, None]) * (1 << POSITION_BITS)).astype(np.int32).reshape(-1, len(along), 2)
    job = WarpPlane(source, np.concatenate([mesh, mesh[-1:]]), side, count * (side + cell), _CELL_BITS)
    warped = kernels.warp([job])[0].reshape(count, side + cell, side)[:, :side]
    return np.asarray(np.multiply(warped, 0.5**_FRACTION_BITS, dtype=np.float32))


def centred(patches: NDArray[np.uint8] | Patches) -> Patches:
    """Each patch as a row, less its mean, so that a change of exposure does not count."""
    rows = patches.reshape(len(patches), -1).astype(np.float32)
    rows -= (rows @ np.full(rows.shape[1], 1 / rows.shape[1], np.float32))[:, None]
    return rows
