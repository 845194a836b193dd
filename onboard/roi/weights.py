"""From regions and a pixel weight to a QP for each block, after Li, Wang and Zhang."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK
from onboard.coding import MAX_QP
from onboard.frame import Box, Plane
from onboard.pose import Floats

Offsets = NDArray[np.int16]

QP_PER_LOG_LAMBDA = 4.2005
BETA = -1.367  # lambda = alpha * bpp ** BETA
_UNIT_STEPS = (2, 2), (4, 4)  # A coding unit's side in blocks, and how far its QPs may lie above its finest.


def _overlaps(starts: Floats, lengths: Floats, blocks: int) -> Floats:
    """For each span, the share of each block in a row or column that lies inside it."""
    edges = np.arange(blocks + 1) * float(QP_BLOCK)
    return np.asarray(np.diff(np.clip(edges, starts[:, None], (starts + lengths)[:, None])) / QP_BLOCK)


def roi_offsets(regions: Sequence[Box], scale: tuple[float, float], shape: tuple[int, int], weight: float) -> Offsets:
    """QP offsets that give each block bits in proportion to the mean weight of its pixels.

    `scale` takes the regions' pixels to the coded picture's. The offsets are even, because x264 will not code a
    step of one between neighbours.
    """
    x, y, w, h = (np.reshape(regions, (-1, 4)) * np.tile(scale, 2)).T
    covered = _overlaps(y, h, shape[0]).T @ _overlaps(x, w, shape[1])
    offsets = QP_PER_LOG_LAMBDA * BETA * np.log1p(np.minimum(covered, 1) * (weight - 1))
    return (2 * np.rint(offsets / 2)).astype(np.int16)


def with_shoulders(offsets: Offsets) -> Offsets:
    """For H.265: brings the blocks that share a coding unit with a region near to its QP.

    x265 decides whether to split a unit by that unit's mean QP. Without this it skips a small region along with
    what is round it, and a weight over about 5 buys nothing more.
    """
    rows, columns = (np.arange(side) for side in offsets.shape)
    for side, most in _UNIT_STEPS:
        finest = np.minimum.reduceat(np.minimum.reduceat(offsets, rows[::side], axis=0), columns[::side], axis=1)
        offsets = np.minimum(offsets, finest[np.ix_(rows // side, columns // side)] + np.int16(most))
    return offsets


def qp_map(qp: float, offsets: Offsets | None, shape: tuple[int, int]) -> Plane:
    """`qp` plus the offsets. Blocks past either limit stop at it, or one short where that avoids a step of one.

    A fractional QP gives the upper part of the picture the even QP below it, and the rest the even QP above.
    """
    wanted = np.full(shape, 2 * math.ceil(qp / 2) if qp % 1 else qp, np.int16)
    if qp % 1:
        wanted.ravel()[: round((wanted[0, 0] - qp) / 2 * wanted.size)] -= 2
    if offsets is not None:
        wanted += offsets
    low = int(bool((wanted == 1).any()))
    high = MAX_QP - int(bool((wanted == MAX_QP - 1).any()))
    return np.where(wanted < 0, low, np.where(wanted > MAX_QP, high, wanted)).astype(np.uint8)
