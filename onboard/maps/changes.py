"""Finds where a frame truly differs from its prediction, so that the past never passes for the present.

At a low rate an encoder skips a small hot spot, and leaves in a vehicle that only the map still shows.
"""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK, qp_map_shape
from onboard.frame import Picture, Plane
from onboard.maps.detail import Image
from onboard.maps.raster import Mask

_SPOT = 4  # Differences are averaged over a square of this side, which keeps an object and cancels noise and edges.
LEAST_CHANGE = 14.0  # Levels.
_TIMES_USUAL = 3.0  # A change stands this far above the usual difference, in the picture and in the blocks round it.
_NEIGHBOURS = 5
_STEP_SHARE = 0.6  # The coarsest quantiser step that still carries a change, as a share of its size.


def _peaks(wanted: Plane, predicted: Plane, shape: tuple[int, int], block: int) -> Image:
    """The greatest mean difference of a small square in each block. Squares overlap by half."""
    difference = np.zeros((shape[0] * block, shape[1] * block), np.int16)
    difference[: wanted.shape[0], : wanted.shape[1]] = cv2.subtract(wanted, predicted, dtype=cv2.CV_16S)
    count = 2 * QP_BLOCK // _SPOT
    halves = cv2.resize(difference * np.int16(16), (shape[1] * count, shape[0] * count), interpolation=cv2.INTER_AREA)
    spots = np.abs(cv2.blur(halves, (2, 2)))
    return np.asarray(
        cv2.dilate(spots, np.ones((count + 1,) * 2, np.uint8))[count // 2 :: count, count // 2 :: count] / 16,
        np.float32,
    )


class Changes:
    """`novelty` has a number for each 16x16 block, which reaches 1 where the ground has changed.

    `within` limits the search to the blocks that touch some cells of 8x8.
    """

    def __init__(self, picture: Picture, prediction: Picture, within: Mask | None = None) -> None:
        shape = qp_map_shape(picture.width, picture.height)
        blocks = (QP_BLOCK, QP_BLOCK // 2, QP_BLOCK // 2)
        peaks = [
            _peaks(own, other, shape, block) for own, other, block in zip(picture, prediction, blocks, strict=True)
        ]
        self._size = np.max(peaks, axis=0)
        usual = np.maximum(np.median(self._size), cv2.medianBlur(self._size, _NEIGHBOURS))
        self.novelty: Image = self._size / np.maximum(_TIMES_USUAL * usual, LEAST_CHANGE).astype(np.float32)
        if within is not None:
            self.novelty *= within.reshape(shape[0], 2, shape[1], 2).any(axis=(1, 3))

    def offsets(self, qp: int, planned: NDArray[np.int16] | None) -> NDArray[np.int16] | None:
        """The planned offsets from a frame's QP, lowered where a change would not otherwise reach the ground."""
        needed = np.floor(4 + 6 * np.log2(np.maximum(self._size, 1) * _STEP_SHARE)) - qp
        offsets = np.zeros(needed.shape, np.int16) if planned is None else planned
        short = (self.novelty >= 1) & (needed < offsets)
        return np.where(short, needed, offsets).astype(np.int16) if short.any() else planned
