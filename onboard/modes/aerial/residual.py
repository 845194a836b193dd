"""What a prediction leaves to code, block by block, as a quadratic in a small move of each block."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.planes import BLOCK, ERROR_STEPS, FRACTION_BITS, SLOPE_STEPS
from onboard.pose import Floats

_PIXELS = BLOCK * BLOCK
# A block that is coded costs half a bit a pixel for each doubling of its error: this is that curve's slope.
BITS_PER_SHARE = _PIXELS / 2 / np.log(2)
_UNSEEN_DETAIL = 1.3  # The slope filter misses the finest detail, so moves made by it alone overshoot.
_UNITS = np.array(
    [SLOPE_STEPS**2] * 3
    + [SLOPE_STEPS * ERROR_STEPS] * 2
    + [ERROR_STEPS**2, SLOPE_STEPS, SLOPE_STEPS, ERROR_STEPS, 1 << FRACTION_BITS],
    np.float64,
)


def price_of_a_bit(qp: float) -> float:
    """The squared error that H.264 and H.265 encoders will accept to save one bit."""
    return float(0.57 * 2 ** ((qp - 12) / 3))


class Residual:
    """Moving a block's source by (u, v) saves 2 (u pull_x + v pull_y) - (u² xx + 2 u v xy + v² yy) bits.

    Each block's mean error is kept apart, in `offset`, so that a change of light does not pass for motion. `worth`
    is the bits that a unit of squared error costs in a block; it is 0 where the prediction has no source.
    """

    def __init__(self, moments: NDArray[np.int32], price: float, covered: NDArray[np.bool_] | bool = True) -> None:
        xx, xy, yy, xe, ye, ee, x, y, e, level = np.ascontiguousarray(np.moveaxis(moments / _UNITS, 2, 0))
        self.offset, self.level = e / _PIXELS, level / _PIXELS
        self._slope_x, self._slope_y = x / _PIXELS, y / _PIXELS
        cost = price + np.maximum(ee - e * self.offset, 0) / BITS_PER_SHARE
        self.bits = float(BITS_PER_SHARE * np.log(cost / price).sum())
        self.worth = covered / cost
        firmness = self.worth * _UNSEEN_DETAIL
        self.xx = (xx - x * self._slope_x) * firmness
        self.xy = (xy - x * self._slope_y) * firmness
        self.yy = (yy - y * self._slope_y) * firmness
        self.pull_x = (xe - x * self.offset) * self.worth
        self.pull_y = (ye - y * self.offset) * self.worth

    def move(self, across: Floats, down: Floats) -> None:
        """Becomes what is left once each block's source has moved by so many pixels."""
        self.pull_x = self.pull_x - self.xx * across - self.xy * down
        self.pull_y = self.pull_y - self.xy * across - self.yy * down
        self.offset = self.offset - self._slope_x * across - self._slope_y * down


def block_centres(rows: int, columns: int) -> Floats:
    corners = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) * BLOCK
    return np.asarray(corners + (BLOCK - 1) / 2, np.float64)
