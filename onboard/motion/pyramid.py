"""A picture at the sizes that the search works at, and the choice of blocks worth looking for."""

from __future__ import annotations

import math
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Plane
from onboard.kernels.match import BLOCK
from onboard.motion.geometry import outline, rescaled, shared_area
from onboard.pose import Floats

Origins = NDArray[np.int32]
"""The top left x, y of some blocks."""

_COARSE_PIXELS = 100_000  # The most in the coarse picture, so that searching it costs the same at any size.
_MIN_COARSE_SIDE = 48
_DETAIL_SPAN = 9  # Coarse pixels. Whatever is smoother is taken for exposure, vignetting or thermal drift.
_MIN_TEXTURE = 1  # In 1/16 grey level between neighbours. Clear sky and burnt-out areas have less.
_MAP_STEP = 4  # Coarse pixels between the places that a block may take.
_MARGIN = 4  # Pixels that the kernels read round a block.


def centres(origins: Origins) -> Floats:
    return np.asarray(origins + (BLOCK - 1) / 2, np.float64)


class Pyramid:
    """Level n is the picture halved n times, made when it is first needed. Level `top` is the coarse picture."""

    def __init__(self, luma: Plane) -> None:
        self._levels = [luma]
        self.height, self.width = luma.shape
        self.top = 0
        while luma.size >> 2 * self.top > _COARSE_PIXELS and min(luma.shape) >> self.top >= 2 * _MIN_COARSE_SIDE:
            self.top += 1

    def level(self, number: int) -> Plane:
        while len(self._levels) <= number:
            width, height = self.width >> len(self._levels), self.height >> len(self._levels)
            even = self._levels[-1][: 2 * height, : 2 * width]
            self._levels.append(np.asarray(cv2.resize(even, (width, height), interpolation=cv2.INTER_AREA), np.uint8))
        return self._levels[number]

    @cached_property
    def detail(self) -> Plane:
        """The coarse picture without its local mean, about mid-grey."""
        coarse = self.level(self.top)
        return np.asarray(cv2.addWeighted(coarse, 2, cv2.blur(coarse, (_DETAIL_SPAN,) * 2), -2, NEUTRAL), np.uint8)

    @cached_property
    def _texture(self) -> Plane:
        """How well a block centred at each place could be located along both axes."""
        coarse, span = self.level(self.top), max(BLOCK >> self.top, _MAP_STEP)
        steps = cv2.min(cv2.absdiff(coarse[1:, 1:], coarse[1:, :-1]), cv2.absdiff(coarse[1:, 1:], coarse[:-1, 1:]))
        sums = cv2.boxFilter(steps, cv2.CV_16U, (span, span), normalize=False)[::_MAP_STEP, ::_MAP_STEP]
        return np.asarray(cv2.convertScaleAbs(sums, alpha=16 / span**2), np.uint8)

    def pick_blocks(self, matrix: Floats, level: int, count: int) -> Origins:
        """About `count` blocks of a level, spread evenly over what the reference shows, each the best of its area.

        `matrix` is the motion at full size.
        """
        texture, step, reach = self._texture, _MAP_STEP << self.top - level, BLOCK // 2 + _MARGIN
        inner = outline((self.width >> level) - 2 * reach, (self.height >> level) - 2 * reach) + reach
        shared = shared_area(rescaled(matrix, 0.5**level), inner) / step
        if len(shared) < 3:
            return np.empty((0, 2), np.int32)
        allowed = np.zeros_like(texture)
        inwards = np.where(shared < shared.mean(axis=0), np.ceil(shared), np.floor(shared))
        cv2.fillConvexPoly(allowed, inwards.astype(np.int32), (255,))
        left, top, columns, rows = cv2.boundingRect(allowed)
        side = max(round(math.sqrt(cv2.countNonZero(allowed) / count)), math.ceil(BLOCK / 2 / step))
        places = _peaks((texture & allowed)[top : top + rows, left : left + columns], side)
        return np.asarray((places + np.array([left, top])) * step + step // (2 * _MAP_STEP) - BLOCK // 2, np.int32)


def _peaks(texture: Plane, side: int) -> NDArray[np.intp]:
    """The x, y of the greatest texture in each square that has enough."""
    rows, columns = (math.ceil(length / side) for length in texture.shape)
    padded = np.zeros((rows * side, columns * side), np.uint8)
    padded[: texture.shape[0], : texture.shape[1]] = texture
    squares = padded.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows * columns, side * side)
    index = np.arange(rows * columns)
    best = squares.argmax(axis=1)
    places = np.stack([index % columns * side + best % side, index // columns * side + best // side], axis=1)
    return np.asarray(places[squares[index, best] >= _MIN_TEXTURE])
