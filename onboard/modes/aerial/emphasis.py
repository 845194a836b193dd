"""Spends bits where they will last: on key frames, on ground that stays in view, and on every fourth frame."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import qp_map_shape
from onboard.motion.geometry import plausible
from onboard.pose import Floats

# The share of a block's quality that the next frame inherits, and the QP that a doubling of its heirs is worth.
_INHERITED, _QP_PER_DOUBLING = 0.8, 2.0
_KEY_INHERITED, _KEY_QP_PER_DOUBLING = 0.92, 1.9
_UNKNOWN_LIFE = 9  # Frames, assumed where no motion has been seen yet.
_PATTERN = (-2, 1, 0, 1)
_HORIZON = 24
_GRID = 9  # Points a side at which a life is worked out. The blocks between are interpolated.


class Emphasis(NamedTuple):
    """What to add to the QP of the whole frame, and of each block."""

    frame: int
    blocks: NDArray[np.int16] | None = None


def _lives(motion: Floats, width: int, height: int) -> Floats:
    """For how many more frames each point of the grid stays in view, if the camera goes on as it is."""
    onward, steps = np.linalg.inv(motion), [np.eye(3)]
    for _ in range(_HORIZON):
        steps.append(onward @ steps[-1])
    x, y = np.meshgrid(*((np.arange(_GRID) + 0.5) * side / _GRID for side in (width, height)))
    x, y, depth = np.moveaxis(np.array(steps[1:]) @ np.stack([x.ravel(), y.ravel(), np.ones(x.size)]), 1, 0)
    inside = (x > 0) & (y > 0) & (x < width * depth) & (y < height * depth)
    return np.asarray(np.cumprod(inside, axis=0).sum(axis=0).reshape(_GRID, _GRID), np.float64)


def _heirs(lives: Floats, inherited: float) -> Floats:
    """How many frames' worth of quality a block gives, its own included."""
    return np.asarray((1 - inherited ** (lives + 1)) / (1 - inherited))


def emphasis(motion: Floats | None, width: int, height: int, since_fresh: int, to_key: int) -> Emphasis:
    """`since_fresh` counts frames from the last that had no prediction, and `to_key` those left before the next key."""
    known = motion is not None and plausible(motion, width, height)
    lives = (
        _lives(motion, width, height) if motion is not None and known else np.full((1, 1), _UNKNOWN_LIFE, np.float64)
    )
    lives = np.minimum(lives, to_key)
    if since_fresh == 0:
        offsets = -_KEY_QP_PER_DOUBLING * np.log2(_heirs(lives, _KEY_INHERITED))
    else:
        share = _heirs(lives, _INHERITED) * (1 - _INHERITED)
        offsets = _PATTERN[since_fresh % len(_PATTERN)] * share.mean() ** 2 - _QP_PER_DOUBLING * np.log2(share) + 1
    rows, columns = qp_map_shape(width, height)
    blocks = np.rint(cv2.resize(offsets, (columns, rows), interpolation=cv2.INTER_LINEAR)).astype(np.int16)
    usual = int(np.median(blocks))
    return Emphasis(usual, blocks - np.int16(usual) if blocks.min() != blocks.max() else None)
