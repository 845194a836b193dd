"""Regions that nobody has picked: the cues gather into a heat map that moves with the ground and cools slowly."""

from __future__ import annotations

import math

import cv2
import numpy as np

from onboard.frame import Box, Video
from onboard.motion.geometry import rescaled
from onboard.roi.cues import CELL, Cells, Movers, as_cells, cell_shape, hot, salient
from onboard.roi.spelling import clipped
from onboard.roi.view import View

_MAX_BOXES = 8
_MAX_SHARE = 0.2  # Of the picture. To favour much more is to favour nothing.
_SPRAWL = 0.05  # A larger region is taken for a thing that has run into its surroundings, and is cut to its core.
_ON, _OFF = 1.0, 0.55  # A region starts at one heat and lasts down to the other.
_MAX_HEAT = 3.0
_WARMING_S, _COOLING_S = 0.1, 0.5
_LOYALTY = 2.0  # A new region must be this much hotter than a standing one to take its place.
_STILL_WORTH = 1.3  # What only looks different ranks under a thing that moves or is hot.
_GROW = np.ones((3, 3), np.uint8)


def _core(heat: Cells) -> tuple[int, ...]:
    """The box round the hottest cell and those joined to it that are at least half as hot."""
    _, peak, _, (x, y) = cv2.minMaxLoc(heat)
    _, labels, stats, _ = cv2.connectedComponentsWithStats((heat >= peak / 2).astype(np.uint8))
    return tuple(stats[labels[y, x], :4].tolist())


class AutomaticRegions:
    def __init__(self, video: Video) -> None:
        self._video = video
        self._movers = Movers()
        self._heat: Cells | None = None
        self._chosen: Cells | None = None
        self._still: Cells | None = None

    def find(self, view: View) -> list[Box]:
        cue, shape = self._cue(view), cell_shape(view)
        heat, chosen = (self._carried(cells, view) for cells in (self._heat, self._chosen))
        if heat is None or chosen is None:
            heat, chosen = cue, np.zeros(shape, np.float32)
        warming, cooling = (np.float32(1 - math.exp(-view.seconds / time)) for time in (_WARMING_S, _COOLING_S))
        self._heat = heat + (cue - heat) * np.where(cue > heat, warming, cooling)
        return self._boxes(self._heat, chosen, CELL / view.scale)

    def _cue(self, view: View) -> Cells:
        cue = self._salient(view)
        novelty = None if view.novelty is None else as_cells(view.novelty.astype(np.float32), cell_shape(view))
        for other in (self._movers.cue(view), hot(view), novelty):
            cue = cue if other is None else np.fmax(cue, other)
        # Grown by a cell, so that a thing that moves stays on the heat that it has made.
        return np.asarray(cv2.dilate(np.minimum(cue, _MAX_HEAT), _GROW), np.float32)

    def _salient(self, view: View) -> Cells:
        """Still things go with the ground, so on every other frame the last ones are only carried along."""
        last, self._still = self._still, None
        if view.motion is not None and (carried := self._carried(last, view)) is not None:
            return carried
        self._still = np.minimum(salient(view), _STILL_WORTH)
        return self._still

    @staticmethod
    def _carried(cells: Cells | None, view: View) -> Cells | None:
        if cells is None or view.motion is None:
            return cells
        motion = rescaled(view.motion, view.scale / CELL)
        return np.asarray(cv2.warpPerspective(cells, motion, cells.shape[::-1]), np.float32)

    def _boxes(self, heat: Cells, chosen: Cells, pixels_a_cell: float) -> list[Box]:
        warm = heat > _OFF
        count, labels, stats, _ = cv2.connectedComponentsWithStats(warm.astype(np.uint8))
        peaks = np.zeros(count, np.float32)
        np.maximum.at(peaks, labels[warm].astype(np.intp), heat[warm])
        standing = np.bincount(labels[warm], chosen[warm], count) > 1
        merits = np.where(standing, _LOYALTY * peaks, peaks * (peaks >= _ON))
        boxes: list[Box] = []
        self._chosen, cells_left = np.zeros_like(heat), _MAX_SHARE * heat.size
        for label in np.argsort(-merits)[: min(np.count_nonzero(merits), 4 * _MAX_BOXES)]:
            x, y, w, h = stats[label, :4].tolist()
            if w * h > _SPRAWL * heat.size:
                x, y, w, h = _core(heat * (labels == label))
            box = clipped(x * pixels_a_cell, y * pixels_a_cell, w * pixels_a_cell, h * pixels_a_cell, self._video)
            if box is not None and w * h <= cells_left and len(boxes) < _MAX_BOXES:
                boxes.append(box)
                self._chosen[y : y + h, x : x + w] = 1
                cells_left -= w * h
        return boxes
