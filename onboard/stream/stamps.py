"""Each frame's number, time and pose, coded as the change from the frame before."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from onboard.errors import StreamError
from onboard.pose import Attitude, Pose, Position
from onboard.stream.bits import BitReader, BitWriter

_PER_DEGREE = 1_000_000  # 11 cm
_PER_METRE = 10
_PER_UNIT_QUATERNION = 2048  # about 0.05 degrees
_UTC_STEP_US = 1000
# How many numbers make the position, height, altitude, camera attitude, body attitude and UTC.
_FIELD_LENGTHS = (2, 1, 1, 4, 4, 1)
_LIMIT = 1 << 62

_Fields = tuple[tuple[int, ...] | None, ...]
_NO_POSE: _Fields = (None,) * len(_FIELD_LENGTHS)


@dataclass(frozen=True)
class Stamp:
    index: int
    time_us: int
    pose: Pose | None = None


def _steps(scale: float, *values: float | None) -> tuple[int, ...] | None:
    known = [value * scale for value in values if value is not None and math.isfinite(value)]
    return tuple(map(round, known)) if len(known) == len(values) and max(map(abs, known)) < 1e12 else None


def _attitude_steps(attitude: Attitude | None, last: tuple[int, ...] | None) -> tuple[int, ...] | None:
    if attitude is None or not math.isfinite(attitude.yaw + attitude.pitch + attitude.roll):
        return None
    quaternion = attitude.quaternion()
    # A quaternion and its negative are one rotation: take the one nearer the last.
    sign = -1 if last is not None and quaternion @ np.array(last) < 0 else 1
    return _steps(sign * _PER_UNIT_QUATERNION, *quaternion.tolist())


def _quantised(stamp: Stamp, last: _Fields) -> _Fields:
    pose = stamp.pose
    if pose is None:
        return _NO_POSE
    return (
        None if pose.position is None else _steps(_PER_DEGREE, pose.position.lat, pose.position.lon),
        _steps(_PER_METRE, pose.height),
        _steps(_PER_METRE, pose.altitude),
        _attitude_steps(pose.camera, last[3]),
        _attitude_steps(pose.body, last[4]),
        None if pose.utc_us is None else (round((pose.utc_us - stamp.time_us) / _UTC_STEP_US),),
    )


def _attitude(steps: tuple[int, ...] | None) -> Attitude | None:
    return Attitude.from_quaternion(np.array(steps, np.float64)) if steps and any(steps) else None


def _pose(fields: _Fields, time_us: int) -> Pose | None:
    if fields == _NO_POSE:
        return None
    position, height, altitude, camera, body, utc = fields
    return Pose(
        None if position is None else Position(position[0] / _PER_DEGREE, position[1] / _PER_DEGREE),
        None if height is None else height[0] / _PER_METRE,
        None if altitude is None else altitude[0] / _PER_METRE,
        _attitude(camera),
        _attitude(body),
        None if utc is None else time_us + utc[0] * _UTC_STEP_US,
    )


class StampChain:
    """The state that both ends keep from one sync point to the next. A shallow copy is independent."""

    def __init__(self, fps: Fraction) -> None:
        self._period_us = 1_000_000 / fps
        self._index = -1
        self._lag_us = 0
        self._fields = _NO_POSE

    def _nominal_us(self, index: int) -> int:
        return round(index * self._period_us)

    def is_expected(self, stamp: Stamp) -> bool:
        """Whether `expected` would give this stamp, so that it need not be written."""
        on_time = stamp.index == self._index + 1 and stamp.time_us == self._nominal_us(stamp.index) + self._lag_us
        return on_time and _quantised(stamp, self._fields) == self._fields

    def expected(self) -> Stamp:
        """Steps on to the next frame, on time and with the same pose."""
        self._index += 1
        time_us = self._nominal_us(self._index) + self._lag_us
        if abs(time_us) > _LIMIT:
            raise StreamError("a frame's time is out of range")
        return Stamp(self._index, time_us, _pose(self._fields, time_us))

    def write(self, out: BitWriter, stamp: Stamp) -> None:
        if stamp.index <= self._index:
            raise ValueError("frame numbers must rise")
        lag_us = stamp.time_us - self._nominal_us(stamp.index)
        fields = _quantised(stamp, self._fields)
        out.unsigned(stamp.index - self._index - 1)
        out.flag(lag_us != self._lag_us)
        if lag_us != self._lag_us:
            out.signed(lag_us - self._lag_us, 8)
        known = [field is not None for field in fields]
        changed = known != [field is not None for field in self._fields]
        out.flag(changed)
        for present in known if changed else ():
            out.flag(present)
        for field, last in zip(fields, self._fields, strict=True):
            for place, value in enumerate(field or ()):
                out.signed(*((value - last[place], 0) if last else (value, 12)))
        self._index, self._lag_us, self._fields = stamp.index, lag_us, fields

    def read(self, bits: BitReader) -> Stamp:
        self._index += bits.unsigned()
        if bits.flag():
            self._lag_us += bits.signed(8)
        changed = bits.flag()
        known = [bits.flag() if changed else field is not None for field in self._fields]
        self._fields = tuple(
            tuple(last[place] + bits.signed() if last else bits.signed(12) for place in range(length))
            if present
            else None
            for present, last, length in zip(known, self._fields, _FIELD_LENGTHS, strict=True)
        )
        return self.expected()
