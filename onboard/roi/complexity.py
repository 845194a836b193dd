"""How hard each block of a frame will be to code, measured before it is coded."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane

Blocks = NDArray[np.float32]

_FLOOR = 0.3  # grey levels: even a flat block costs something
_SMALL_BLOCK = 8  # Frames are compared at half size.
_CUT_SHARE = 0.75  # A frame is a cut when prediction removes less than a quarter of its detail.


class Complexity(NamedTuple):
    """Grey levels in each block: `detail` to code with no reference, and `change` left after prediction."""

    detail: Blocks
    change: Blocks
    unpredictable: bool


def _block_means(plane: cv2.typing.MatLike, shape: tuple[int, int]) -> Blocks:
    return np.asarray(cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_AREA), np.float32) / 4 + _FLOOR


def _difference(first: Plane, second: cv2.typing.MatLike, shape: tuple[int, int]) -> Blocks:
    return _block_means(cv2.multiply(cv2.absdiff(first, second), (4.0,)), shape)


class ComplexityMeter:
    """Compares each frame with its prediction, or failing that with the last frame, shifted to fit."""

    def __init__(self) -> None:
        self._last: Plane | None = None

    def measure(self, luma: Plane, prediction: Plane | None, shape: tuple[int, int]) -> Complexity:
        small = _halved(luma, shape)
        detail = _difference(small, cv2.blur(small, (5, 5)), shape)
        reference: Plane | None = None
        if prediction is not None:
            reference = _halved(prediction[: luma.shape[0], : luma.shape[1]], shape)
        elif self._last is not None and self._last.shape == small.shape:
            reference = _aligned(self._last, small)
        self._last = small
        change = detail if reference is None else np.minimum(detail, _difference(small, reference, shape))
        return Complexity(detail, change, bool(change.sum() > _CUT_SHARE * detail.sum()))


def _halved(luma: Plane, shape: tuple[int, int]) -> Plane:
    size = shape[1] * _SMALL_BLOCK, shape[0] * _SMALL_BLOCK
    return np.asarray(cv2.resize(luma, size, interpolation=cv2.INTER_LINEAR), np.uint8)


def _aligned(last: Plane, current: Plane) -> Plane:
    height, width = current.shape
    before, after = (
        cv2.resize(p, (128, 64), interpolation=cv2.INTER_LINEAR).astype(np.float32) for p in (last, current)
    )
    (dx, dy), _ = cv2.phaseCorrelate(before, after)
    shift = np.array([[1, 0, dx * width / 128], [0, 1, dy * height / 64]])
    return np.asarray(cv2.warpAffine(last, shift, (width, height), borderMode=cv2.BORDER_REPLICATE), np.uint8)
