"""A seeded flight: its pictures, its true and measured poses, and the true motion between any two frames."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.frame import Box, Frame, Video, check_size
from onboard.pose import Attitude, Floats, Pose
from onboard.sim.ground import ELEVATION_M, Ground, generated_ground
from onboard.sim.paths import PATHS, InsErrors, Plan, Wander
from onboard.sim.render import Renderer, Sensor
from onboard.sim.vehicles import Traffic

PoseKind = Literal["true", "ins", "none"]

START_UTC_US = 1_750_507_200_000_000  # 2025-06-21 12:00 UTC
_BT601 = 6
_INS_NOISE_SHARE = 0.1
_FARTHEST_START_M = 100_000
_RANGES = {
    "fps": (0.01, 1000),
    "speed": (0, 1000),
    "height": (2, 1000),
    "heading": (-360, 360),
    "fov": (1, 120),
    "tilt": (0, 90),
    "light": (0.05, 4),
    "noise": (0, 50),
    "wobble": (0, 10),
    "vehicles": (0, 100),
}


@dataclass(frozen=True, kw_only=True)
class Flight:
    """A camera fixed to an aircraft, `tilt` degrees forward of straight down.

    `start` is metres north and east of the ground's origin. `light` is a gain, `noise` the sensor's sigma in grey
    levels, `wobble` the turbulence in degrees. `seed` picks the noise, wobble, traffic and INS errors, not the ground.
    """

    path: str = "advance"
    size: tuple[int, int] = (640, 512)
    fps: float | Fraction = 30
    speed: float = 12.0
    height: float = 80.0
    heading: float = 0.0
    start: tuple[float, float] = (0.0, 0.0)
    fov: float = 60.0
    tilt: float = 0.0
    light: float = 1.0
    noise: float = 1.0
    wobble: float = 0.3
    vehicles: int = 0
    seed: int = 0
    ground: Ground = field(default_factory=lambda: generated_ground(0))
    ins: InsErrors = field(default_factory=InsErrors)

    def __post_init__(self) -> None:
        if self.path not in PATHS:
            raise InputError(f"there is no flight path {self.path!r}; use one of {', '.join(PATHS)}")
        check_size(*self.size)
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"a flight's {name} cannot be {getattr(self, name)}; use {low} to {high}")
        if max(map(abs, self.start)) > _FARTHEST_START_M:
            raise InputError(f"a flight cannot start so far out; keep north and east within {_FARTHEST_START_M} m")

    @cached_property
    def camera(self) -> Camera:
        return Camera.from_fov(*self.size, self.fov)

    @cached_property
    def video(self) -> Video:
        return Video(*self.size, Fraction(self.fps).limit_denominator(1001), colorspace=_BT601, camera=self.camera)

    def seconds(self, index: int) -> float:
        """The time of a frame."""
        return float(index / self.video.fps)

    def pose(self, seconds: float) -> Pose:
        return self._pose(self._state(seconds), seconds)

    def ins_pose(self, seconds: float) -> Pose:
        """What the aircraft's navigation says at this time."""
        _, bias, noise = self._wanders
        sigmas = np.repeat([self.ins.position_m, self.ins.height_m, self.ins.angle_deg], [2, 1, 3])
        errors = sigmas * (bias.at(seconds) + _INS_NOISE_SHARE * noise.at(seconds))
        return self._pose(self._state(seconds - self.ins.delay_s) + errors, seconds)

    def homography(self, first: int, second: int) -> Floats:
        """Takes the ground's pixels in one frame to its pixels in another."""
        motion = self._to_picture(self.seconds(second)) @ np.linalg.inv(self._to_picture(self.seconds(first)))
        return np.asarray(motion / motion[2, 2])

    def vehicle_boxes(self, index: int) -> list[Box]:
        """Where the moving vehicles are in a frame."""
        seconds = self.seconds(index)
        return self._traffic.boxes(seconds, self._to_picture(seconds), *self.size)

    def frame(self, index: int, pose: PoseKind = "true") -> Frame:
        seconds = self.seconds(index)
        state, to_picture = self._state(seconds), self._to_picture(seconds)
        picture = self._renderer.render(to_picture, state[:2], state[2], self.camera.focal)
        self._traffic.draw(picture, seconds, to_picture)
        known = None if pose == "none" else self.ins_pose(seconds) if pose == "ins" else self._pose(state, seconds)
        return Frame(self._sensor.expose(picture, index), round(index * 1_000_000 / self.video.fps), known)

    def frames(self, count: int | None = None, pose: PoseKind = "true") -> Iterator[Frame]:
        """The first `count` frames, or frames without end."""
        return (self.frame(index, pose) for index in itertools.islice(itertools.count(), count))

    @cached_property
    def _wanders(self) -> tuple[Wander, Wander, Wander]:
        """Turbulence, INS bias and INS noise."""
        key = 3 * self.seed
        return Wander(key, 6, 0.05, 0.8), Wander(key + 1, 6, 0.001, 0.02), Wander(key + 2, 6, 1, 20)

    @cached_property
    def _renderer(self) -> Renderer:
        return Renderer(self.ground, *self.size)

    @cached_property
    def _sensor(self) -> Sensor:
        return Sensor(math.prod(self.size), self.light, self.noise, self.seed)

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self.speed, self.height, self.height * self.size[0] / self.camera.focal)

    @cached_property
    def _traffic(self) -> Traffic:
        return Traffic(self.ground, self.vehicles, self.seed, self._plan.swath, lambda at: self._state(at)[:2])

    def _state(self, seconds: float) -> Floats:
        """North, east and height in metres, then the body's yaw, pitch and roll in degrees."""
        place = PATHS[self.path](self._plan, seconds)
        cos, sin = math.cos(math.radians(self.heading)), math.sin(math.radians(self.heading))
        north = self.start[0] + place.ahead * cos - place.right * sin
        east = self.start[1] + place.ahead * sin + place.right * cos
        gusts = self._wanders[0].at(seconds) * self.wobble * np.repeat([self.height / 500, 1], 3)
        return np.asarray(
            gusts + np.array([north, east, self.height + place.up, self.heading + place.yaw, 0, place.roll])
        )

    def _pose(self, state: Floats, seconds: float) -> Pose:
        north, east, height, yaw, pitch, roll = state.tolist()
        body = Attitude((yaw + 180) % 360 - 180, pitch, roll)
        camera = Attitude.from_matrix(body.matrix() @ Attitude(0, self.tilt - 90, 0).matrix())
        position = self.ground.origin.moved(north, east)
        return Pose(position, height, ELEVATION_M + height, camera, body, START_UTC_US + round(seconds * 1e6))

    def _to_picture(self, seconds: float) -> Floats:
        homography = self.camera.ground_to_picture(self.pose(seconds), self.ground.origin)
        assert homography is not None  # The pose is complete, and above the ground.
        return homography
