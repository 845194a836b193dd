"""The CPU's integer passes over a prediction, whose samples keep four fractional bits: in numpy, and the same in C."""

from __future__ import annotations

import ctypes

import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.kernels.native import pointer
from onboard.kernels.warp import Samples

FRACTION_BITS = 4
WHITE = 255 << FRACTION_BITS
BLOCK = 16
SHADE_TERMS = 4
SHADE_BITS = 12
SLOPE_STEPS = 6  # What `moments` counts for one grey level a pixel.
ERROR_STEPS = 4  # The same for one grey level of error.
_MOMENTS = 10
_MARGIN = 2


def widened(plane: Plane) -> Samples:
    return np.left_shift(plane, FRACTION_BITS, dtype=np.int16)


class PlanePasses:
    """The reference. Every pass first clips the prediction to black and white."""

    def rounded(self, predicted: Samples) -> Plane:
        return (np.clip(predicted, 0, WHITE) + (1 << FRACTION_BITS - 1) >> FRACTION_BITS).astype(np.uint8)

    def absorb(self, predicted: Samples, decoded: Plane, doubt: int) -> Samples:
        """The prediction plus what the codec changed in it, less half of that change or `doubt` sixteenths at most."""
        change = decoded.astype(np.int16) - self.rounded(predicted)
        doubted = np.clip(change * 8, -doubt, doubt)
        return np.asarray(np.clip(predicted, 0, WHITE) + (change << FRACTION_BITS) - doubted, np.int16)

    def shade(self, predicted: Samples, rows: Samples, columns: Samples, gain: int) -> Samples:
        """Adds `rows @ columns` and `gain` times the distance from mid grey, both with SHADE_BITS more bits."""
        clipped = np.clip(predicted, 0, WHITE).astype(np.int32)
        added = rows.astype(np.int32) @ columns.astype(np.int32) + (clipped - 2048) * gain
        return np.asarray(clipped + (added + (1 << SHADE_BITS - 1) >> SHADE_BITS), np.int16)

    def moments(self, current: Plane, predicted: Samples) -> NDArray[np.int32]:
        """For each whole block, the sums of xx, xy, yy, xe, ye, ee, x, y, e and the prediction itself.

        x and y are the prediction's slopes, and e is how far the current plane lies above it.
        """
        rows, columns = current.shape[0] // BLOCK, current.shape[1] // BLOCK
        padded = _padded(predicted).astype(np.int32)

        def moved(across: int, down: int) -> NDArray[np.int32]:
            return padded[_MARGIN + down :, _MARGIN + across :][: rows * BLOCK, : columns * BLOCK]

        x, y = (
            moved(i, j) - moved(-i, -j) - (moved(2 * i, 2 * j) - moved(-2 * i, -2 * j) >> 3) >> 2
            for i, j in ((1, 0), (0, 1))
        )
        e = widened(current)[: rows * BLOCK, : columns * BLOCK] - moved(0, 0) + 2 >> 2
        terms = (x * x, x * y, y * y, x * e, y * e, e * e, x, y, e, moved(0, 0))
        sums = [term.reshape(rows, BLOCK, columns, BLOCK).sum(axis=(1, 3), dtype=np.int32) for term in terms]
        return np.stack(sums, axis=-1)


def _padded(predicted: Samples) -> Samples:
    padded = np.empty(tuple(side + 2 * _MARGIN for side in predicted.shape), np.int16)
    np.clip(predicted, np.int16(0), np.int16(WHITE), out=padded[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN])
    padded[:_MARGIN], padded[-_MARGIN:] = padded[_MARGIN], padded[-_MARGIN - 1]
    padded[:, :_MARGIN], padded[:, -_MARGIN:] = padded[:, _MARGIN, None], padded[:, -_MARGIN - 1, None]
    return padded


def _dense(plane: Samples | Plane, dtype: type[np.generic], shape: tuple[int, ...]) -> ctypes.c_void_p:
    if plane.shape != shape:
        raise ValueError("the planes of a pass do not fit each other")
    return pointer(np.ascontiguousarray(plane, dtype))


class NativePlanePasses(PlanePasses):
    def __init__(self, built: ctypes.CDLL) -> None:
        self._library = built

    def rounded(self, predicted: Samples) -> Plane:
        out = np.empty(predicted.shape, np.uint8)
        self._library.overfly_rounded(_dense(predicted, np.int16, out.shape), out.size, pointer(out))
        return out

    def absorb(self, predicted: Samples, decoded: Plane, doubt: int) -> Samples:
        out = np.empty(predicted.shape, np.int16)
        planes = _dense(predicted, np.int16, out.shape), _dense(decoded, np.uint8, out.shape)
        self._library.overfly_absorb(*planes, out.size, int(doubt), pointer(out))
        return out

    def shade(self, predicted: Samples, rows: Samples, columns: Samples, gain: int) -> Samples:
        out = np.empty(predicted.shape, np.int16)
        height, width = predicted.shape
        factors = _dense(rows, np.int16, (height, SHADE_TERMS)), _dense(columns, np.int16, (SHADE_TERMS, width))
        plane = _dense(predicted, np.int16, out.shape)
        self._library.overfly_shade(plane, width, height, *factors, int(gain), pointer(out))
        return out

    def moments(self, current: Plane, predicted: Samples) -> NDArray[np.int32]:
        height, width = predicted.shape
        out = np.empty((height // BLOCK, width // BLOCK, _MOMENTS), np.int32)
        wanted = _dense(current, np.uint8, predicted.shape)
        self._library.overfly_moments(wanted, width, height, pointer(_padded(predicted)), pointer(out))
        return out
