"""A picture's texture without its brightness or contrast, which is all that two flights agree on."""

from __future__ import annotations

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.maps.geometry import Size, local_scale, shrinking
from onboard.maps.raster import Mask
from onboard.pose import Floats

Image = NDArray[np.float32]

_FINE_PIXELS = 140_000  # Alignment gains little from a larger picture than this.
_COARSE_PIXELS = 32_000
_BAND, _NEIGHBOURHOOD = (9, 9), (17, 17)
_FLAT_SHARE = 0.3  # Texture below this share of the picture's mean power is mostly noise, and is not amplified.


def _level_for(size: Size, pixels: int) -> int:
    return max(0, math.ceil(math.log2(size[0] * size[1] / pixels) / 2))


class Detail:
    """Band-passed pictures of about unit power, one for each halving. Unknown ground is zero.

    `power` has the mean power that each had before it was evened out.
    """

    def __init__(self, luma: NDArray[Any], known: Mask | None = None) -> None:
        self.size = (int(luma.shape[1]), int(luma.shape[0]))
        self.fine = _level_for(self.size, _FINE_PIXELS)
        self.coarse = _level_for(self.size, _COARSE_PIXELS)
        self._known = None if known is None or known.all() else known
        self._shrunk = {0: luma}
        self.power: dict[int, float] = {}
        self._levels: dict[int, Image] = {}

    @property
    def finest(self) -> int:
        return min(self._shrunk)

    def brightness(self, level: int) -> Image:
        """The luma itself, halved `level` times."""
        for coarsest in range(max(self._shrunk), level):
            last = self._shrunk[coarsest]
            even = cv2.copyMakeBorder(last, 0, last.shape[0] % 2, 0, last.shape[1] % 2, cv2.BORDER_REPLICATE)
            self._shrunk[coarsest + 1] = cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        return np.asarray(self._shrunk[level], np.float32)

    def forget_below(self, level: int) -> None:
        """Frees the levels finer than this one."""
        self.brightness(max(level, 0))
        self._shrunk = {kept: luma for kept, luma in self._shrunk.items() if kept >= level}

    def level(self, level: int) -> Image:
        if level not in self._levels:
            luma = self.brightness(level)
            band = cv2.GaussianBlur(luma, (3, 3), 0) - cv2.blur(luma, _BAND)
            share = 1.0
            if self._known is not None:
                known = cv2.resize(self._known.astype(np.uint8), luma.shape[::-1], interpolation=cv2.INTER_NEAREST)
                band *= cv2.erode(known, np.ones(_BAND, np.uint8))
                share = max(float(self._known.mean()), 1e-3)
            power = cv2.blur(band * band, _NEIGHBOURHOOD)
            self.power[level] = cv2.mean(power)[0] / share
            floor = _FLAT_SHARE * self.power[level] + 1e-3
            self._levels[level] = np.asarray(band / np.sqrt(power + np.float32(floor)), np.float32)
        return self._levels[level]

    def level_under(self, size: Size, level: int, homography: Floats) -> int:
        """The level of this picture that is as sharp as `level` of another, which `homography` lays on it."""
        wanted = level + round(math.log2(max(abs(local_scale(homography, size)), 1e-9)))
        return max(min(wanted, min(self.size).bit_length() - 3), self.finest)


def from_level(level: int) -> Floats:
    return np.asarray(np.linalg.inv(shrinking(level)))
