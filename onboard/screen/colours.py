"""Measures the colour of a mark's ink and of its background."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Picture
from onboard.screen.marks import Mark
from onboard.screen.shapes import CHROMA_FILTERS, CHROMA_REACH, Colour, Filters, halving

_PALETTE_SIZE = 64
_SAMPLE_MARKS = 24
_MARGIN = 2 * CHROMA_REACH


class Tint(NamedTuple):
    """U and V of the ink and of the ground, and the mean squared error of taking the mark as a mix of those two."""

    ink: tuple[float, float]
    ground: tuple[float, float]
    error: float


@functools.lru_cache(maxsize=1024)
def _inner_halving(taps: int, length: int) -> NDArray[np.float32]:
    """Halves a run of pixels that starts at an even place, less a margin at each end."""
    return halving(taps, length, 0)[2 * CHROMA_REACH : -2 * CHROMA_REACH].astype(np.float32)


def _padded_luma(picture: Picture, box: Box) -> NDArray[np.uint8]:
    left, top, right, bottom = box.x - _MARGIN, box.y - _MARGIN, box.x + box.w + _MARGIN, box.y + box.h + _MARGIN
    patch = picture.y[max(top, 0) : bottom, max(left, 0) : right]
    if patch.shape == (bottom - top, right - left):
        return patch
    borders = -top, bottom - picture.height, -left, right - picture.width
    above, below, before, after = (max(border, 0) for border in borders)
    return np.pad(patch, ((above, below), (before, after)), mode="edge")


def tint(picture: Picture, mark: Mark, filters: Filters) -> Tint:
    """Where two colours mix, chroma is a straight line over luma. Neighbours in the same ink lie on that line too."""
    left, top = mark.box.x >> 1, mark.box.y >> 1
    right, bottom = (mark.box.x + mark.box.w + 1) >> 1, (mark.box.y + mark.box.h + 1) >> 1
    u, v = picture.u[top:bottom, left:right], picture.v[top:bottom, left:right]
    if cv2.norm(u, v, cv2.NORM_INF) == 0 and u[0, 0] == 128:
        return Tint((128, 128), (128, 128), 0.0)
    luma = _padded_luma(picture, Box(2 * left, 2 * top, 2 * (right - left), 2 * (bottom - top)))
    samples = np.empty((4, *u.shape), np.float32)
    samples[0], samples[2], samples[3] = 1, u, v
    samples[1] = _inner_halving(filters.down, len(luma)) @ luma @ _inner_halving(filters.across, luma.shape[1]).T
    flat = samples.reshape(4, -1).astype(np.float64)
    (_, y, mean_u, mean_v), (_, yy, yu, yv), (_, _, uu, _), (_, _, _, vv) = (flat @ flat.T / u.size).tolist()
    spread, with_u, with_v = yy - y * y + 1e-3, yu - y * mean_u, yv - y * mean_v
    error = uu - mean_u**2 + vv - mean_v**2 - (with_u**2 + with_v**2) / spread
    ink, ground = (
        (mean_u + with_u / spread * (level - y), mean_v + with_v / spread * (level - y))
        for level in (mark.level, cv2.mean(mark.ground)[0])
    )
    return Tint(ink, ground, error / 2)


def best_filters(picture: Picture, marks: Sequence[Mark]) -> Filters | None:
    """Finds how the source halved its chroma, from a sample of the marks whose colour stands out."""
    sample = []
    for mark in marks[:: max(1, len(marks) // (4 * _SAMPLE_MARKS))]:
        ink, ground, error = tint(picture, mark, Filters())
        if abs(ink[0] - ground[0]) + abs(ink[1] - ground[1]) > 30 and error < 100:
            sample.append(mark)
    sample = sample[:: max(1, len(sample) // _SAMPLE_MARKS)]
    if not sample:
        return None

    def misfit(filters: Filters) -> float:
        return sum(max(tint(picture, mark, filters).error, 0) ** 0.5 for mark in sample)

    best = min((Filters(2, down) for down in range(len(CHROMA_FILTERS))), key=misfit)
    return min((Filters(across, best.down) for across in range(len(CHROMA_FILTERS))), key=misfit)


class Palette:
    """The colours in recent use. One that is used again costs almost no bits."""

    def __init__(self) -> None:
        self._colours: list[Colour] = []

    def nearby(self, luma: int, chroma: tuple[float, float], tolerance: float, first: Colour | None) -> Colour:
        """Tries `first`, then the latest colours. Chroma may be further off: it counts for less, and is less sure."""
        u, v = chroma
        for colour in [first, *self._colours] if first else self._colours:
            if abs(colour[0] - luma) <= tolerance and abs(colour[1] - u) + abs(colour[2] - v) <= 2 + 3 * tolerance:
                break
        else:
            colour = luma, min(max(round(u), 0), 255), min(max(round(v), 0), 255)
        if colour in self._colours:
            self._colours.remove(colour)
        self._colours = [colour, *self._colours[: _PALETTE_SIZE - 1]]
        return colour
