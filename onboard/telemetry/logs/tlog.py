"""MAVLink telemetry logs: each record is the logger's time in microseconds, then a frame as it was received."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container, Iterator

from onboard.telemetry.framing import HEADER_BYTES, decode, mavlink, read_header
from onboard.telemetry.logs.log import Bytes, Log, without_strays
from onboard.telemetry.track import is_date
from onboard.telemetry.vehicle import TRACK_MESSAGES, Vehicle

_TIME_BYTES = 8
_RECORD = re.compile(rb"\x00[\x00-\x1f].{6}[\xfd\xfe].{8}", re.DOTALL)
_POSE_MESSAGES = (
    mavlink.MAVLINK_MSG_ID_ATTITUDE,
    mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT,
)


def _records(data: Bytes, kinds: Container[int] = TRACK_MESSAGES) -> Iterator[tuple[float, bytes]]:
    """The records of these kinds. Only one that is not followed by another needs its checksum tried here."""
    found = _RECORD.search(data)
    while found:
        start = found.start() + _TIME_BYTES
        length, kind, _ = read_header(data[start : start + HEADER_BYTES])
        frame, following = data[start : start + length], _RECORD.match(data, start + length)
        whole = following or (len(frame) == length and kind in mavlink.mavlink_map and decode(frame))
        if whole and kind in kinds:
            yield int.from_bytes(data[found.start() : start], "big") / 1e6, frame
        found = following or _RECORD.search(data, start + length if whole else found.start() + 1)


def is_tlog(start: bytes) -> bool:
    return any(decode(frame) for _, frame in _records(start, mavlink.mavlink_map))


def read_tlog(data: Bytes) -> Log:
    """The track of the vehicle that sent the most, on the logger's clock."""
    headers = (read_header(frame) for _, frame in _records(data))
    senders = Counter(address for _, kind, address in headers if kind in _POSE_MESSAGES).most_common()
    if not senders:
        return Log("tlog")
    vehicle, origin = Vehicle(senders[0][0]), None
    for time, frame in without_strays(_records(data)):
        if (message := decode(frame)) is not None:
            origin = time if origin is None else origin
            vehicle.take(message, time - origin)
    log = Log("tlog", vehicle.track)
    if origin is not None and is_date(origin):  # Pictures taken beside the logger are stamped by its clock.
        log.calendar_origin = origin
        if log.track.utc_origin is None:
            log.track.utc_origin = origin
    if len({system for (system, _), count in senders if count * 10 > senders[0][1]}) > 1:
        log.warnings.append(f"the log holds several vehicles; system {vehicle.address[0]}, which sent most, was used")
    return log
