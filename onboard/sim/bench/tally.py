"""A frame's number as a strip of black and white cells, which survives any coding that leaves a usable picture.

It lets the bench tell which frame the ground shows without trusting the daemon's clock or counters.
"""

from __future__ import annotations

import cv2
import numpy as np

from onboard.frame import Picture

CELLS = 12
COUNT = 1 << CELLS
MIN_SIZE = (16 * CELLS, 64)
_DARK, _LIGHT = 48, 208
_LEAST_CONTRAST = 24  # From the middle grey.


def _cell_side(picture: Picture) -> int:
    """Large enough to be read when the power governor halves the picture."""
    return max(16 * min(picture.width // 480, picture.height // 256), 16)


def with_tally(picture: Picture, number: int) -> Picture:
    """In Gray code, so that only one cell changes from frame to frame."""
    number %= COUNT
    bits = (number ^ number >> 1) >> np.arange(CELLS) & 1
    side, luma = _cell_side(picture), picture.y.copy()
    luma[:side, : CELLS * side] = np.repeat(np.where(bits, _LIGHT, _DARK), side)
    return picture._replace(y=luma)


def read_tally(picture: Picture) -> int | None:
    """The number modulo `COUNT`, or None if a cell is neither dark nor light."""
    side = _cell_side(picture)
    strip = np.asarray(cv2.resize(picture.y[:side, : CELLS * side], (4 * CELLS, 4), interpolation=cv2.INTER_AREA))
    levels = strip.reshape(4, CELLS, 4)[1:3, :, 1:3].mean(axis=(0, 2)) - (_DARK + _LIGHT) / 2
    if np.abs(levels).min() < _LEAST_CONTRAST:
        return None
    bits = np.cumsum(levels[::-1] > 0) % 2
    return int(bits @ (1 << np.arange(CELLS))[::-1])
