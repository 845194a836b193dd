"""The `match` kernel: its job, and the numpy reference that defines its results."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane

Blocks = NDArray[np.int32]
Matches = NDArray[np.int32]

BLOCK = 16
MAX_RADIUS = 32
MAX_COORDINATE = (1 << 15) - 1


@dataclass(frozen=True)
class MatchJob:
    """Blocks of 16x16 pixels to find in a reference, which may be of another size.

    Each row of `blocks` is x, y, rx, ry, within ±MAX_COORDINATE: the block's top left pixel in `current`, and where in
    `reference` that pixel is expected. Every offset within `radius` either way is tried. Both planes repeat beyond
    their edges.
    """

    current: Plane
    reference: Plane
    blocks: Blocks
    radius: int

    def __post_init__(self) -> None:
        if not 0 <= self.radius <= MAX_RADIUS:
            raise ValueError(f"a search radius is 0 to {MAX_RADIUS}")
        if self.blocks.shape[1:] != (4,) or np.abs(self.blocks, dtype=np.int64).max(initial=0) > MAX_COORDINATE:
            raise ValueError(f"a block is four coordinates within ±{MAX_COORDINATE}")
        if any(plane.ndim != 2 or not plane.size for plane in (self.current, self.reference)):
            raise ValueError("a plane has rows and columns")


def _window(plane: Plane, x: int, y: int, side: int) -> NDArray[np.int16]:
    rows = np.clip(np.arange(y, y + side), 0, plane.shape[0] - 1)
    columns = np.clip(np.arange(x, x + side), 0, plane.shape[1] - 1)
    return plane[rows[:, None], columns].astype(np.int16)


def match(job: MatchJob) -> Matches:
    """A row of dx, dy, sum of absolute differences for each block: the offset from (rx, ry) with the least sum.

    A tie goes to the least |dx| + |dy|, then to the least dy, then to the least dx.
    """
    dy, dx = np.mgrid[-job.radius : job.radius + 1, -job.radius : job.radius + 1].reshape(2, -1)
    distance = np.abs(dx) + np.abs(dy)
    found = np.empty((len(job.blocks), 3), np.int32)
    for index, (x, y, rx, ry) in enumerate(job.blocks.tolist()):
        area = _window(job.reference, rx - job.radius, ry - job.radius, BLOCK + 2 * job.radius)
        candidates = np.lib.stride_tricks.sliding_window_view(area, (BLOCK, BLOCK))
        sums = np.abs(candidates - _window(job.current, x, y, BLOCK)).sum(axis=(2, 3)).ravel()
        best = np.argmin(sums * (2 * MAX_RADIUS + 1) + distance)
        found[index] = dx[best], dy[best], sums[best]
    return found
