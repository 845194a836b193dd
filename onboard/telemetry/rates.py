"""Asks the autopilot for the messages that a pose needs, and asks again whenever they come too slowly."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from onboard.telemetry.framing import Message, mavlink

# Messages a second. Together they take under half of a 57600 baud line.
_NEEDED_HZ = {
    mavlink.MAVLINK_MSG_ID_ATTITUDE: 25,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: 10,
}
# Not every aircraft has these, so they are asked for only a few times.
_WELCOME_HZ = {
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: 2,
    mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: 1,
    mavlink.MAVLINK_MSG_ID_SYS_STATUS: 1,
    mavlink.MAVLINK_MSG_ID_GIMBAL_DEVICE_ATTITUDE_STATUS: 10,
    mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR: 5,
    mavlink.MAVLINK_MSG_ID_TERRAIN_REPORT: 1,
}
# ArduPilot before 4.0 knows only groups of messages.
_OLD_GROUPS = {
    mavlink.MAVLINK_MSG_ID_ATTITUDE: mavlink.MAV_DATA_STREAM_EXTRA1,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: mavlink.MAV_DATA_STREAM_POSITION,
}
_FIRST_LOOK_S, _LOOK_S = 0.5, 3.0
_ENOUGH = 0.6  # The share of a rate that will do: autopilots round it, and lower it on a busy link.
_TRIES = 3


class RateRequests:
    """Counts before it asks, so that it never slows a message that already comes faster."""

    def __init__(self, autopilot: tuple[int, int], now: float) -> None:
        self._autopilot = autopilot
        self._since, self._due = now, now + _FIRST_LOOK_S
        self._heard: Counter[int] = Counter()
        self._asked: Counter[int] = Counter()

    def heard(self, kind: int) -> None:
        self._heard[kind] += 1

    def due(self, now: float) -> Iterator[Message]:
        if now < self._due:
            return
        heard, seconds = self._heard, now - self._since
        self._heard, self._since, self._due = Counter(), now, now + _LOOK_S
        for kind, hertz in (_NEEDED_HZ | _WELCOME_HZ).items():
            if heard[kind] >= _ENOUGH * hertz * seconds:
                self._asked[kind] = 0
            elif kind in _NEEDED_HZ or self._asked[kind] < _TRIES:
                yield from self._ask(kind, hertz)

    def _ask(self, kind: int, hertz: int) -> Iterator[Message]:
        command = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        yield mavlink.MAVLink_command_long_message(*self._autopilot, command, 0, kind, 1e6 / hertz, 0, 0, 0, 0, 0)
        if self._asked[kind] and kind in _OLD_GROUPS:
            yield mavlink.MAVLink_request_data_stream_message(*self._autopilot, _OLD_GROUPS[kind], hertz, 1)
        self._asked[kind] += 1
