"""Connected components of ink, with their statistics: in C, or with the same result by OpenCV."""

from __future__ import annotations

import ctypes
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Plane
from onboard.kernels.native import pointer

MAX_COMPONENTS = 40_000  # More than this is noise, not a display.
LEFT, TOP, RIGHT, BOTTOM, AREA, PEAK, CONTRAST, EDGE, LEAKS, CHANGED, LONGEST_RUN = range(11)
_COLUMNS = LONGEST_RUN + 1
_LEAK_LEVELS = 2
_NEIGHBOURS = np.ones((3, 3), np.uint8)

Components = NDArray[np.int32]
Owners = NDArray[np.uint16]


def components(
    luma: Plane, ink: Plane, core: Plane, changed: Plane, native: ctypes.CDLL | None
) -> tuple[Components, Owners]:
    """A row for each 8-connected part of `core` (0 or 255), and for each pixel its row's number from 1, or 0.

    A component also owns the pixels round it. EDGE counts the pixel sides on its outline, and LEAKS those across which
    the luma does not fall. CHANGED says whether `changed` is set in or next to it. Past the limit there are no rows.
    """
    if native is None:
        return _by_opencv(luma, ink, core, changed)
    table, owners = np.empty((MAX_COMPONENTS, _COLUMNS), np.int32), np.zeros(luma.shape, np.uint16)
    planes = [pointer(np.ascontiguousarray(plane)) for plane in (luma, ink, core, changed)]
    count = native.overfly_components(*planes, *luma.shape[::-1], pointer(owners), pointer(table), MAX_COMPONENTS)
    return table[: max(count, 0)], owners


def _by_opencv(luma: Plane, ink: Plane, core: Plane, changed: Plane) -> tuple[Components, Owners]:
    count, labels = cv2.connectedComponents(core, connectivity=8)
    owners = np.zeros(luma.shape, np.uint16)
    if not 1 < count <= MAX_COMPONENTS + 1:
        return np.empty((0, _COLUMNS), np.int32), owners
    ys, xs = np.nonzero(core)
    _, firsts, rows = np.unique(labels[ys, xs], return_index=True, return_inverse=True)
    rows = np.argsort(np.argsort(firsts))[rows]
    owners[ys, xs] = rows + 1

    table = np.zeros((_COLUMNS, count - 1), np.int32)
    table[LEFT], table[TOP] = luma.shape[::-1]
    np.minimum.at(table[LEFT], rows, xs.astype(np.int32))
    np.minimum.at(table[TOP], rows, ys.astype(np.int32))
    near_change = cv2.dilate(changed, _NEIGHBOURS)[ys, xs] > 0
    largest: dict[int, NDArray[Any]] = {RIGHT: xs + 1, BOTTOM: ys + 1, CHANGED: near_change}
    largest |= {PEAK: luma[ys, xs], CONTRAST: ink[ys, xs]}
    run_starts = np.append(True, (np.diff(xs) != 1) | (np.diff(ys) != 0))
    largest[LONGEST_RUN] = xs + 1 - xs[run_starts][np.cumsum(run_starts) - 1]
    for column, values in largest.items():
        np.maximum.at(table[column], rows, values.astype(np.int32))
    table[AREA] = np.bincount(rows)
    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        beside = np.clip(ys + down, 0, luma.shape[0] - 1), np.clip(xs + across, 0, luma.shape[1] - 1)
        outside = core[beside] == 0
        level = luma[beside].astype(np.int32) + _LEAK_LEVELS >= luma[ys, xs]
        table[EDGE] += np.bincount(rows[outside], minlength=count - 1)
        table[LEAKS] += np.bincount(rows[outside & level], minlength=count - 1)
    return table.T, np.asarray(cv2.dilate(owners, _NEIGHBOURS), np.uint16)
