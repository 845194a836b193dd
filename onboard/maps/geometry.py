"""Homographies and polynomial fields in floating point: for building maps and searching them, never for predicting."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from onboard.camera import Camera
from onboard.motion.geometry import inverse, outline, project
from onboard.pose import Floats, Pose, Position

Size = tuple[int, int]

_STEP = 0.01
_LEAST_HEIGHT_M = 2.0  # Lower than this, the aircraft is standing or taking off.
_MAX_RANGE_RATIO = 6.0  # Between a picture's farthest and nearest corner. Beyond it the ground is far from flat.
_NORTH_EAST_FROM_EAST_SOUTH = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])


def similarity(scale: complex = 1, x: float = 0, y: float = 0) -> Floats:
    """Multiplies x + iy by `scale`, then shifts."""
    return np.array([[scale.real, -scale.imag, x], [scale.imag, scale.real, y], [0.0, 0.0, 1.0]])


def shrinking(level: int) -> Floats:
    """From a picture's pixels to those of the same picture halved `level` times by 2x2 means."""
    scale = 0.5**level
    return similarity(scale, (scale - 1) / 2, (scale - 1) / 2)


def centre(size: Size) -> Floats:
    return (np.array(size, np.float64) - 1) / 2


def grid(size: Size, columns: int, rows: int) -> Floats:
    """The centres of equal cells that cover a picture, a row at a time."""
    x, y = ((np.arange(count) + 0.5) * side / count - 0.5 for side, count in zip(size, (columns, rows), strict=True))
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def inside(points: Floats, size: Size) -> NDArray[np.bool_]:
    return np.asarray((np.abs(points - centre(size)) <= np.array(size) / 2).all(axis=-1))


def local_scale(homography: Floats, size: Size) -> complex:
    """What a homography does at a picture's centre, as the nearest turn and scaling."""
    middle, across, down = project(homography, centre(size) + np.array([[0, 0], [1, 0], [0, 1]]) * _STEP)
    return (complex(*(across - middle)) - 1j * complex(*(down - middle))) / (2 * _STEP)


def is_sound(homography: Floats, size: Size) -> bool:
    """Whether a picture lands unmirrored, on one side of the horizon and not too steeply."""
    depths = np.c_[outline(*size), np.ones(4)] @ homography[2]
    if not np.isfinite(homography).all() or (depths * np.linalg.det(homography) <= 0).any():
        return False
    return bool(np.abs(depths).max() <= _MAX_RANGE_RATIO * np.abs(depths).min())


def fit_homography(points: Floats, targets: Floats) -> Floats | None:
    """By linear least squares, with both sets of points centred and scaled."""
    ways = [similarity(float(np.ptp(each, axis=0).max()), *each.mean(axis=0)) for each in (points, targets)]
    try:
        here, there = project(inverse(ways[0]), points), project(inverse(ways[1]), targets)
        rows = np.zeros((len(here), 2, 8))
        rows[:, 0, :2] = rows[:, 1, 3:5] = here
        rows[:, 0, 2] = rows[:, 1, 5] = 1
        rows[:, :, 6:] = -there[:, :, None] * here[:, None]
        system = rows.reshape(-1, 8)
        found = np.linalg.solve(system.T @ system, system.T @ there.ravel())
    except np.linalg.LinAlgError:
        return None
    return np.asarray(ways[1] @ np.append(found, 1).reshape(3, 3) @ inverse(ways[0]))


def to_ground(camera: Camera, pose: Pose | None, origin: Position) -> Floats | None:
    """From a picture's pixels to metres east and south of `origin`, or None if the pose gives no usable view."""
    if pose is None or pose.height is None or not pose.height >= _LEAST_HEIGHT_M:
        return None
    from_ground = camera.ground_to_picture(pose, origin)
    if from_ground is None or not np.isfinite(from_ground).all():
        return None
    homography = np.asarray(np.linalg.inv(from_ground @ _NORTH_EAST_FROM_EAST_SOUTH))
    return homography if is_sound(homography, (camera.width, camera.height)) else None


def nearest_level(scale: float) -> int:
    """How often to halve a source that has `scale` pixels to each one wanted."""
    return max(0, math.floor(math.log2(max(scale, 1e-9)) + 0.4))


@functools.cache
def terms(degree: int) -> tuple[tuple[int, int], ...]:
    """The powers of x and y in a polynomial, lowest degree first."""
    return tuple((total - down, down) for total in range(degree + 1) for down in range(total + 1))


def polynomials(points: Floats, size: Size, degree: int) -> Floats:
    """Each term's value at each point, as products of Legendre polynomials that span the picture."""
    unit = (points + 0.5) * 2 / np.array(size) - 1
    across, down = np.array(terms(degree)).T
    x, y = legendre.legvander(np.moveaxis(unit, -1, 0), degree)
    return np.asarray(x[..., across] * y[..., down])


class Neighbours:
    """Finds which of many footprints may touch a place, in a time that does not grow with their number."""

    def __init__(self, footprints: Sequence[Floats]) -> None:
        self._side = float(np.median([np.ptp(footprint, axis=0).max() for footprint in footprints])) / 2
        self._squares: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for index, footprint in enumerate(footprints):
            for square in squares_under(footprint, self._side):
                self._squares[square].append(index)

    def near(self, points: Floats) -> list[int]:
        return sorted(
            {index for square in squares_under(points, self._side) for index in self._squares.get(square, ())}
        )


def squares_under(points: Floats, side: float) -> Iterator[tuple[int, int]]:
    """The column and row of each square of a grid that the points' bounding box touches."""
    (left, top), (right, bottom) = (np.floor(end / side).astype(int).tolist() for end in (points.min(0), points.max(0)))
    return itertools.product(range(left, right + 1), range(top, bottom + 1))
