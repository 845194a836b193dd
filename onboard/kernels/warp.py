"""The `warp` kernel: its job, and the numpy reference that defines its bytes.

A mesh gives the source position of every 16th output pixel, and positions in between are interpolated. One kernel
thus serves a homography, local corrections and lens distortion, and needs no divider.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.taps import FILTER

Samples = NDArray[np.int16]
Mesh = NDArray[np.int32]

POSITION_BITS = 8
MAX_POSITION = (1 << 22) - 1
PHASE_BITS = 6
TAPS = 8
TAP_BITS = 10
_STRIP_ROWS = 32


@dataclass(frozen=True)
class WarpPlane:
    """One plane of a job. A frame's job is a sequence of these.

    `mesh[j, i]` is the source (x, y), in 1/256 px and within ±MAX_POSITION, of output pixel (i, j) * 2**cell_bits.
    Its shape is `mesh_shape`. `cell_bits` is 4, or 3 for chroma. Beyond its edges the source repeats.
    """

    source: Samples
    mesh: Mesh
    width: int
    height: int
    cell_bits: int = 4

    def check(self) -> None:
        """Raises ValueError for a plane that the kernel does not define."""
        if self.mesh.shape != mesh_shape(self.width, self.height, self.cell_bits) or not self.source.size:
            raise ValueError("the mesh does not fit the output, or the source is empty")
        if self.cell_bits not in (3, 4) or self.mesh.min() < -MAX_POSITION or self.mesh.max() > MAX_POSITION:
            raise ValueError("the mesh or its cell size is out of range")


def mesh_shape(width: int, height: int, cell_bits: int = 4) -> tuple[int, int, int]:
    return (height - 1 >> cell_bits) + 2, (width - 1 >> cell_bits) + 2, 2


def _positions(plane: WarpPlane, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """The source position of each pixel of these rows, in 1/64 px."""
    cell = 1 << plane.cell_bits
    mesh = plane.mesh.astype(np.int64)
    j, down = np.divmod(rows, cell)
    i, across = np.divmod(np.arange(plane.width), cell)
    by_row = mesh[j] * (cell - down)[:, None, None] + mesh[j + 1] * down[:, None, None]
    exact = by_row[:, i] * (cell - across)[:, None] + by_row[:, i + 1] * across[:, None]
    shift = 2 * plane.cell_bits + POSITION_BITS - PHASE_BITS
    return np.asarray(exact + (1 << shift - 1) >> shift, np.int64)


def _rounded(total: NDArray[np.int32]) -> Samples:
    return np.asarray(np.clip(total + (1 << TAP_BITS - 1) >> TAP_BITS, -32768, 32767), np.int16)


def warp_rows(plane: WarpPlane, rows: NDArray[np.int64]) -> Samples:
    """These rows of a plane's output."""
    plane.check()
    height, width = plane.source.shape
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(plane.source, TAPS, mode="edge"), (TAPS, TAPS))
    taps = FILTER.astype(np.int32)
    out = np.empty((len(rows), plane.width), np.int16)
    for top in range(0, len(rows), _STRIP_ROWS):
        positions = _positions(plane, rows[top : top + _STRIP_ROWS])
        whole, phase = np.divmod(positions, 1 << PHASE_BITS)
        first = whole - (TAPS // 2 - 1) + TAPS
        patches = windows[np.clip(first[..., 1], 0, height + TAPS), np.clip(first[..., 0], 0, width + TAPS)]
        columns = _rounded(np.einsum("hwyx,hwy->hwx", patches, taps[phase[..., 1]]))
        out[top : top + _STRIP_ROWS] = _rounded(np.einsum("hwx,hwx->hw", columns, taps[phase[..., 0]]))
    return out


def warp(job: Sequence[WarpPlane]) -> list[Samples]:
    """Filters down the columns, rounds and saturates to 16 bits, then does the same along the row."""
    return [warp_rows(plane, np.arange(plane.height, dtype=np.int64)) for plane in job]
