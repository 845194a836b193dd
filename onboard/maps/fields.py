"""Smooth fields over a picture, in integers, so that both ends of a link get the same bytes."""

from __future__ import annotations

import functools

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.kernels.warp import Samples
from onboard.maps.blend import DEGREE
from onboard.maps.geometry import Size, terms
from onboard.maps.raster import Mask
from onboard.maps.vectors import Vector

Integers = NDArray[np.int64]

UNIT_BITS = 14
_MAX_STEP = 2047  # Between neighbouring cells, so that interpolating fits 16 bits.
_SPREADS = ((33, 3), (9, 9), (3, 3))  # Pairs of box filters, in cells, from the widest.
_WIDER_SAY = 48  # Where the cells that are known make up less than one part in this, the wider filter takes over.


@functools.lru_cache(maxsize=16)
def _legendre(side: int, count: int, step: int) -> Integers:
    """The polynomials that span a side, at `count` places that are `step` pixels apart."""
    at = ((2 * step * np.arange(count, dtype=np.int64) + 1 - side) << UNIT_BITS) // side
    rows = [np.full(count, 1 << UNIT_BITS, np.int64), at]
    for n in range(1, DEGREE):
        rows.append(((2 * n + 1) * (at * rows[n] >> UNIT_BITS) - n * rows[n - 1]) // (n + 1))
    return np.array(rows)


def polynomial(values: Vector, size: Size, shape: tuple[int, ...], step: int) -> Integers:
    """A polynomial at every `step`th pixel, with UNIT_BITS more bits."""
    table = np.zeros((DEGREE + 1, DEGREE + 1), np.int64)
    across, down = zip(*terms(DEGREE), strict=True)
    table[down, across] = values
    x, y = (_legendre(side, count, step) for side, count in zip(size, shape[1::-1], strict=True))
    return np.asarray(y.T @ (table @ x) >> UNIT_BITS)


def cell_means(plane: NDArray[np.integer], cell: int) -> NDArray[np.int32]:
    """The mean of every other row of each cell."""
    rows = plane[::2].reshape(-1, cell // 2, plane.shape[1]).sum(axis=1, dtype=np.int32)
    return np.asarray(sum(rows[:, start::cell] for start in range(cell)) // (cell * cell // 2), np.int32)


def cell_peaks(plane: Samples, cell: int) -> Samples:
    rows = np.abs(plane).reshape(-1, cell, plane.shape[1]).max(axis=1)
    return np.asarray(functools.reduce(np.maximum, (rows[:, start::cell] for start in range(cell))))


def _stretched(values: Samples, cell: int) -> Samples:
    """Straight lines down the columns, between values at the centres of cells."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    steps = np.clip(padded[1:] - padded[:-1], -_MAX_STEP, _MAX_STEP)
    lines = steps[:, None] * np.arange(1, 2 * cell, 2, dtype=np.int16)[:, None]
    lines += np.int16(cell)
    lines >>= cell.bit_length()
    lines += padded[:-1, None]
    return np.asarray(lines.reshape(-1, values.shape[1])[cell // 2 : -cell // 2])


def enlarged(values: NDArray[np.integer], cell: int) -> Samples:
    """A value for each pixel, from one for each cell of 4 or 8 pixels."""
    across = _stretched(np.clip(values.T, -16_000, 16_000).astype(np.int16, order="C"), cell)
    return _stretched(np.ascontiguousarray(across.T), cell)


def spread(values: NDArray[np.int32], known: Mask) -> Integers:
    """A smooth field through the known cells' values, which goes on into the others. Some cell must be known."""
    both = np.dstack([np.clip(values, -1 << 17, 1 << 17) * known, known]).astype(np.int32)
    field = np.asarray(both[..., 0].sum(dtype=np.int64) // known.sum())
    for first, second in _SPREADS:
        sums = both
        for side in (first, second):  # Whole sums, so exact in any version of OpenCV.
            sums = np.asarray(cv2.boxFilter(sums, -1, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT))
        say = (first * second) ** 2 // _WIDER_SAY
        field = (sums[..., 0] + say * field) // (sums[..., 1] + say)
    return field


def blurred(plane: Samples) -> Samples:
    """By 1 2 1 each way. The samples must be within 13 bits and a sign."""
    padded = np.asarray(cv2.copyMakeBorder(plane, 1, 1, 1, 1, cv2.BORDER_REPLICATE), np.int16)
    pairs = padded[1:] + padded[:-1]
    down = pairs[1:] + pairs[:-1]
    down += 2
    down >>= 2
    pairs = down[:, 1:] + down[:, :-1]
    across = pairs[:, 1:] + pairs[:, :-1]
    across += 1  # With the half above, this rounds without a bias.
    across >>= 2
    return across


def weighed(plane: Samples, weights: Samples, cell: int) -> Samples:
    """Each pixel times its cell's weight."""
    rows = plane.reshape(len(weights), cell, -1) * weights.repeat(cell, axis=1)[:, None]
    return np.asarray(rows.reshape(plane.shape))
