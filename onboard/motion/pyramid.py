"""A picture at the sizes that the search works at, and the choice of blocks worth looking for."""

from __future__ import annotations

import math
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Plane
from onboard.kernels.match import BLOCK
from onboard.motion.geometry import outline, project, rescaled
from onboard.pose import Floats

Origins = NDArray[np.intp]
"""The top left x, y of some blocks."""

_COARSE_PIXELS = 100_000  # The most in the coarse picture, so that searching it costs the same at any size.
_MIN_COARSE_SIDE = 48
_DETAIL_SPAN = 9  # Coarse pixels. Whatever is smoother is taken for exposure, vignetting or thermal drift.
_MIN_TEXTURE = 2  # A mean step of 1/8 grey level between neighbours; sky and burnt-out areas have less.
_MAP_STEP = 2  # Coarse pixels between the places that a block may take.


class Pyramid:
    """`levels[n]` is the picture halved n times. The last level is the coarse picture."""

    def __init__(self, luma: Plane) -> None:
        self.levels = [luma]
        while luma.size > _COARSE_PIXELS and min(luma.shape) >= 2 * _MIN_COARSE_SIDE:
            height, width = (side // 2 for side in luma.shape)
            halved = cv2.resize(luma[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
            luma = np.asarray(halved, np.uint8)
            self.levels.append(luma)
        self.top = len(self.levels) - 1

    @cached_property
    def detail(self) -> Plane:
        """The coarse picture without its local mean, about mid-grey."""
        coarse = self.levels[-1]
        return np.asarray(cv2.addWeighted(coarse, 2, cv2.blur(coarse, (_DETAIL_SPAN,) * 2), -2, NEUTRAL), np.uint8)

    @cached_property
    def _texture(self) -> Plane:
        """How well a block centred at each place could be located, along the worse of the two axes."""
        detail = self.detail
        steps = cv2.absdiff(detail[1:, 1:], detail[1:, :-1]), cv2.absdiff(detail[1:, 1:], detail[:-1, 1:])
        span = max(BLOCK >> self.top, 4)
        sums = [cv2.boxFilter(step, cv2.CV_16U, (span, span), normalize=False) for step in steps]
        worse = np.minimum(*(each[::_MAP_STEP, ::_MAP_STEP] for each in sums))
        return np.asarray(cv2.convertScaleAbs(worse, alpha=8 / span**2), np.uint8)

    def pick_blocks(self, matrix: Floats, level: int, count: int, margin: int) -> Origins:
        """About `count` blocks of a level, spread evenly over what the reference shows, each the best of its area.

        `matrix` is the motion at full size. Blocks keep `margin` pixels from the edges of both pictures.
        """
        texture, step = self._texture, _MAP_STEP << self.top - level
        height, width = self.levels[level].shape
        reach = BLOCK // 2 + margin
        inner = outline(width - 2 * reach, height - 2 * reach) + reach
        allowed = _shared_area(rescaled(matrix, 0.5**level), inner, step, texture.shape)
        left, top, columns, rows = cv2.boundingRect(allowed)
        if not columns:
            return np.empty((0, 2), np.intp)
        side = max(math.ceil(math.sqrt(cv2.countNonZero(allowed) / count)), math.ceil(BLOCK / 2 / step))
        places = _peaks((texture & allowed)[top : top + rows, left : left + columns], side)
        origins = (places + np.array([left, top])) * step + step // 4 - BLOCK // 2
        return np.asarray(np.clip(origins, margin, (width - BLOCK - margin, height - BLOCK - margin)), np.intp)


def _shared_area(matrix: Floats, area: Floats, step: int, shape: tuple[int, ...]) -> Plane:
    """A mask, in steps of some pixels, of the part of a convex area that the motion keeps within that area."""
    mask = np.zeros(shape, np.uint8)
    size, shared = cv2.intersectConvexConvex(project(matrix, area).astype(np.float32), area.astype(np.float32))
    if size > 0:
        here = project(np.linalg.inv(matrix).astype(np.float64), shared.astype(np.float64))
        cv2.fillConvexPoly(mask, np.rint(here / step).astype(np.int32), (255,))
    return mask


def _peaks(texture: Plane, side: int) -> Origins:
    """The x, y of the greatest texture in each square that has enough."""
    rows, columns = (math.ceil(length / side) for length in texture.shape)
    padded = np.zeros((rows * side, columns * side), np.uint8)
    padded[: texture.shape[0], : texture.shape[1]] = texture
    squares = padded.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows * columns, -1)
    index = np.arange(rows * columns)
    best = squares.argmax(axis=1)
    places = np.stack([index % columns * side + best % side, index // columns * side + best // side], axis=1)
    return np.asarray(places[squares[index, best] >= _MIN_TEXTURE])
