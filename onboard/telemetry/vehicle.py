"""Turns one vehicle's MAVLink messages into a track, live or from a log."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

from onboard.pose import Attitude, Position
from onboard.telemetry.clock import BootClock
from onboard.telemetry.framing import Message, mavlink, sender
from onboard.telemetry.track import LONGEST_GAP_S, Series, Track, Values, attitude_of, position_of

_FIX_3D = 3
_FIX_MEMORY_S = 10.0
_UNKNOWN_ALTITUDE_M = -1000
# A step that the reported speed or turn rate cannot explain, by this much, is a reset of the estimator.
_JUMP_M, _JUMP_M_PER_S = 3.0, 10.0
_JUMP_RAD, _JUMP_RAD_PER_S = math.radians(10), 1.5
_LEAST_UPRIGHT = 0.7  # The cosine of the tilt past which a rangefinder no longer sees the ground below.


def _is_fresh(series: Series, time: float) -> bool:
    return bool(series) and time - series.times[-1] < LONGEST_GAP_S


class Vehicle:
    """Follows the autopilot at `address` (system, component), and the gimbals of its system."""

    def __init__(self, address: tuple[int, int]) -> None:
        self.address = address
        self.track = Track()
        self._clocks: defaultdict[int, BootClock] = defaultdict(BootClock)
        self.clock = self._clocks[address[1]]
        self._latest: dict[tuple[int, int], tuple[int, float]] = {}
        self._no_fix_at = -math.inf
        self._has_estimate = False
        self._range_at = -math.inf
        self._gimbal_at = -math.inf
        self._gimbal: tuple[int, int] | None = None

    def take(self, message: Message, now: float) -> None:
        """Takes any message, which arrived at `now` seconds on the track's clock."""
        kind, (system, component) = message.get_msgId(), sender(message)
        if system == self.address[0] and kind in _HANDLERS and (component == self.address[1] or kind in _ANY_COMPONENT):
            boot_ms = getattr(message, "time_boot_ms", 0)
            _HANDLERS[kind](self, message, self._stamped(kind, component, boot_ms, now) if boot_ms else now)

    def _stamped(self, kind: int, component: int, boot_ms: int, now: float) -> float:
        """Messages stay in the order of their stamps, even when the clock's offset has just been corrected."""
        time = self._clocks[component].local(boot_ms, now)
        last_ms, last_time = self._latest.get((kind, component), (boot_ms, time))
        if boot_ms > last_ms:
            time = max(time, last_time + 1e-6)
        self._latest[kind, component] = boot_ms, time
        return time

    def _turn(self, message: Message, time: float, quaternion: Values) -> None:
        body, jump = self.track.body, False
        if body:
            cosine = abs(sum(a * b for a, b in zip(body[-1], quaternion, strict=True)))
            rate = math.hypot(message.rollspeed, message.pitchspeed, message.yawspeed) + _JUMP_RAD_PER_S
            jump = 2 * math.acos(min(cosine, 1.0)) > _JUMP_RAD + rate * (time - body.times[-1])
        body.add_quaternion(time, quaternion, jump)

    def _attitude(self, message: Message, time: float) -> None:
        attitude = attitude_of(*map(math.degrees, (message.yaw, message.pitch, message.roll)))
        if attitude is not None:
            self._turn(message, time, attitude.quaternion().tolist())

    def _attitude_quaternion(self, message: Message, time: float) -> None:
        self._turn(message, time, (message.q1, message.q2, message.q3, message.q4))

    def _position(self, message: Message, time: float) -> None:
        if not self._has_estimate:  # The receiver's own positions only stood in for these.
            self._has_estimate = True
            self.track.position.forget(math.inf)
            self.track.altitude.forget(math.inf)
        track, position, jump = self.track, position_of(message.lat / 1e7, message.lon / 1e7), False
        track.height.add_metres(time, message.relative_alt / 1000)
        # With no fix, ArduPilot goes on sending the last place it knew.
        if position is None or time - self._no_fix_at < _FIX_MEMORY_S:
            return
        if track.position:
            moved = math.hypot(*Position(*track.position[-1]).offset_to(position))
            speed = math.hypot(message.vx, message.vy) / 100
            # An autopilot that reports no speed at all gives nothing to judge by.
            jump = speed > 0 and moved > _JUMP_M + (speed + _JUMP_M_PER_S) * (time - track.position.times[-1])
        track.add_position(time, position, jump)
        track.altitude.add_metres(time, message.alt / 1000)

    def _gps(self, message: Message, time: float) -> None:
        self._no_fix_at = time if message.fix_type < _FIX_3D else -math.inf
        if not self._has_estimate and message.fix_type >= _FIX_3D:
            self.track.add_position(time, position_of(message.lat / 1e7, message.lon / 1e7))
            self.track.altitude.add_metres(time, message.alt / 1000)

    def _system_time(self, message: Message, time: float) -> None:
        self.track.add_utc(time, message.time_unix_usec / 1e6)

    def _range(self, message: Message, time: float) -> None:
        usable = message.min_distance < message.current_distance < message.max_distance and message.signal_quality != 1
        if usable and message.orientation == mavlink.MAV_SENSOR_ROTATION_PITCH_270:
            _, x, y, _ = self.track.body[-1] if _is_fresh(self.track.body, time) else (1, 0, 0, 0)
            if (upright := 1 - 2 * (x * x + y * y)) > _LEAST_UPRIGHT:
                self._range_at = time
                self.track.clearance.add_metres(time, message.current_distance / 100 * upright)

    def _over_terrain(self, time: float, metres: float) -> None:
        if time - self._range_at > LONGEST_GAP_S:
            self.track.clearance.add_metres(time, metres)

    def _terrain(self, message: Message, time: float) -> None:
        if message.spacing:
            self._over_terrain(time, message.current_height)

    def _altitude(self, message: Message, time: float) -> None:
        if message.altitude_terrain > _UNKNOWN_ALTITUDE_M and message.bottom_clearance > 0:
            self._over_terrain(time, message.bottom_clearance)

    def _gimbal_status(self, message: Message, time: float) -> None:
        device = message.get_srcComponent(), message.gimbal_device_id
        if time - self._gimbal_at > LONGEST_GAP_S:
            self._gimbal = device
        if device != self._gimbal or message.failure_flags:
            return
        self._gimbal_at, flags = time, message.flags
        from_north = flags & (mavlink.GIMBAL_DEVICE_FLAGS_YAW_IN_EARTH_FRAME | mavlink.GIMBAL_DEVICE_FLAGS_YAW_LOCK)
        from_heading = flags & mavlink.GIMBAL_DEVICE_FLAGS_YAW_IN_VEHICLE_FRAME or not from_north
        (self.track.gimbal if from_heading else self.track.camera).add_quaternion(time, message.q)

    def _older_gimbal(self, time: float, attitude: Attitude | None, from_north: bool = False) -> None:
        if time - self._gimbal_at > LONGEST_GAP_S:
            (self.track.camera if from_north else self.track.gimbal).add_attitude(time, attitude)

    def _mount_orientation(self, message: Message, time: float) -> None:
        from_north = math.isfinite(message.yaw_absolute) and message.yaw_absolute != 0  # 0: the field was not sent.
        yaw = message.yaw_absolute if from_north else message.yaw
        self._older_gimbal(time, attitude_of(yaw, message.pitch, message.roll), from_north)

    def _mount_status(self, message: Message, time: float) -> None:
        angles = message.pointing_c / 100, message.pointing_a / 100, message.pointing_b / 100
        self._older_gimbal(time, attitude_of(*angles))


_ANY_COMPONENT: dict[int, Callable[[Vehicle, Message, float], None]] = {
    mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR: Vehicle._range,
    mavlink.MAVLINK_MSG_ID_GIMBAL_DEVICE_ATTITUDE_STATUS: Vehicle._gimbal_status,
    mavlink.MAVLINK_MSG_ID_MOUNT_ORIENTATION: Vehicle._mount_orientation,
    mavlink.MAVLINK_MSG_ID_MOUNT_STATUS: Vehicle._mount_status,
}
_HANDLERS = _ANY_COMPONENT | {
    mavlink.MAVLINK_MSG_ID_ATTITUDE: Vehicle._attitude,
    mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION: Vehicle._attitude_quaternion,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: Vehicle._position,
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: Vehicle._gps,
    mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: Vehicle._system_time,
    mavlink.MAVLINK_MSG_ID_TERRAIN_REPORT: Vehicle._terrain,
    mavlink.MAVLINK_MSG_ID_ALTITUDE: Vehicle._altitude,
}
TRACK_MESSAGES = frozenset(_HANDLERS)
