"""Lens distortion as the map builder estimates it: from the picture as taken to the one a pinhole would give."""

from __future__ import annotations

from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.camera import Camera
from onboard.maps.geometry import Size, centre, grid, similarity
from onboard.motion.geometry import project
from onboard.pose import Floats

TERMS = 5  # Three radial and two tangential.
_INVERSE_STEPS = 12
_INVERSE_DAMPING = 0.7  # Keeps the iteration stable in the corners of a wide lens.


def shapes(points: Floats) -> Floats:
    """How a unit of each term moves points in unit coordinates: an array of (..., 2, TERMS)."""
    x, y = points[..., 0], points[..., 1]
    r2 = x * x + y * y
    across = [x * r2, x * r2**2, x * r2**3, 2 * x * y, r2 + 2 * x * x]
    down = [y * r2, y * r2**2, y * r2**3, r2 + 2 * y * y, 2 * x * y]
    return np.stack([np.stack(across, axis=-1), np.stack(down, axis=-1)], axis=-2)


@dataclass(frozen=True)
class Lens:
    """Works in unit coordinates: 0 at the picture's centre, and 1 away from it at the corners."""

    size: Size
    terms: Floats = field(default_factory=lambda: np.zeros(TERMS))

    @classmethod
    def of(cls, size: Size, camera: Camera | None) -> Lens:
        plain = cls(size)
        if camera is None or not any(camera.distortion):
            return plain
        points = grid(size, 12, 10)
        ideal = cv2.undistortPoints(points[:, None], camera.matrix(), np.array(camera.distortion), P=camera.matrix())
        taken, wanted = plain.unit(points), plain.unit(np.asarray(ideal, np.float64)[:, 0])
        terms = np.linalg.lstsq(shapes(taken).reshape(-1, TERMS), (wanted - taken).ravel(), rcond=None)[0]
        return cls(size, np.asarray(terms, np.float64))

    @property
    def radius(self) -> float:
        return float(np.hypot(*self.size)) / 2

    @property
    def to_pixels(self) -> Floats:
        return similarity(self.radius, *centre(self.size))

    def unit(self, pixels: Floats) -> Floats:
        return (pixels - centre(self.size)) / self.radius

    def ideal(self, pixels: Floats) -> Floats:
        """Pixels as taken, to undistorted unit coordinates."""
        unit = self.unit(pixels)
        return np.asarray(unit + shapes(unit) @ self.terms)

    def taken(self, ideal: Floats) -> Floats:
        """The inverse of `ideal`. Beyond the picture's corners the distortion stays as it is there."""
        unit = target = np.asarray(ideal[..., 0] + 1j * ideal[..., 1], np.complex128)
        for _ in range(_INVERSE_STEPS):
            held = unit / np.maximum(np.abs(unit), 1)
            unit = unit + _INVERSE_DAMPING * (target - self._shift(held) - unit)
        return project(self.to_pixels, np.stack([unit.real, unit.imag], axis=-1))

    def _shift(self, unit: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The same as `shapes` times the terms, on complex numbers, which is far quicker."""
        k1, k2, k3, p1, p2 = self.terms.tolist()
        r2, tilt = unit.real**2 + unit.imag**2, complex(p2, p1)
        return np.asarray(unit * (r2 * (k1 + r2 * (k2 + r2 * k3)) + unit * tilt.conjugate()) + 2 * tilt * r2)
