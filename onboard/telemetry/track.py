"""Samples of a flight, each kind at its own rate, and the pose that they give at any instant."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence

import numpy as np

from onboard.pose import Attitude, Pose, Position

DOWNWARD = Attitude(0.0, -90.0, 0.0)  # A fixed camera that looks straight down, its picture's top towards the nose.
LONGEST_GAP_S = 2.5  # Bridged in any log. A slower log is bridged up to `_GAP_STEPS` of its own steps.
_GAP_STEPS = 3
# How far a series is extrapolated: `_GAP_STEPS` of its steps, but at least the delay of a serial link.
_LEAST_REACH_S, REACH_S = 0.3, 1.5
_LONGEST_LEVER = 10  # Samples much closer together than the distance to go would only magnify their noise.
_HIGHEST_M = 100_000
_UTC_RANGE_S = (946_684_800, 7_258_118_400)  # 2000 to 2200. Anything earlier is a clock that was never set.

Values = Sequence[float]


def position_of(lat: float | None, lon: float | None) -> Position | None:
    """A position, unless the numbers are out of range or the 0, 0 that receivers give with no fix."""
    if lat is None or lon is None or not (abs(lat) <= 90 and abs(lon) <= 180) or lat == lon == 0:
        return None
    return Position(lat, lon)


def attitude_of(yaw: float | None, pitch: float | None, roll: float | None) -> Attitude | None:
    if yaw is None or pitch is None or roll is None or not all(abs(angle) <= 720 for angle in (yaw, pitch, roll)):
        return None
    return Attitude(yaw, pitch, roll)


def metres_of(value: float | None) -> float | None:
    return value if value is not None and abs(value) < _HIGHEST_M else None


def is_date(seconds: float) -> bool:
    """Whether this many seconds since 1970 can be the reading of a clock that has been set."""
    return _UTC_RANGE_S[0] <= seconds < _UTC_RANGE_S[1]


def compose(outer: Attitude, inner: Attitude) -> Attitude:
    """The attitude of something that is turned by `inner` on a platform that is turned by `outer`."""
    return Attitude.from_matrix(outer.matrix() @ inner.matrix())


def _linear(first: Values, second: Values, share: float) -> Values:
    return [a + (b - a) * share for a, b in zip(first, second, strict=True)]


def _on_globe(first: Values, second: Values, share: float) -> Values:
    lat = first[0] + (second[0] - first[0]) * share
    lon = first[1] + math.remainder(second[1] - first[1], 360) * share
    return min(max(lat, -90.0), 90.0), math.remainder(lon, 360)


def _slerp(first: Values, second: Values, share: float) -> Values:
    cosine = sum(a * b for a, b in zip(first, second, strict=True))
    angle = max(math.acos(min(abs(cosine), 1.0)), 1e-9)
    weights = math.sin((1 - share) * angle), math.copysign(1, cosine) * math.sin(share * angle)
    return [(a * weights[0] + b * weights[1]) / math.sin(angle) for a, b in zip(first, second, strict=True)]


class Series:
    """Samples of one quantity in rising time, in seconds."""

    def __init__(self, width: int = 1, blend: Callable[[Values, Values, float], Values] = _linear) -> None:
        self.times = array("d")
        self._values = array("d")
        self._jumps = bytearray()
        self._width, self._blend = width, blend

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Values:
        start = index % len(self) * self._width
        return self._values[start : start + self._width]

    def add(self, time: float, values: Values, jump: bool = False) -> None:
        """Keeps a sample that is later than the last. `jump`: the estimate was reset, so nothing leads up to it."""
        if math.isfinite(time + sum(values)) and (not self.times or time > self.times[-1]):
            self.times.append(time)
            self._values.extend(values)
            self._jumps.append(jump)

    def forget(self, before: float) -> None:
        count = bisect_left(self.times, before)
        del self.times[:count], self._jumps[:count], self._values[: count * self._width]

    def at(self, time: float) -> Values | None:
        """Interpolated between samples, extrapolated a little at an end, a gap or a jump, and otherwise unknown."""
        times, after = self.times, bisect_right(self.times, time)
        if self._joined(after):
            return self._along(after - 1, after, time)
        if not times:
            return None
        ahead = after == len(times) or (after > 0 and time - times[after - 1] <= times[after] - time)
        return self._beyond(after - 1, -1, time) if ahead else self._beyond(after, 1, time)

    def _beyond(self, edge: int, inwards: int, time: float) -> Values | None:
        """Goes on from an edge, at the rate of the few samples that lead up to it."""
        inner = edge
        while abs(inner - edge) < _GAP_STEPS and self._joined(max(inner, inner + inwards)):
            inner += inwards
        baseline, distance = abs(self.times[edge] - self.times[inner]), abs(time - self.times[edge])
        reach = _GAP_STEPS * baseline / abs(inner - edge) if baseline else REACH_S
        if distance > min(max(reach, _LEAST_REACH_S), REACH_S):
            return None
        return self._along(inner, edge, time) if distance < _LONGEST_LEVER * baseline else self[edge]

    def _along(self, first: int, second: int, time: float) -> Values:
        share = (time - self.times[first]) / (self.times[second] - self.times[first])
        return self._blend(self[first], self[second], share)

    def _joined(self, index: int) -> bool:
        """Whether the sample before this one leads smoothly to it."""
        times = self.times
        if not 0 < index < len(times) or self._jumps[index]:
            return False
        step = times[index] - times[index - 1]
        beside = (times[at] - times[at - 1] for at in (index - 1, index + 1) if 0 < at < len(times))
        return step <= LONGEST_GAP_S or step <= _GAP_STEPS * min(beside, default=step)


class Lengths(Series):
    """Heights in metres."""

    def add_metres(self, time: float, metres: float | None) -> None:
        if (value := metres_of(metres)) is not None:
            self.add(time, (value,))

    def metres_at(self, time: float) -> float | None:
        values = self.at(time)
        return None if values is None else values[0]


class Rotations(Series):
    """Attitudes, kept and interpolated as quaternions."""

    def __init__(self) -> None:
        super().__init__(4, _slerp)

    def add_quaternion(self, time: float, quaternion: Values, jump: bool = False) -> None:
        if len(quaternion) == 4 and 0.5 < (norm := math.hypot(*quaternion)) < 2:
            self.add(time, [part / norm for part in quaternion], jump)

    def add_attitude(self, time: float, attitude: Attitude | None, jump: bool = False) -> None:
        if attitude is not None:
            self.add(time, attitude.quaternion().tolist(), jump)

    def attitude_at(self, time: float) -> Attitude | None:
        values = self.at(time)
        return None if values is None else Attitude.from_quaternion(np.array(values))


class Track:
    """One flight on one clock.

    `height` is above home and `clearance` above the ground itself. `camera` has its yaw from north, and `gimbal`
    from the aircraft's heading. `utc_origin` is the UTC, in seconds since 1970, at which the track's clock read 0.
    """

    def __init__(self) -> None:
        self.position = Series(2, _on_globe)
        self.height, self.clearance, self.altitude = Lengths(), Lengths(), Lengths()
        self.body, self.camera, self.gimbal = Rotations(), Rotations(), Rotations()
        self.utc_origin: float | None = None
        self._has_gimbal = False

    def _all(self) -> tuple[Series, ...]:
        return self.position, self.height, self.clearance, self.altitude, self.body, self.camera, self.gimbal

    def add_position(self, time: float, position: Position | None, jump: bool = False) -> None:
        if position is not None:
            self.position.add(time, (position.lat, position.lon), jump)

    def add_utc(self, time: float, utc_s: float) -> None:
        if is_date(utc_s) and math.isfinite(time):
            self.utc_origin = utc_s - time

    def add_pose(self, time: float, pose: Pose) -> None:
        self.add_position(time, pose.position)
        self.height.add_metres(time, pose.height)
        self.altitude.add_metres(time, pose.altitude)
        self.camera.add_attitude(time, pose.camera)
        self.body.add_attitude(time, pose.body)
        if pose.utc_us is not None and self.utc_origin is None:
            self.add_utc(time, pose.utc_us / 1e6)

    def forget(self, before: float) -> None:
        self._has_gimbal |= bool(self.camera or self.gimbal)
        for series in self._all():
            series.forget(before)

    def span(self) -> tuple[float, float] | None:
        """The times of the first and the last sample."""
        times = [series.times[end] for series in self._all() if series for end in (0, -1)]
        return (min(times), max(times)) if times else None

    def pose_at(self, time: float, mount: Attitude = DOWNWARD) -> Pose | None:
        """`mount` is how the camera is fixed to the airframe, unless a gimbal has reported."""
        place, body = self.position.at(time), self.body.attitude_at(time)
        clearance = self.clearance.metres_at(time)
        known = (
            None if place is None else Position(*place),
            self.height.metres_at(time) if clearance is None else clearance,
            self.altitude.metres_at(time),
            self._camera_at(time, body, mount),
            body,
        )
        if all(part is None for part in known):
            return None
        utc_s = math.nan if self.utc_origin is None else self.utc_origin + time
        return Pose(*known, round(utc_s * 1e6) if is_date(utc_s) else None)

    def _camera_at(self, time: float, body: Attitude | None, mount: Attitude) -> Attitude | None:
        camera = self.camera.attitude_at(time)
        if camera is not None or body is None:
            return camera
        if (gimbal := self.gimbal.attitude_at(time)) is not None:
            return compose(Attitude(body.yaw, 0.0, 0.0), gimbal)
        # A gimbal that has fallen silent may point anywhere.
        return None if self._has_gimbal or self.camera or self.gimbal else compose(body, mount)
