"""What stands out in a frame. Each cue is a grid of cells that reaches 1 where it is clear."""

from __future__ import annotations

from collections import deque

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Plane
from onboard.motion.geometry import rescaled
from onboard.pose import Floats
from onboard.roi.view import View

Cells = NDArray[np.float32]

CELL = 4  # Pixels of the reduced picture.
_LAG_S = 0.25  # From one frame to the next, a walker moves too little to be told from noise.
_MAX_LAG_FRAMES = 16
_MOVED_LEVELS = 5.0  # Grey levels, as a cell's mean.
_SURROUND = 31, 31  # Cells.
_LARGEST_SPOT = np.ones((9, 9), np.uint8)
_CLUTTER = 4.0  # A spot must stand out by this many times what is usual round it,
_SALIENT_LEVELS, _SALIENT_CHROMA, _HOT_LEVELS = 35.0, 14.0, 10.0  # and by so many levels more.
_NEAR = np.ones((3, 3), np.uint8)


def cell_shape(view: View) -> tuple[int, int]:
    return max(view.luma.shape[0] // CELL, 1), max(view.luma.shape[1] // CELL, 1)


def as_cells(plane: cv2.typing.MatLike, shape: tuple[int, int]) -> Cells:
    """The means of a plane, of any size, over the cells."""
    while plane.shape[0] >= 2 * shape[0] and plane.shape[1] >= 2 * shape[1]:  # Halving is much the fastest.
        plane = cv2.resize(plane, (plane.shape[1] // 2, plane.shape[0] // 2), interpolation=cv2.INTER_LINEAR)
    return np.asarray(cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_LINEAR), np.float32)


def _quantile(cells: Cells, share: float) -> float:
    sample = cells[::3, ::3].ravel()
    place = int(share * (sample.size - 1))
    return float(np.partition(sample, place)[place])


class Movers:
    """Compares each frame with one from a moment ago, warped by the camera's motion."""

    def __init__(self) -> None:
        self._past: deque[tuple[int, Plane, Floats]] = deque(maxlen=_MAX_LAG_FRAMES)

    def cue(self, view: View) -> Cells | None:
        past, now_us = self._past, view.frame.time_us
        if view.motion is None:
            past.clear()
        else:
            step = rescaled(view.motion, view.scale)
            past = self._past = deque(((at, luma, step @ since) for at, luma, since in past), _MAX_LAG_FRAMES)
        while len(past) > 1 and now_us - past[1][0] >= _LAG_S * 1e6:
            past.popleft()
        cells = _moved(view, *past[0][1:]) if past else None
        past.append((now_us, view.luma, np.eye(3)))
        return cells


def _moved(view: View, before: Plane, motion: Floats) -> Cells:
    luma, shape = view.luma, cell_shape(view)
    # Ground that has just come into view keeps this frame's own pixels, and so does not count.
    warped = cv2.warpPerspective(
        before, motion, luma.shape[::-1], luma.copy(), cv2.INTER_NEAREST, cv2.BORDER_TRANSPARENT
    )
    # A pixel has moved only if no neighbour had its value, which forgives a small error in the motion.
    above, below = cv2.subtract(luma, cv2.dilate(warped, _NEAR)), cv2.subtract(cv2.erode(warped, _NEAR), luma)
    cells = as_cells(cv2.add(above, below), shape)
    # Parallax and changes of exposure show over wide areas, and a mover in few cells.
    return np.asarray(
        cells / (_MOVED_LEVELS + 2.5 * cv2.blur(cells, _SURROUND) + 1.5 * _quantile(cells, 0.9)), np.float32
    )


def _spots(cells: Cells, operation: int, least: float) -> Cells:
    """How far small things stand above (top hat) or below (black hat) all that is round them. Edges give nothing."""
    height = np.asarray(cv2.morphologyEx(cells, operation, _LARGEST_SPOT), np.float32)
    clutter = np.maximum(cv2.blur(height, _SURROUND), _quantile(height, 0.68))
    return np.asarray(height / (least + _CLUTTER * clutter), np.float32)


def salient(view: View) -> Cells:
    """Small things that differ from their surroundings, in brightness or colour, far more than most do."""
    shape, picture = cell_shape(view), view.frame.picture
    planes = (view.luma, _SALIENT_LEVELS), (picture.u, _SALIENT_CHROMA), (picture.v, _SALIENT_CHROMA)
    best = np.zeros(shape, np.float32)
    for plane, least in planes:
        cells = cv2.blur(as_cells(plane, shape), (2, 2))
        for operation in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT):
            best = np.maximum(best, _spots(np.asarray(cells, np.float32), operation, least))
    return best


def hot(view: View) -> Cells | None:
    """In a thermal picture, which is any that has no colour, spots that are far warmer than what is round them."""
    frame, shape = view.frame, cell_shape(view)
    if frame.counts is None and any(
        np.abs(p[::8, ::8].astype(np.int16) - NEUTRAL).max() > 2 for p in frame.picture[1:]
    ):
        return None
    # The counts still tell a fire from a warm roof where the picture shows both as white.
    plane = view.luma if frame.counts is None else frame.counts
    reach = max(plane.shape[0] // shape[0] // 2, 1) * 2 + 1
    peaks = as_cells(cv2.dilate(cv2.blur(plane, (2, 2)), np.ones((reach, reach), np.uint8)), shape)
    return _spots(peaks, cv2.MORPH_TOPHAT, _HOT_LEVELS)
