"""An autopilot's side of a MAVLink link. Like ArduCopter, it sends nothing but heartbeats until it is asked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.pose import Attitude, Pose

BOOT_S = 90.0  # How long the autopilot has been up when the flight starts, so that its clock is nobody else's.
# The rates in Hz that are given for "the default", and that a log is written at.
LOG_RATES = {
    "ATTITUDE": 50.0,
    "GLOBAL_POSITION_INT": 10.0,
    "GPS_RAW_INT": 5.0,
    "GIMBAL_DEVICE_ATTITUDE_STATUS": 50.0,
    "SYSTEM_TIME": 1.0,
    "SYS_STATUS": 1.0,
}
_GROUPS = {
    mavlink.MAV_DATA_STREAM_ALL: tuple(LOG_RATES),
    mavlink.MAV_DATA_STREAM_EXTRA1: ("ATTITUDE",),
    mavlink.MAV_DATA_STREAM_POSITION: ("GLOBAL_POSITION_INT",),
    mavlink.MAV_DATA_STREAM_EXTENDED_STATUS: ("SYS_STATUS", "GPS_RAW_INT"),
    mavlink.MAV_DATA_STREAM_EXTRA3: ("SYSTEM_TIME", "GIMBAL_DEVICE_ATTITUDE_STATUS"),
}
_NAMES = {getattr(mavlink, f"MAVLINK_MSG_ID_{name}"): name for name in ("HEARTBEAT", *LOG_RATES)}
_SYSTEM, _COMPONENT = 1, mavlink.MAV_COMP_ID_AUTOPILOT1
_MAX_HZ = 200.0
_ENDURANCE_S = 1800.0
_DIFFERENCE_S = 0.2
_ROUNDING_S = 1e-9
_UNKNOWN = 65535


class Autopilot:
    """`pose_at` gives the navigation's pose at a time in the flight, which is also the time that each call takes.

    `rates` holds what is being sent, in Hz. `battery_percent` overrides a charge that otherwise falls slowly.
    """

    def __init__(self, pose_at: Callable[[float], Pose | None], rates: dict[str, float] | None = None) -> None:
        self.rates = {"HEARTBEAT": 1.0, **(rates or {})}
        self.battery_percent: float | None = None
        self._pose_at = pose_at
        self._boot_s = -BOOT_S
        self._next_s: dict[str, float] = {}
        self._replies: list[Any] = []
        self._link = mavlink.MAVLink(None, _SYSTEM, _COMPONENT)
        self._link.robust_parsing = True

    def reboot(self, seconds: float) -> None:
        """Its clock starts again, and it forgets what it was asked for."""
        self._boot_s, self.rates = seconds, {"HEARTBEAT": 1.0}

    def receive(self, data: bytes, seconds: float) -> None:
        for message in self._link.parse_buffer(data) or ():
            kind = message.get_type()
            system, component = getattr(message, "target_system", 0), getattr(message, "target_component", 0)
            if system not in (0, _SYSTEM) or component not in (0, _COMPONENT):
                continue
            if kind == "TIMESYNC" and message.tc1 == 0:
                self._replies.append(self._link.timesync_encode(round((seconds - self._boot_s) * 1e9), message.ts1))
            elif kind == "REQUEST_DATA_STREAM":
                for name in _GROUPS.get(message.req_stream_id, ()):
                    self.rates[name] = min(message.req_message_rate, _MAX_HZ) if message.start_stop else 0
            elif kind in ("COMMAND_LONG", "COMMAND_INT"):
                sender, result = (message.get_srcSystem(), message.get_srcComponent()), self._obey(message)
                self._replies.append(self._link.command_ack_encode(message.command, result, 0, 0, *sender))
                if message.command == mavlink.MAV_CMD_REQUEST_MESSAGE and result == mavlink.MAV_RESULT_ACCEPTED:
                    self._replies += self._report(_NAMES[message.param1], seconds)

    def due(self, seconds: float) -> list[bytes]:
        """The replies that are waiting, and each message whose turn has come."""
        messages, self._replies = self._replies, []
        for name, hz in self.rates.items():
            next_s = self._next_s.get(name, seconds)
            if hz and seconds >= next_s - _ROUNDING_S:
                self._next_s[name] = max(next_s + 1 / hz, seconds + 0.5 / hz)
                messages += self._report(name, seconds)
        return [self._packed(message) for message in messages]

    def _obey(self, command: Any) -> int:
        if command.command not in (mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_REQUEST_MESSAGE):
            return int(mavlink.MAV_RESULT_UNSUPPORTED)
        name, interval_us = _NAMES.get(command.param1), command.param2
        if name is None:
            return int(mavlink.MAV_RESULT_DENIED)
        if command.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            hz = max(1e6 / interval_us, 0) if interval_us else LOG_RATES.get(name, 1)  # A negative one means never.
            if not hz <= _MAX_HZ:
                return int(mavlink.MAV_RESULT_DENIED)
            self.rates[name] = hz
            self._next_s.pop(name, None)
        return int(mavlink.MAV_RESULT_ACCEPTED)

    def _packed(self, message: Any) -> bytes:
        data = bytes(message.pack(self._link))
        self._link.seq = (self._link.seq + 1) % 256
        return data

    def _report(self, name: str, seconds: float) -> list[Any]:
        """The message, if what it tells is known."""
        link, boot_ms = self._link, round((seconds - self._boot_s) * 1000)
        if name == "HEARTBEAT":
            kind = mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
            return [link.heartbeat_encode(*kind, mavlink.MAV_MODE_FLAG_SAFETY_ARMED, 0, mavlink.MAV_STATE_ACTIVE)]
        if name == "SYS_STATUS":
            drained = max(100 * (1 - seconds / _ENDURANCE_S), 25)
            percent = round(drained if self.battery_percent is None else self.battery_percent)
            return [link.sys_status_encode(0, 0, 0, 300, 13_200 + 36 * percent, 1500, percent, 0, 0, 0, 0, 0, 0)]
        seconds = self._boot_s + boot_ms / 1000
        pose = self._pose_at(seconds) or Pose()
        if name == "SYSTEM_TIME":
            return [link.system_time_encode(pose.utc_us or 0, boot_ms)]
        if name == "GIMBAL_DEVICE_ATTITUDE_STATUS" and pose.camera:
            flags, turn = mavlink.GIMBAL_DEVICE_FLAGS_YAW_IN_EARTH_FRAME, pose.camera.quaternion().tolist()
            return [link.gimbal_device_attitude_status_encode(0, 0, boot_ms, flags, turn, *[math.nan] * 3, 0)]
        if name == "ATTITUDE" and pose.body:
            before = (self._pose_at(seconds - _DIFFERENCE_S) or pose).body or pose.body
            turn_rate = Attitude.from_matrix(before.matrix().T @ pose.body.matrix())
            return [link.attitude_encode(boot_ms, *_radians(pose.body), *_radians(turn_rate, 1 / _DIFFERENCE_S))]
        if name in ("GLOBAL_POSITION_INT", "GPS_RAW_INT"):
            return [self._position(name, boot_ms, pose, self._pose_at(seconds - _DIFFERENCE_S) or pose)]
        return []

    def _position(self, name: str, boot_ms: int, pose: Pose, before: Pose) -> Any:
        here, height = pose.position, pose.height or 0
        lat, lon = (round(here.lat * 1e7), round(here.lon * 1e7)) if here else (0, 0)
        place = lat, lon, round(1000 * (height if pose.altitude is None else pose.altitude))
        if name == "GPS_RAW_INT":
            fix = mavlink.GPS_FIX_TYPE_3D_FIX if here else mavlink.GPS_FIX_TYPE_NO_FIX
            return self._link.gps_raw_int_encode(1000 * boot_ms, fix, *place, 80, 120, _UNKNOWN, _UNKNOWN, 14)
        north, east = before.position.offset_to(here) if here and before.position else (0, 0)
        speeds = np.rint(np.array([north, east, (before.height or 0) - height]) * 100 / _DIFFERENCE_S)
        heading = round(pose.body.yaw * 100) % 36000 if pose.body else _UNKNOWN
        velocity = speeds.clip(-32767, 32767).astype(int).tolist()
        return self._link.global_position_int_encode(boot_ms, *place, round(1000 * height), *velocity, heading)


def _radians(attitude: Attitude, gain: float = 1.0) -> list[float]:
    return [math.radians(angle) * gain for angle in (attitude.roll, attitude.pitch, attitude.yaw)]
