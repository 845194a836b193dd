"""ArduPilot's onboard logs (.bin). Each record is two marker bytes and a type; type 128 defines the others.

pymavlink's reader prints, and can loop on a damaged file. The tests hold this one to its results.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from onboard.telemetry.logs.log import Bytes, Log, without_strays
from onboard.telemetry.track import Track, attitude_of, position_of

_MARKER = b"\xa3\x95"
_FMT = 128
_FMT_LAYOUT = struct.Struct("<3xBB4s16s64s")
_WANTED = ("ATT", "POS", "GPS", "MNT", "TERR")
_CODES = dict(zip("bBhHiIfdqQcCeELMg", "bBhHiIfdqQhHiIiBe", strict=True))
_CODES |= {"n": "4x", "N": "16x", "Z": "64x", "a": "64x"}
_SCALES = {"c": 0.01, "C": 0.01, "e": 0.01, "E": 0.01, "L": 1e-7}
_FIX_3D, _TERRAIN_KNOWN = 3, 2
_GPS_EPOCH_S = 315_964_800
_WEEK_S = 604_800
_LEAP_SECONDS = ((1_483_228_800, 18), (1_435_708_800, 17), (0, 16))  # GPS time runs ahead of UTC from these dates.

_Fields = dict[str, float]


class _Format(NamedTuple):
    name: str
    layout: struct.Struct
    columns: list[tuple[str, float]]


def is_dataflash(start: bytes) -> bool:
    return re.search(rb"\xa3\x95\x80.{86}\xa3\x95\x80", start, re.DOTALL) is not None


def _format(length: int, *texts: bytes) -> _Format | None:
    name, codes, names = (text.split(b"\0")[0].decode("ascii", "replace") for text in texts)
    if name not in _WANTED or not set(codes) <= set(_CODES):
        return None
    layout = struct.Struct("<3x" + "".join(_CODES[code] for code in codes))
    pairs = zip(names.split(","), codes, strict=False)
    columns = [(column, _SCALES.get(code, 1.0)) for column, code in pairs if "x" not in _CODES[code]]
    return _Format(name, layout, columns) if layout.size == length else None


def _boot_time(name: str, fields: _Fields) -> float | None:
    if "TimeUS" in fields:
        return fields["TimeUS"] / 1e6
    milliseconds = fields.get("T" if name == "GPS" else "TimeMS")  # An old GPS record's TimeMS is the time of week.
    return None if milliseconds is None else milliseconds / 1000


def _records(data: Bytes) -> Iterator[tuple[float, tuple[str, _Fields]]]:
    lengths: dict[int, int] = {_FMT: _FMT_LAYOUT.size}
    formats: dict[int, _Format | None] = {}
    at = data.find(_MARKER)
    while 0 <= at < len(data) - 2:
        kind = data[at + 2]
        end = at + lengths.get(kind, 0)
        if kind not in lengths or end > len(data) or not _MARKER.startswith(data[end : end + 2]):
            at = data.find(_MARKER, at + 1)
            continue
        if kind == _FMT:
            defined, length, *texts = _FMT_LAYOUT.unpack_from(data, at)
            if defined != _FMT and length > len(_MARKER):
                lengths[defined], formats[defined] = length, _format(length, *texts)
        elif (known := formats.get(kind)) is not None:
            values = zip(known.columns, known.layout.unpack_from(data, at), strict=False)
            fields = {column: value * scale for (column, scale), value in values}
            if (time := _boot_time(known.name, fields)) is not None and not fields.get("I"):  # I: the instance.
                yield time, (known.name, fields)
        at = end


def _add_place(track: Track, time: float, fields: _Fields) -> None:
    track.add_position(time, position_of(fields.get("Lat"), fields.get("Lng")))
    track.altitude.add_metres(time, fields.get("Alt"))
    track.height.add_metres(time, fields.get("RelHomeAlt", fields.get("RelAlt")))


def _add_date(track: Track, time: float, fields: _Fields) -> None:
    week, milliseconds = fields.get("GWk", fields.get("Week", 0)), fields.get("GMS", fields.get("TimeMS", 0))
    gps_s = _GPS_EPOCH_S + week * _WEEK_S + milliseconds / 1000
    if track.utc_origin is None:
        track.add_utc(time, gps_s - next((ahead for since, ahead in _LEAP_SECONDS if gps_s >= since), 0))


def read_dataflash(data: Bytes) -> Log:
    """The estimator's position (POS) where the log has it, and otherwise the receiver's (GPS)."""
    track, receiver, has_fix = Track(), Track(), True
    for time, (name, fields) in without_strays(_records(data)):
        if name == "ATT":
            track.body.add_attitude(time, attitude_of(fields.get("Yaw"), fields.get("Pitch"), fields.get("Roll")))
        elif name == "MNT":
            tilt = fields.get("Pitch"), fields.get("Roll")
            track.camera.add_attitude(time, attitude_of(fields.get("YawE"), *tilt))
            track.gimbal.add_attitude(time, attitude_of(fields.get("YawB"), *tilt))
        elif name == "TERR" and fields.get("Status") == _TERRAIN_KNOWN:
            track.clearance.add_metres(time, fields.get("CHeight"))
        elif name == "POS" and has_fix:
            _add_place(track, time, fields)
        elif name == "GPS" and (has_fix := fields.get("Status", 0) >= _FIX_3D):
            _add_place(receiver, time, fields)
            _add_date(track, time, fields)
    if not track.position:
        track.position, track.altitude, track.height = receiver.position, receiver.altitude, receiver.height
    return Log("ArduPilot", track)
