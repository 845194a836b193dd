"""What a camera sees of the ground."""

from __future__ import annotations

import math
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.errors import InputError
from onboard.frame import NEUTRAL, Picture, Plane, plane_sizes
from onboard.pose import Floats
from onboard.sim.ground import Ground
from onboard.sim.parcels import seeded
from onboard.sim.scenery import TILE

_LENS_BLUR_PX = 0.42  # Sigma. Enough to keep aliasing as slight as a real camera's.
_MIN_BLUR_TEXELS = 0.55
_BLUR_STEPS = 12  # In each octave of scale; finer steps would only blur the same window more often.
_MAX_LEVEL = 3
_MOST_TILES, _MOST_PAINTED = 1024, 4096  # In view at once, and of the finest level behind those.
_SIGHT_HEIGHTS = 5.0  # Haze hides the ground from this many heights away, which bounds the tiles in view.
_MAX_SIGHT_M = 900.0
_HAZE = (196, 138, 120)
_BLACK = 16
_FROM_HALF = np.array([[2.0, 0.0, 0.5], [0.0, 2.0, 0.5], [0.0, 0.0, 1.0]])


def project(homography: Floats, points: Floats) -> Floats:
    """Rows of x and y through a homography."""
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return np.asarray(mapped[:, :2] / mapped[:, 2:])


class Renderer:
    """Keeps the window of ground that is in view, so that most frames cost one warp."""

    def __init__(self, ground: Ground, width: int, height: int) -> None:
        self._ground = ground
        self._size = width, height
        self._window = lru_cache(maxsize=1)(self._make_window)
        xs, ys = np.meshgrid(np.linspace(0, width - 1, 33), np.linspace(0, height - 1, 33))
        self._grid = np.stack([xs.ravel(), ys.ravel(), np.ones(xs.size)], axis=1)

    def _make_window(self, level: int, columns: range, rows: range, blur: float) -> Picture:
        planes = self._ground.mosaic(level, columns, rows)
        return Picture(*(np.asarray(cv2.GaussianBlur(plane, (0, 0), blur), np.uint8) for plane in planes))

    def render(self, to_picture: Floats, below: Floats, height: float, focal: float) -> Picture:
        """`to_picture` is from `Camera.ground_to_picture`; the camera is `height` over the point `below`."""
        to_ground = np.asarray(np.linalg.inv(to_picture), np.float64)
        rays = self._grid @ to_ground.T
        inverse_depth = np.maximum(rays[:, 2], 1e-9)
        offsets = rays[:, :2] / inverse_depth[:, None] - below
        distance = np.maximum(np.hypot(*offsets.T), 1e-9)
        sight = min(_SIGHT_HEIGHTS * height, _MAX_SIGHT_M)
        seen = below + offsets * np.minimum(1, sight / distance)[:, None]
        pixel_m = min(1 / float(np.median(inverse_depth)), 2 * height) / focal
        picture = self._warped(to_ground, seen[rays[:, 2] > 0] if rays[:, 2].max() > 0 else below[None], pixel_m)
        haze = np.where(rays[:, 2] > 0, 2 * distance / sight - 1, 1).clip(0, 1)
        return _hazed(picture, haze.reshape(33, 33).astype(np.float32)) if haze.any() else picture

    def _warped(self, to_ground: Floats, seen: Floats, pixel_m: float) -> Picture:
        to_texels = self._ground.to_texels
        octaves = math.log2(pixel_m * math.sqrt(abs(np.linalg.det(to_texels))))
        level = min(max(math.floor(octaves - 0.25), 0), _MAX_LEVEL)
        blur = max(_LENS_BLUR_PX * 2 ** (round(octaves * _BLUR_STEPS) / _BLUR_STEPS - level), _MIN_BLUR_TEXELS)
        to_level = np.linalg.matrix_power(np.linalg.inv(_FROM_HALF), level) @ to_texels
        texels, reach = project(to_level, seen), 8 + 4 * blur
        low, high = (texels.min(axis=0) - reach) // TILE, (texels.max(axis=0) + reach) // TILE
        columns, rows = (range(int(first), int(last) + 1) for first, last in zip(low, high, strict=True))
        if len(columns) * len(rows) > min(_MOST_TILES, _MOST_PAINTED >> 2 * level):
            raise InputError("too much ground is in view for its detail; fly lower, tilt less or shrink the orthophoto")
        window = self._window(level, columns, rows, blur)
        luma = np.array([[1, 0, -low[0] * TILE], [0, 1, -low[1] * TILE], [0, 0, 1]]) @ to_level @ to_ground
        chroma = np.linalg.inv(_FROM_HALF) @ luma @ _FROM_HALF
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        jobs = zip(window, (luma, chroma, chroma), plane_sizes(*self._size), strict=True)
        return Picture(
            *(np.asarray(cv2.warpPerspective(*job, flags=flags, borderValue=(NEUTRAL,)), np.uint8) for job in jobs)
        )


def _hazed(picture: Picture, haze: NDArray[np.float32]) -> Picture:
    planes = []
    for plane, level in zip(picture, _HAZE, strict=True):
        share = np.asarray(cv2.resize(haze, plane.shape[::-1]), np.float32)
        planes.append(np.asarray(cv2.blendLinear(plane, np.full_like(plane, level), 1 - share, share), np.uint8))
    return Picture(*planes)


class Sensor:
    """Exposure and noise. A frame's noise is a seeded stretch of one long run, at a tenth of the cost of fresh."""

    def __init__(self, pixels: int, light: float, noise: float, seed: int) -> None:
        self._light = light
        self._seed = seed
        run = seeded(seed, 2).standard_normal(3 * pixels if noise else 0, np.float32) * noise
        self._noise = np.rint(run).clip(-127, 127).astype(np.int8)

    def expose(self, picture: Picture, index: int) -> Picture:
        rng = seeded(self._seed, 3, index)
        planes: list[Plane] = []
        for plane, zero in zip(picture, (_BLACK, NEUTRAL, NEUTRAL), strict=True):
            if self._light != 1:
                table = np.rint((np.arange(256) - zero) * self._light + zero).clip(_BLACK, 235).astype(np.uint8)
                plane = np.asarray(cv2.LUT(plane, table), np.uint8)
            if self._noise.size and zero == _BLACK:
                start = rng.integers(self._noise.size - plane.size)
                noise = self._noise[start : start + plane.size].reshape(plane.shape)
                plane = np.asarray(cv2.add(plane, noise, dtype=cv2.CV_8U), np.uint8)
            planes.append(plane)
        return Picture(*planes)
