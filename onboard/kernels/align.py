"""The `align` kernel: its job, and the numpy reference that defines its results.

It warps blocks of the reference as a prediction would, and gives the sums from which a sub-pixel shift follows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Plane
from onboard.kernels.match import BLOCK, MAX_COORDINATE
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh, WarpPlane, warp_rows

Moments = NDArray[np.int64]

FRACTION_BITS = 3
SLOPE_GAIN = 12
MAX_SPREAD = 96 << POSITION_BITS


@dataclass(frozen=True)
class AlignJob:
    """Blocks of 16x16 pixels, whose top left x, y in `current` are the rows of `origins`.

    `cells[n]` is a 2x2 warp mesh that places block n in `reference`. Its nodes lie within MAX_SPREAD of each other on
    each axis. Both planes repeat beyond their edges.
    """

    current: Plane
    reference: Plane
    origins: NDArray[np.int32]
    cells: Mesh

    def __post_init__(self) -> None:
        if self.origins.shape[1:] != (2,) or self.cells.shape != (len(self.origins), 2, 2, 2):
            raise ValueError("a block has an origin and four nodes")
        if any(plane.ndim != 2 or not plane.size for plane in (self.current, self.reference)):
            raise ValueError("a plane has rows and columns")


def _in_range(job: AlignJob) -> bool:
    origins, cells = job.origins.astype(np.int64), job.cells.astype(np.int64)
    extents = np.abs(origins).max(), np.abs(cells).max(), np.ptp(cells, axis=(1, 2)).max()
    return bool(np.less_equal(extents, (MAX_COORDINATE, MAX_POSITION, MAX_SPREAD)).all())


def align(job: AlignJob) -> Moments:
    """For each block, a 5x5 table of the sums over its pixels of each product of two of these five layers.

    0, 1: the block's slopes across and down, by the taps 1, -8, 0, 8, -1. 2: the block. 3: the warped reference.
    4: ones. Layers 2 and 3 are measured from mid-grey, in 1/8 of a level.
    """
    count = len(job.origins)
    if not count:
        return np.empty((0, 5, 5), np.int64)
    if not _in_range(job):
        raise ValueError("a block or its cell is out of range")
    reach = np.arange(-2, BLOCK + 2)
    columns, rows = (np.clip(job.origins[:, axis, None] + reach, 0, job.current.shape[1 - axis] - 1) for axis in (0, 1))
    wide = job.current[rows[:, :, None], columns[:, None]].astype(np.int64)
    across, down = (
        each[:, 2:-2, :-4] - each[:, 2:-2, 4:] + 8 * (each[:, 2:-2, 3:-1] - each[:, 2:-2, 1:-3])
        for each in (wide, wide.swapaxes(1, 2))
    )
    source = job.reference.astype(np.int16) - NEUTRAL << FRACTION_BITS
    # Stacked, the cells make one mesh, in which every other row of cells joins two blocks and is left out.
    stacked = WarpPlane(source, job.cells.reshape(-1, 2, 2), BLOCK, (2 * count - 1) * BLOCK)
    warped = warp_rows(stacked, (np.arange(count)[:, None] * 2 * BLOCK + np.arange(BLOCK)).ravel())
    block = wide[:, 2:-2, 2:-2] - NEUTRAL << FRACTION_BITS
    layers = np.stack([across, down.swapaxes(1, 2), block, warped.reshape(block.shape), np.ones_like(block)], axis=1)
    return np.asarray(np.einsum("niyx,njyx->nij", layers, layers), np.int64)
