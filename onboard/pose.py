"""Where the camera is and which way it looks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_EQUATOR_M = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014
# Optical axes (x right, y down, z ahead) as forward-right-down axes.
_FRD_FROM_OPTICAL = np.array([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


@dataclass(frozen=True)
class Attitude:
    """Yaw, pitch and roll in degrees (ZYX), from north-east-down. A pitch of -90 looks straight down."""

    yaw: float
    pitch: float
    roll: float

    def matrix(self) -> Floats:
        """The rotation that takes forward-right-down axes to north-east-down."""
        angles = np.radians([self.yaw, self.pitch, self.roll])
        (cy, cp, cr), (sy, sp, sr) = np.cos(angles), np.sin(angles)
        return np.array(
            [
                [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
                [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
                [-sp, cp * sr, cp * cr],
            ]
        )

    def optical_matrix(self) -> Floats:
        """The rotation that takes a camera's rays (x right, y down, z ahead) to north-east-down."""
        return np.asarray(self.matrix() @ _FRD_FROM_OPTICAL)

    def quaternion(self) -> Floats:
        """The same rotation as w, x, y, z."""
        halves = np.radians([self.yaw, self.pitch, self.roll]) / 2
        (cy, cp, cr), (sy, sp, sr) = np.cos(halves), np.sin(halves)
        return np.array(
            [
                cr * cp * cy + sr * sp * sy,
                sr * cp * cy - cr * sp * sy,
                cr * sp * cy + sr * cp * sy,
                cr * cp * sy - sr * sp * cy,
            ]
        )

    @classmethod
    def from_matrix(cls, matrix: Floats) -> Attitude:
        level = math.hypot(matrix[0, 0], matrix[1, 0])
        pitch = math.degrees(math.atan2(-matrix[2, 0], level))
        if level < 1e-7:  # Straight up or down, yaw and roll are one turn: call it yaw.
            return cls(math.degrees(math.atan2(-matrix[0, 1], matrix[1, 1])), pitch, 0.0)
        yaw, roll = math.atan2(matrix[1, 0], matrix[0, 0]), math.atan2(matrix[2, 1], matrix[2, 2])
        return cls(math.degrees(yaw), pitch, math.degrees(roll))

    @classmethod
    def from_quaternion(cls, quaternion: Floats) -> Attitude:
        w, x, y, z = quaternion / np.linalg.norm(quaternion)
        rows = [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
        return cls.from_matrix(np.array(rows))


@dataclass(frozen=True)
class Position:
    """WGS-84 latitude and longitude in degrees."""

    lat: float
    lon: float

    def _metres_per_degree(self) -> tuple[float, float]:
        latitude = math.radians(self.lat)
        squash = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
        across = math.radians(_EQUATOR_M) / math.sqrt(squash)
        return across * (1 - _ECCENTRICITY_SQUARED) / squash, across * max(math.cos(latitude), 1e-9)

    def offset_to(self, other: Position) -> tuple[float, float]:
        """Metres north and east to another position, on a flat earth that touches here."""
        north, east = self._metres_per_degree()
        return (other.lat - self.lat) * north, ((other.lon - self.lon + 180) % 360 - 180) * east

    def moved(self, north_m: float, east_m: float) -> Position:
        """The inverse of `offset_to`."""
        north, east = self._metres_per_degree()
        return Position(self.lat + north_m / north, (self.lon + east_m / east + 180) % 360 - 180)


@dataclass(frozen=True)
class Pose:
    """What is known at one instant; None is unknown.

    `height` is in metres above the ground (above home when nothing better is known), `altitude` above sea level.
    `camera` is where the lens points, `body` where the airframe does. `utc_us` counts microseconds from 1970.
    """

    position: Position | None = None
    height: float | None = None
    altitude: float | None = None
    camera: Attitude | None = None
    body: Attitude | None = None
    utc_us: int | None = None
