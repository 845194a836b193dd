"""Homographies in floating point. Each takes the current frame's pixels to the reference frame's."""

from __future__ import annotations

import cv2
import numpy as np

from onboard.camera import Camera
from onboard.frame import MAX_SIDE
from onboard.pose import Floats, Pose

_MAX_ZOOM = 4.0  # At any corner, either way. Past it, one frame says little about the other.


def project(matrix: Floats, points: Floats) -> Floats:
    """Where the homography takes points whose last axis is x, y."""
    return np.asarray(cv2.perspectiveTransform(points.reshape(1, -1, 2), matrix), np.float64).reshape(points.shape)


def inverse(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrix), np.float64)


def shifting(x: float, y: float) -> Floats:
    return np.array([[1.0, 0.0, x], [0.0, 1.0, y], [0.0, 0.0, 1.0]])


def rescaled(matrix: Floats, scale: float) -> Floats:
    """The same motion between pictures that are `scale` times as large."""
    offset = (scale - 1) / 2
    forth = np.array([[scale, 0.0, offset], [0.0, scale, offset], [0.0, 0.0, 1.0]])
    back = np.array([[1.0, 0.0, -offset], [0.0, 1.0, -offset], [0.0, 0.0, scale]]) / scale
    return np.asarray(forth @ matrix @ back)


def outline(width: int, height: int) -> Floats:
    """The picture's corners, clockwise from the top left."""
    return np.array([[0, 0], [width, 0], [width, height], [0, height]], np.float64)


def plausible(matrix: Floats, width: int, height: int) -> bool:
    """Whether a camera could have moved so: no mirroring, no horizon across the picture, no extreme zoom."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    cubes = [depth * depth * depth for depth in (i, g * width + i, h * height + i, g * width + h * height + i)]
    if not all(cube and _MAX_ZOOM**-2 < determinant / cube < _MAX_ZOOM**2 for cube in cubes):
        return False
    return all(abs(term) < _MAX_ZOOM**2 * abs(i) for term in (a, b, c / MAX_SIDE, d, e, f / MAX_SIDE))


def shared_area(matrix: Floats, area: Floats) -> Floats:
    """The corners of the part of a convex area that a plausible motion keeps within that area; maybe none."""
    size, shared = cv2.intersectConvexConvex(project(matrix, area).astype(np.float32), area.astype(np.float32))
    if size <= 0:
        return np.empty((0, 2))
    return project(inverse(matrix), shared.astype(np.float64).reshape(-1, 2))


def overlap(matrix: Floats, width: int, height: int) -> float:
    """The share of the current frame, 0 to 1, that the reference shows too. It is 0 for an implausible motion."""
    if not plausible(matrix, width, height):
        return 0.0
    shared = shared_area(matrix, outline(width, height))
    return min(1.0, cv2.contourArea(shared.astype(np.float32)) / (width * height)) if len(shared) else 0.0


def pose_prior(camera: Camera | None, current: Pose | None, reference: Pose | None) -> Floats | None:
    """The motion of flat ground that two poses predict, K (R + t n'/d) K^-1, or None if they predict nothing.

    With attitudes but no position or height, it is the motion of the rotation alone.
    """
    if camera is None or current is None or reference is None or current.camera is None or reference.camera is None:
        return None
    here = there = None
    if current.position is not None:
        here, there = (camera.ground_to_picture(pose, current.position) for pose in (current, reference))
    if here is None or there is None:
        here, there = (camera.matrix() @ view.optical_matrix().T for view in (current.camera, reference.camera))
    matrix = there @ inverse(here)
    return np.asarray(matrix / matrix[2, 2]) if plausible(matrix, camera.width, camera.height) else None
