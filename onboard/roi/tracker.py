"""Follows an operator's pick with a correlation filter, helped by the camera's motion.

The filter is that of Bolme, Beveridge, Draper and Lui, "Visual object tracking using adaptive correlation filters",
over several channels. Where it is unsure, the box is carried along with the ground.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Picture, Plane, Video
from onboard.motion.geometry import project
from onboard.pose import Floats
from onboard.roi.spelling import clipped
from onboard.roi.view import View

_Spectra = NDArray[np.complex128]

_SIDE = 48  # The filter's samples across,
_CONTEXT = 2.5  # which cover this many times the box.
_MIN_BOX = 12.0  # Pixels. A smaller pick is followed by what is round it.
_PEAK_WIDTH = 1.6
_CHROMA_GAIN = 3.0
_RIDGE = 0.01
_MEMORY_S = 1.2
_SURE = 0.22  # A peak, as a share of a perfect match's, under which the pick is not taken to be found.
_PATIENCE_S = 3.0
_ZOOM = 1.04
_WINDOW = np.outer(np.hanning(_SIDE), np.hanning(_SIDE)).astype(np.float32)
_SHIFTS = np.fft.fftfreq(_SIDE, 1 / _SIDE)
_PEAK = np.fft.rfft2(np.exp(-np.add.outer(_SHIFTS**2, _SHIFTS**2) / (2 * _PEAK_WIDTH**2)))


class _Match(NamedTuple):
    peak: float
    centre: Floats
    size: Floats


def _patch(plane: Plane, centre: Floats, span: Floats) -> NDArray[np.float32]:
    """Sampled at twice the size and then halved, against aliasing."""
    step = span / (2 * _SIDE)
    corner = centre - span / 2 + step / 2 - 0.5
    matrix = np.array([[step[0], 0, corner[0]], [0, step[1], corner[1]]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    large = cv2.warpAffine(plane, matrix, (2 * _SIDE, 2 * _SIDE), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(cv2.resize(large.astype(np.float32), (_SIDE, _SIDE), interpolation=cv2.INTER_AREA), np.float32)


def _span(size: Floats) -> Floats:
    return np.asarray(np.maximum(size, max(_MIN_BOX, size.max() / 2)) * _CONTEXT)


def _spectra(picture: Picture, centre: Floats, size: Floats) -> _Spectra:
    span = _span(size)
    luma = _patch(picture.y, centre, span)
    chroma = [_CHROMA_GAIN * _patch(plane, centre / 2, span / 2) for plane in (picture.u, picture.v)]
    edges = [cv2.blur(np.abs(cv2.Sobel(luma, -1, *order)), (3, 3)) / 2 for order in ((1, 0), (0, 1))]
    channels = np.array([luma, *chroma, *edges])
    channels = (channels - channels.mean(axis=(1, 2), keepdims=True)) * _WINDOW
    return np.asarray(np.fft.rfft2(channels / (np.linalg.norm(channels) + _SIDE)), np.complex128)


def _vertex(before: float, peak: float, after: float) -> float:
    """How far from the middle sample a parabola through three has its top."""
    return (after - before) / (2 * max(2 * peak - before - after, 1e-9))


class Tracker:
    """Starts from its box in the first view that it is given. Once `lost`, it stays so."""

    def __init__(self, box: Box, video: Video) -> None:
        self.lost = False
        self._video = video
        self._size = np.array([box.w, box.h], np.float64)
        self._centre = np.array([box.x, box.y]) + self._size / 2
        self._filter: tuple[_Spectra, Floats] | None = None
        self._unsure_s = 0.0
        self._zoom = _ZOOM

    def find(self, view: View) -> list[Box]:
        if self.lost:
            return []
        if self._filter is None or self._move(view):
            self._learn(view)
        (x, y), (w, h) = self._centre - self._size / 2, self._size
        box = clipped(x, y, w, h, self._video)
        self.lost = box is None or self._unsure_s > _PATIENCE_S
        return [] if box is None or self.lost else [box]

    def _move(self, view: View) -> bool:
        """Says whether the pick was seen."""
        picture = view.frame.picture
        carried = self._centre if view.motion is None else project(view.motion, self._centre)
        # A thing on the ground goes with the ground, but one that the camera follows stays where it was.
        apart = (np.abs(carried - self._centre) > self._size / 8).any()
        starts = [carried, self._centre] if apart else [carried]
        best = max((self._match(picture, start, self._size) for start in starts), key=lambda match: match.peak)
        if best.peak < _SURE:
            self._centre = carried
            self._unsure_s += view.seconds
            return False
        self._zoom = 1 / self._zoom  # Larger and smaller are tried in turn.
        same, zoomed = (self._match(picture, best.centre, self._size * zoom) for zoom in (1, self._zoom))
        fits = zoomed.size.min() > _MIN_BOX / 2 and zoomed.size[0] < picture.width and zoomed.size[1] < picture.height
        _, self._centre, self._size = zoomed if fits and zoomed.peak > 1.01 * same.peak else same
        self._unsure_s = 0.0
        return True

    def _match(self, picture: Picture, centre: Floats, size: Floats) -> _Match:
        assert self._filter is not None
        matched, power = self._filter
        response = np.fft.irfft2((matched * _spectra(picture, centre, size)).sum(axis=0) / (power + _RIDGE))
        row, column = divmod(int(response.argmax()), _SIDE)
        near = np.array([-1, 0, 1])
        across = _SHIFTS[column] + _vertex(*response[row, (column + near) % _SIDE])
        down = _SHIFTS[row] + _vertex(*response[(row + near) % _SIDE, column])
        return _Match(float(response[row, column]), centre + np.array([across, down]) * _span(size) / _SIDE, size)

    def _learn(self, view: View) -> None:
        spectra = _spectra(view.frame.picture, self._centre, self._size)
        matched, power = _PEAK * spectra.conj(), (np.abs(spectra) ** 2).sum(axis=0)
        if self._filter is not None:
            kept = max(math.exp(-view.seconds / _MEMORY_S), 0.7)
            matched, power = matched + kept * (self._filter[0] - matched), power + kept * (self._filter[1] - power)
        self._filter = matched, power
