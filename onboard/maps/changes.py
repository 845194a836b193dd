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
_LEAST_CHANGE = 14.0  # Levels.
_TIMES_USUAL = 3.0  # A change stands this far above the usual difference, in the picture and in the blocks round it.
_NEIGHBOURS = 5
_STEP_SHARE = 0.6  # The coarsest quantiser step that still carries a change, as a share of its size.
_CLEAR = 1.5  # The novelty from which a change must arrive. Below it, most are parallax or wind.
_LEFT_SHARE = 0.5  # A change has arrived when no more than this share of it is left.
_UNIT_BLOCKS = 4  # H.265 decides whether to skip up to 64x64 pixels at once, by their mean QP.
_INSISTENCE = 6  # QP.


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


def _differences(picture: Picture, other: Picture) -> Image:
    shape, blocks = qp_map_shape(picture.width, picture.height), (QP_BLOCK, QP_BLOCK // 2, QP_BLOCK // 2)
    planes = zip(picture, other, blocks, strict=True)
    peaks = [_peaks(own, its, shape, block) for own, its, block in planes if not np.array_equal(own, its)]
    return np.asarray(np.max([np.zeros(shape, np.float32), *peaks], axis=0))


def _over_units(qps: Image, where: Mask) -> Image:
    """For each block, the least of the QPs that are marked in its unit; infinite if none is."""
    least = np.where(where, qps, np.float32(np.inf))
    for axis, length in enumerate(qps.shape):
        units = np.minimum.reduceat(least, np.arange(0, length, _UNIT_BLOCKS), axis)
        least = units.take(np.arange(length) // _UNIT_BLOCKS, axis)
    return least


class Changes:
    """`novelty` has a number for each 16x16 block, which reaches 1 where the ground has changed.

    `within` limits the search to the blocks that touch some cells of 8x8.
    """

    def __init__(self, picture: Picture, prediction: Picture, within: Mask | None = None) -> None:
        self._picture = picture
        self._size = _differences(picture, prediction)
        usual = np.maximum(np.median(self._size), cv2.medianBlur(self._size, _NEIGHBOURS))
        self.novelty: Image = np.asarray(self._size / np.maximum(_TIMES_USUAL * usual, _LEAST_CHANGE), np.float32)
        if within is not None:
            self.novelty *= within.reshape(len(usual), 2, -1, 2).any(axis=(1, 3))
        self._needed = np.floor(4 + 6 * np.log2(np.maximum(self._size, 1) * _STEP_SHARE))

    def offsets(self, qp: int, planned: NDArray[np.int16] | None) -> NDArray[np.int16] | None:
        """The planned offsets from a frame's QP, lowered where a change would not otherwise reach the ground."""
        needed = np.where(self.novelty >= 1, self._needed, np.inf)
        needed = np.minimum(needed, _over_units(self._needed, self.novelty >= _CLEAR)) - qp
        offsets = np.zeros(needed.shape, np.int16) if planned is None else planned
        return np.minimum(needed, offsets).astype(np.int16) if (needed < offsets).any() else planned

    def insisted(self, decoded: Picture, qp_map: Plane) -> Plane | None:
        """A finer QP map to code the frame with again, or None if every clear change is in the decoded picture."""
        missed = self.novelty >= _CLEAR
        if missed.any():
            missed &= _differences(self._picture, decoded) > _LEFT_SHARE * self._size
        finer = _over_units(np.minimum(self._needed, qp_map) - _INSISTENCE, missed)
        return np.clip(finer, 0, qp_map).astype(np.uint8) if missed.any() else None
