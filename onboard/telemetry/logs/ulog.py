"""PX4's onboard logs (.ulg): messages of a length, a type letter and a body, with the topics' layouts at the start.

pyulog prints, and believes the sizes in a damaged file. The tests hold this reader to its results.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from onboard.telemetry.logs.log import Bytes, Log, without_strays
from onboard.telemetry.track import Track, position_of

MAGIC = b"ULog\x01\x12\x35"
_HEADER_BYTES = 16
_HEAD = struct.Struct("<HB")
_TYPES = b"BFIMPQARDLCSO"
_NEXT_DATA = re.compile(rb"(?=.[\x00-\x03]D)", re.DOTALL)
_FIELD = re.compile(r"(\w+)(?:\[(\d{1,4})\])? (\w+)", re.ASCII)
_CODES = {"int8_t": "b", "uint8_t": "B", "int16_t": "h", "uint16_t": "H", "int32_t": "i", "uint32_t": "I"}
_CODES |= {"int64_t": "q", "uint64_t": "Q", "float": "f", "double": "d", "bool": "B", "char": "B"}
_MOST_VALUES = 500
_WANTED = (
    "vehicle_attitude",
    "vehicle_global_position",
    "vehicle_local_position",
    "vehicle_gps_position",
    "home_position",
    "gimbal_device_attitude_status",
)
_FIX_3D = 3
_YAW_LOCK, _YAW_FROM_HEADING, _YAW_FROM_NORTH = 16, 32, 64

_Fields = dict[str, float]


class _Format(NamedTuple):
    layout: struct.Struct
    names: list[str]


def _format(definition: str) -> _Format:
    """The leading fields of plain types, which are all that the wanted topics have. Final padding is not logged."""
    codes, names = "<", list[str]()
    for kind, count, name in _FIELD.findall(definition):
        if kind not in _CODES or len(names) + int(count or 1) > _MOST_VALUES:
            break
        codes += count + ("x" if name.startswith("_padding") else _CODES[kind])
        if not name.startswith("_padding"):
            names += [f"{name}{place}" for place in range(int(count))] if count else [name]
    return _Format(struct.Struct(re.sub(r"(?<=\D)\d*x$", "", codes)), names)


def _messages(data: Bytes) -> Iterator[tuple[int, bytes]]:
    at = _HEADER_BYTES
    while at + _HEAD.size <= len(data):
        size, kind = _HEAD.unpack_from(data, at)
        end = at + _HEAD.size + size
        if kind in _TYPES and end <= len(data) and data[end + 2 : end + 3] in _TYPES:
            yield kind, data[at + _HEAD.size : end]
            at = end
        else:
            at = found.start() if (found := _NEXT_DATA.search(data, at + 1)) else len(data)


def _records(data: Bytes) -> Iterator[tuple[float, tuple[str, _Fields]]]:
    formats: dict[str, _Format] = {}
    topics: dict[bytes, str] = {}
    for kind, body in _messages(data):
        if kind == ord("D") and (topic := topics.get(body[:2])) in formats:
            layout, names = formats[topic]
            if len(body) >= 2 + layout.size and "timestamp" in names:
                fields = dict(zip(names, layout.unpack_from(body, 2), strict=True))
                yield fields["timestamp"] / 1e6, (topic, fields)
        elif kind == ord("F"):
            topic, _, definition = body.decode("ascii", "replace").partition(":")
            if topic in _WANTED:
                formats[topic] = _format(definition)
        elif kind == ord("A") and body[:1] == b"\0":  # The first instance of each topic.
            topics[body[1:3]] = body[3:].decode("ascii", "replace")


class _Reader:
    def __init__(self) -> None:
        self.track = Track()
        self.home_m: float | None = None
        self._origin_m: float | None = None
        self._resets: dict[str, float | None] = {}

    def _was_reset(self, fields: _Fields, counter: str) -> bool:
        last, self._resets[counter] = self._resets.get(counter), fields.get(counter)
        return last != fields.get(counter)

    def take(self, time: float, topic: str, fields: _Fields) -> None:
        track, quaternion = self.track, [fields.get(f"q{place}", math.nan) for place in range(4)]
        if topic == "vehicle_attitude":
            track.body.add_quaternion(time, quaternion, self._was_reset(fields, "quat_reset_counter"))
        elif topic == "vehicle_global_position":
            self._position(time, fields)
        elif topic == "vehicle_local_position" and fields.get("z_global"):
            self._origin_m = fields.get("ref_alt")
        elif topic == "vehicle_gps_position" and fields.get("fix_type", 0) >= _FIX_3D and track.utc_origin is None:
            track.add_utc(time, fields.get("time_utc_usec", 0) / 1e6)
        elif topic == "gimbal_device_attitude_status" and isinstance(flags := fields.get("device_flags"), int):
            from_heading = flags & _YAW_FROM_HEADING or not flags & (_YAW_LOCK | _YAW_FROM_NORTH)
            (track.gimbal if from_heading else track.camera).add_quaternion(time, quaternion)

    def _position(self, time: float, fields: _Fields) -> None:
        track, altitude = self.track, fields.get("alt", math.nan)
        if fields.get("lat_lon_valid", 1):
            position = position_of(fields.get("lat"), fields.get("lon"))
            track.add_position(time, position, self._was_reset(fields, "lat_lon_reset_counter"))
        track.altitude.add_metres(time, altitude)
        if (ground := self._origin_m if self.home_m is None else self.home_m) is not None:
            track.height.add_metres(time, altitude - ground)
        if fields.get("terrain_alt_valid"):
            track.clearance.add_metres(time, altitude - fields.get("terrain_alt", math.nan))


def read_ulog(data: Bytes) -> Log:
    reader = _Reader()

    def timely() -> Iterator[tuple[float, tuple[str, _Fields]]]:
        for time, (topic, fields) in _records(data):
            if topic == "home_position":  # It bears the time at which it was set, which may be long ago.
                reader.home_m = fields.get("alt")
            else:
                yield time, (topic, fields)

    for time, record in without_strays(timely()):
        reader.take(time, *record)
    return Log("PX4", reader.track)
