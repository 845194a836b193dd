"""How hard each block of a frame will be to code, measured before it is coded."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK
from onboard.frame import Plane

Blocks = NDArray[np.float32]

_FLOOR = 0.3  # grey levels: even a flat block costs something
_SMALL_BLOCK = 8  # Frames are compared at half size.
_GAIN = 4.0  # Keeps two fractional bits in the blocks' means.
_SHIFT_SIZE = 128, 64
_CUT_SHARE = 0.8  # At a cut, prediction leaves at least this share of the detail,
_CUT_LIKENESS = 0.6  # and even thumbnails of the two correlate less than this, which parallax does not bring about.
_THUMBNAIL = 16, 12


class Complexity(NamedTuple):
    """Grey levels in each block: `detail` to code with no reference, and `change` left after prediction.

    `intra` says that the picture will get nothing from a reference, and `cut` that it shows a new scene.
    """

    detail: Blocks
    change: Blocks
    intra: bool
    cut: bool = False

    @property
    def pixels(self) -> int:
        return self.detail.size * QP_BLOCK**2

    @property
    def mean_detail(self) -> float:
        return float(self.detail.mean())

    @property
    def mean_change(self) -> float:
        return float(self.change.mean())

    def unpredicted(self) -> Complexity:
        return self._replace(change=self.detail, intra=True)


def _difference(first: Plane, second: cv2.typing.MatLike, shape: tuple[int, int]) -> Blocks:
    scaled = cv2.convertScaleAbs(cv2.absdiff(first, second), alpha=_GAIN)
    means = np.asarray(cv2.resize(scaled, shape[::-1], interpolation=cv2.INTER_AREA), np.float32)
    return np.asarray(means / _GAIN + _FLOOR, np.float32)


class ComplexityMeter:
    """Compares each frame with its prediction, or failing that with the last one that was kept, shifted to fit."""

    def __init__(self) -> None:
        self._kept: Plane | None = None
        self._measured: Plane | None = None

    def measure(self, luma: Plane, prediction: Plane | None, shape: tuple[int, int]) -> Complexity:
        self._measured = small = _halved(luma, shape)
        detail = _difference(small, cv2.blur(small, (5, 5)), shape)
        if prediction is not None:
            reference = _halved(prediction[: luma.shape[0], : luma.shape[1]], shape)
        elif self._kept is not None and self._kept.shape == small.shape:
            reference = _aligned(self._kept, small)
        else:
            return Complexity(detail, detail, intra=True)
        change = np.minimum(detail, _difference(small, reference, shape))
        cut = change.sum() > _CUT_SHARE * detail.sum() and _likeness(small, reference) < _CUT_LIKENESS
        return Complexity(detail, detail, intra=True, cut=True) if cut else Complexity(detail, change, intra=False)

    def keep(self) -> None:
        """Says that the frame last measured was sent."""
        self._kept = self._measured


def _halved(luma: Plane, shape: tuple[int, int]) -> Plane:
    size = shape[1] * _SMALL_BLOCK, shape[0] * _SMALL_BLOCK
    return np.asarray(cv2.resize(luma, size, interpolation=cv2.INTER_LINEAR), np.uint8)


def _likeness(first: Plane, second: Plane) -> float:
    """The correlation of two thumbnails; near 1 for two blank pictures."""
    a, b = (cv2.resize(each[::2, ::2], _THUMBNAIL, interpolation=cv2.INTER_AREA).ravel() for each in (first, second))
    (first_power, shared), (_, second_power) = np.cov(a, b) + 1
    return float(shared / np.sqrt(first_power * second_power))


def _aligned(last: Plane, current: Plane) -> Plane:
    height, width = current.shape
    before, after = (cv2.resize(each, _SHIFT_SIZE).astype(np.float32) for each in (last, current))
    (dx, dy), _ = cv2.phaseCorrelate(before, after)
    shift = np.array([[1, 0, dx * width / _SHIFT_SIZE[0]], [0, 1, dy * height / _SHIFT_SIZE[1]]])
    return np.asarray(cv2.warpAffine(last, shift, (width, height), borderMode=cv2.BORDER_REPLICATE), np.uint8)
