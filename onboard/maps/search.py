"""Finds a picture on remembered ground when its pose is metres and degrees out.

Features fail on crop rows and solar panels, where every corner looks like the next. So each block is correlated over
the whole search area, and a placement is scored by how well it suits all the blocks at once.
"""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.maps.detail import Detail, Image, from_level
from onboard.maps.geometry import shrinking, similarity
from onboard.pose import Floats

Complexes = NDArray[np.complex128]

_BLOCK = 24
_LEAST_BLOCKS = 5
_PROPOSERS = 20  # The blocks with the highest peaks. Each one, and each pair of them, proposes a placement.
_MAX_DISTORTION = 0.3  # How far from 1 the turn and scale may be, as a complex factor: 17 degrees, or 30 %.
_LEAST_SCORE = 0.25
_SEEN_POWER = 0.02


def _surfaces(picture: Image, area: Image, radius: int) -> tuple[Complexes, Image]:
    """The centre of each block that has texture on both sides, and its correlation at every offset."""
    centres, surfaces = [], []
    for y in range(picture.shape[0] % _BLOCK // 2, picture.shape[0] - _BLOCK + 1, _BLOCK):
        for x in range(picture.shape[1] % _BLOCK // 2, picture.shape[1] - _BLOCK + 1, _BLOCK):
            block = picture[y : y + _BLOCK, x : x + _BLOCK]
            window = area[y : y + _BLOCK + 2 * radius, x : x + _BLOCK + 2 * radius]
            if min(float(np.mean(each * each)) for each in (block, window)) > _SEEN_POWER:
                centres.append(complex(x, y) + (_BLOCK - 1) / 2 * (1 + 1j))
                surfaces.append(cv2.matchTemplate(window, block, cv2.TM_CCORR_NORMED))
    return np.array(centres, np.complex128), np.array(surfaces, np.float32)


def _proposals(centres: Complexes, surfaces: Image, radius: int) -> tuple[Complexes, Complexes]:
    """Placements, each a complex factor and a shift."""
    flat = surfaces.reshape(len(surfaces), -1)
    best = np.argsort(-flat.max(axis=1))[:_PROPOSERS]
    down, across = np.divmod(flat[best].argmax(axis=1), 2 * radius + 1)
    starts = centres[best]
    ends = starts + (across - radius) + 1j * (down - radius)
    first, second = np.triu_indices(len(best), 1)
    factors = np.r_[np.ones(len(best)), (ends[first] - ends[second]) / (starts[first] - starts[second])]
    through = np.r_[np.arange(len(best)), first]
    plausible = np.abs(factors - 1) <= _MAX_DISTORTION
    return factors[plausible], (ends[through] - factors * starts[through])[plausible]


def search(picture: Detail, ground: Detail, prior: Floats, reach: float) -> Floats | None:
    """A better homography from the picture to the ground, within `reach` of the picture's width from the prior."""
    level = picture.coarse
    image, under = picture.level(level), ground.level_under(picture.size, level, prior)
    radius = max(4, round(reach * max(image.shape)))
    size = (image.shape[1] + 2 * radius, image.shape[0] + 2 * radius)
    to_ground = shrinking(under) @ prior @ from_level(level) @ similarity(1, -radius, -radius)
    area = cv2.warpPerspective(ground.level(under), to_ground, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    area = np.asarray(area, np.float32)
    area[::2, ::2] += 0.1  # Keeps the normalisation from blowing up where the ground is unknown.
    centres, surfaces = _surfaces(image, area, radius)
    if len(centres) < _LEAST_BLOCKS:
        return None
    factors, shifts = _proposals(centres, surfaces, radius)
    moves = (factors[:, None] - 1) * centres + shifts[:, None]
    across, down = (np.rint(part).astype(np.intp) + radius for part in (moves.real, moves.imag))
    within = (np.minimum(across, down) >= 0) & (np.maximum(across, down) <= 2 * radius)
    tolerant = np.array([cv2.dilate(surface, np.ones((3, 3), np.uint8)) for surface in surfaces])
    scores = (tolerant[np.arange(len(centres)), down * within, across * within] * within).mean(axis=1)
    best = int(scores.argmax())
    if scores[best] < _LEAST_SCORE:
        return None
    correction = similarity(factors[best], shifts[best].real, shifts[best].imag)
    return np.asarray(prior @ from_level(level) @ correction @ shrinking(level))
