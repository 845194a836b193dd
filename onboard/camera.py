"""A pinhole camera over flat ground. Pixel (0, 0) is the centre of the top left pixel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from onboard.errors import InputError
from onboard.pose import Floats, Pose, Position


@dataclass(frozen=True)
class Camera:
    """Focal length and principal point in pixels; `distortion` is k1, k2, p1, p2, k3 in OpenCV's order."""

    width: int
    height: int
    focal: float
    cx: float
    cy: float
    distortion: tuple[float, float, float, float, float] = (0.0, 0.0, 0.0, 0.0, 0.0)

    @classmethod
    def from_focal(cls, width: int, height: int, focal: float) -> Camera:
        if not 1 <= focal <= 1e6:
            raise InputError(f"a focal length of {focal:g} cannot be right; give it in pixels, such as --focal 1200")
        return cls(width, height, focal, (width - 1) / 2, (height - 1) / 2)

    @classmethod
    def from_fov(cls, width: int, height: int, degrees: float) -> Camera:
        """A camera with this horizontal field of view."""
        if not 0.5 <= degrees <= 170:
            raise InputError(f"a field of view of {degrees:g} cannot be right; give 0.5 to 170 degrees across")
        return cls.from_focal(width, height, width / 2 / math.tan(math.radians(degrees) / 2))

    def fov(self) -> tuple[float, float]:
        """The horizontal and vertical field of view in degrees."""
        across, down = (2 * math.degrees(math.atan(side / 2 / self.focal)) for side in (self.width, self.height))
        return across, down

    def matrix(self) -> Floats:
        return np.array([[self.focal, 0.0, self.cx], [0.0, self.focal, self.cy], [0.0, 0.0, 1.0]])

    def resized(self, width: int, height: int) -> Camera:
        """The same lens after the picture has been scaled to this size."""
        across, down = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * across - 0.5, (self.cy + 0.5) * down - 0.5
        return Camera(width, height, self.focal * across, cx, cy, self.distortion)

    def ground_to_picture(self, pose: Pose, origin: Position) -> Floats | None:
        """The homography from (north, east, 1), in metres from `origin`, to pixels, or None if the pose won't do.

        The third coordinate of its result is the depth: negative behind the camera. Distortion is left out.
        """
        if pose.position is None or pose.camera is None or pose.height is None or pose.height <= 0:
            return None
        north, east = origin.offset_to(pose.position)
        from_camera = np.array([[1.0, 0.0, -north], [0.0, 1.0, -east], [0.0, 0.0, pose.height]])
        return np.asarray(self.matrix() @ pose.camera.optical_matrix().T @ from_camera)
