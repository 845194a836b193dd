"""MISB KLV metadata: ST 0601 written and read, and the older ST 0104 read."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from onboard.camera import Camera
from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.track import attitude_of, compose, is_date, metres_of, position_of

KEY_PREFIX = bytes.fromhex("060e2b34")
_LOCAL_SET = bytes.fromhex("060e2b34020b01010e01030101000000")
_UNIVERSAL_SET = bytes.fromhex("060e2b34020101010e01010201010000")
_KEY_BYTES = 16
_LONGEST_PACKET = 1 << 16
_REVISION = 17
_HIGHEST_M = 40_000
_FARTHEST_M = 100_000  # Nearer the horizon than this, flat ground says nothing.

_CHECKSUM, _TIME, _VERSION = 1, 2, 65
_HEADING, _SHORT_PITCH, _SHORT_ROLL, _PITCH, _ROLL = 5, 6, 7, 90, 91
_LAT, _LON, _ALTITUDE, _ELLIPSOID_HEIGHT = 13, 14, 15, 75
_FOV_ACROSS, _FOV_DOWN = 16, 17
_SENSOR_ANGLES = (18, 19, 20)
_RANGE, _CENTRE_LAT, _CENTRE_LON, _CENTRE_ALTITUDE, _CENTRE_ELLIPSOID_HEIGHT = 21, 23, 24, 25, 78
_FIRST_CORNER = 82
_HEIGHT_ABOVE_GROUND = 113


class _Mapping(NamedTuple):
    """A range spread over an integer, which is signed if the range is symmetric."""

    size: int
    low: float
    high: float

    def pack(self, value: float) -> bytes:
        if self.low == -self.high:
            return round(value / self.high * ((1 << 8 * self.size - 1) - 1)).to_bytes(self.size, "big", signed=True)
        return round((value - self.low) / (self.high - self.low) * ((1 << 8 * self.size) - 1)).to_bytes(
            self.size, "big"
        )

    def unpack(self, data: bytes) -> float | None:
        if len(data) != self.size:
            return None
        if self.low != -self.high:
            return self.low + int.from_bytes(data, "big") * (self.high - self.low) / ((1 << 8 * self.size) - 1)
        steps, most = int.from_bytes(data, "big", signed=True), (1 << 8 * self.size - 1) - 1
        return steps * self.high / most if steps >= -most else None  # The lowest integer means "no value".


_QUARTER_TURN, _HALF_TURN, _TURN = _Mapping(4, -90, 90), _Mapping(4, -180, 180), _Mapping(4, 0, 360)
_MAPPINGS = {
    _HEADING: _Mapping(2, 0, 360),
    _SHORT_PITCH: _Mapping(2, -20, 20),
    _SHORT_ROLL: _Mapping(2, -50, 50),
    _RANGE: _Mapping(4, 0, 5_000_000),
    # ST 1201 spreads -900 to 40000 m over three bytes in steps of 1/128 m.
    _HEIGHT_ABOVE_GROUND: _Mapping(3, -900, -900 + (256**3 - 1) / 128),
    **dict(zip(_SENSOR_ANGLES, (_TURN, _HALF_TURN, _TURN), strict=True)),
    **dict.fromkeys((_FOV_ACROSS, _FOV_DOWN), _Mapping(2, 0, 180)),
    **dict.fromkeys((_PITCH, _ROLL, _LAT, _CENTRE_LAT, 82, 84, 86, 88), _QUARTER_TURN),
    **dict.fromkeys((_LON, _CENTRE_LON, 83, 85, 87, 89), _HALF_TURN),
    **dict.fromkeys(
        (_ALTITUDE, _ELLIPSOID_HEIGHT, _CENTRE_ALTITUDE, _CENTRE_ELLIPSOID_HEIGHT), _Mapping(2, -900, 19000)
    ),
}
# The second halves of ST 0104's keys; the first halves differ between revisions.
_UNIVERSAL_TIME = "0702010101050000"
_UNIVERSAL_NAMES = {
    "0701020102040200": "lat",
    "0701020102060200": "lon",
    "0701020102020000": "altitude",
    "0701100104000000": "roll",
    "0701100105000000": "pitch",
    "0701100106000000": "heading",
    "0420020101080000": "fov",
    "0701080101000000": "range",
    "0701100101000000": "sensor_roll",
    "0701100102000000": "bearing",
    "0701100103000000": "obliquity",
}


class Report(NamedTuple):
    """One packet: the pose, the horizontal field of view in degrees, and the packet's own time stamp."""

    pose: Pose
    fov: float | None
    time_us: int | None


def _checksum(data: bytes) -> bytes:
    return ((sum(data[0::2]) * 256 + sum(data[1::2])) & 0xFFFF).to_bytes(2, "big")


def _ber(length: int) -> bytes:
    size = (length.bit_length() + 7) // 8
    return bytes([length]) if length < 128 else bytes([128 + size]) + length.to_bytes(size, "big")


def _ground_point(pose: Pose, ray: tuple[float, float, float]) -> tuple[Position, float] | None:
    """Where an optical ray meets flat ground, and how far off that is."""
    if pose.position is None or pose.camera is None or pose.height is None or not pose.height > 0:
        return None
    north, east, down = (pose.camera.optical_matrix() @ ray / np.linalg.norm(ray)).tolist()
    if not down * _FARTHEST_M > pose.height:
        return None
    distance = pose.height / down
    return pose.position.moved(north * distance, east * distance), distance


def _pointing(pose: Pose) -> dict[int, float]:
    values: dict[int, float] = {}
    if (body := pose.body) is not None:
        body = Attitude.from_matrix(body.matrix())
        values = {_HEADING: body.yaw % 360, _SHORT_PITCH: body.pitch, _SHORT_ROLL: body.roll}
        values |= {_PITCH: body.pitch, _ROLL: body.roll}
    if pose.camera is not None:
        if body is None or abs(body.roll) > 90:  # No tag holds such a roll: point from a level platform instead.
            body, values = Attitude(0.0, 0.0, 0.0), {}
        sensor = Attitude.from_matrix(body.matrix().T @ pose.camera.matrix())
        values |= zip(_SENSOR_ANGLES, (sensor.yaw % 360, sensor.pitch, sensor.roll % 360), strict=True)
    return values


def _footprint(pose: Pose, camera: Camera | None) -> dict[int, float]:
    values: dict[int, float] = {}
    if (centre := _ground_point(pose, (0.0, 0.0, 1.0))) is not None:
        values = {_CENTRE_LAT: centre[0].lat, _CENTRE_LON: centre[0].lon, _RANGE: centre[1]}
        if pose.altitude is not None and pose.height is not None:
            values[_CENTRE_ALTITUDE] = pose.altitude - pose.height
    if camera is not None:
        left, right = -0.5 - camera.cx, camera.width - 0.5 - camera.cx
        top, bottom = -0.5 - camera.cy, camera.height - 0.5 - camera.cy
        for place, (x, y) in enumerate(((left, top), (right, top), (right, bottom), (left, bottom))):
            if (corner := _ground_point(pose, (x, y, camera.focal))) is not None:
                values |= {_FIRST_CORNER + 2 * place: corner[0].lat, _FIRST_CORNER + 2 * place + 1: corner[0].lon}
    return values


def klv_time_us(pose: Pose | None, time_us: int) -> int:
    """The time stamp of a frame's packet: UTC where it is known, and otherwise the frame's own time."""
    return max(time_us if pose is None or pose.utc_us is None else pose.utc_us, 0)


def pack_klv(pose: Pose | None, camera: Camera | None, time_us: int) -> bytes:
    """One ST 0601 packet. What is unknown, or out of a tag's range, is left out."""
    pose = pose or Pose()
    values: dict[int, float | None] = {_ALTITUDE: pose.altitude, **_pointing(pose), **_footprint(pose, camera)}
    if pose.height is not None and pose.height <= _HIGHEST_M:
        values[_HEIGHT_ABOVE_GROUND] = pose.height
    if pose.position is not None:
        values |= {_LAT: pose.position.lat, _LON: pose.position.lon}
    if camera is not None:
        values[_FOV_ACROSS], values[_FOV_DOWN] = camera.fov()
    items = {_TIME: klv_time_us(pose, time_us).to_bytes(8, "big"), _VERSION: bytes([_REVISION])}
    for tag, value in sorted(values.items()):
        mapping = _MAPPINGS[tag]
        if value is not None and mapping.low <= value <= mapping.high:
            items[tag] = mapping.pack(value)
    body = b"".join(bytes([tag, len(value)]) + value for tag, value in items.items()) + bytes([_CHECKSUM, 2])
    packet = _LOCAL_SET + _ber(len(body) + 2) + body
    return packet + _checksum(packet)


def _value_span(data: bytes, at: int) -> tuple[int, int] | None:
    """The start and end of the value whose BER length is at `at`, if all of it is there."""
    if at >= len(data):
        return None
    start = at + 1 + (data[at] - 128 if data[at] >= 128 else 0)
    length = data[at] if data[at] < 128 else int.from_bytes(data[at + 1 : start], "big")
    return (start, start + length) if length <= _LONGEST_PACKET and start + length <= len(data) else None


def _items(body: bytes, universal: bool) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at < len(body):
        key_end = at + (_KEY_BYTES if universal else 1)
        while not universal and key_end < len(body) and body[key_end - 1] >= 128:  # Tags from 128 take more bytes.
            key_end += 1
        if (span := _value_span(body, key_end)) is None:
            return
        yield body[at:key_end], body[span[0] : span[1]]
        at = span[1]


def _report(pose: Pose, fov: float | None, stamp: bytes) -> Report:
    time_us = int.from_bytes(stamp, "big") if len(stamp) == 8 else None
    utc_us = time_us if time_us is not None and is_date(time_us / 1e6) else None
    pose = Pose(pose.position, metres_of(pose.height), metres_of(pose.altitude), pose.camera, pose.body, utc_us)
    return Report(pose, fov if fov is not None and 0 < fov < 180 else None, time_us)


def _height(values: dict[int, float], camera: Attitude | None) -> float | None:
    if _HEIGHT_ABOVE_GROUND in values:
        return values[_HEIGHT_ABOVE_GROUND]
    for sensor, ground in ((_ALTITUDE, _CENTRE_ALTITUDE), (_ELLIPSOID_HEIGHT, _CENTRE_ELLIPSOID_HEIGHT)):
        if sensor in values and ground in values:
            return values[sensor] - values[ground]
    return _drop(values.get(_RANGE), camera)


def _drop(distance: float | None, camera: Attitude | None) -> float | None:
    """How far below the camera its line of sight ends."""
    if not distance or camera is None or camera.pitch >= 0:
        return None
    return distance * math.sin(math.radians(-camera.pitch))


def _local_set(body: bytes) -> Report:
    items = {key[0]: value for key, value in _items(body, universal=False)}
    mapped = ((tag, _MAPPINGS[tag].unpack(data)) for tag, data in items.items() if tag in _MAPPINGS)
    values = {tag: value for tag, value in mapped if value is not None}
    pitch, roll = values.get(_PITCH, values.get(_SHORT_PITCH, 0)), values.get(_ROLL, values.get(_SHORT_ROLL, 0))
    platform = attitude_of(values.get(_HEADING), pitch, roll)
    azimuth, elevation, sensor_roll = (values.get(tag) for tag in _SENSOR_ANGLES)
    camera = attitude_of(azimuth, elevation, sensor_roll or 0.0)
    if camera is not None and platform is not None:
        camera = compose(platform, camera)
    position = position_of(values.get(_LAT), values.get(_LON))
    pose = Pose(position, _height(values, camera), values.get(_ALTITUDE), camera, platform)
    return _report(pose, values.get(_FOV_ACROSS), items.get(_TIME, b""))


def _universal_set(body: bytes) -> Report:
    items = {key[8:].hex(): value for key, value in _items(body, universal=True)}
    values: dict[str, float] = {
        name: struct.unpack(">f" if len(items[key]) == 4 else ">d", items[key])[0]
        for key, name in _UNIVERSAL_NAMES.items()
        if len(items.get(key, b"")) in (4, 8)
    }
    camera = attitude_of(values.get("bearing"), values.get("obliquity"), values.get("sensor_roll", 0.0))
    if camera is not None:  # Writers count the obliquity from the front or from the back; its sine is the same.
        camera = Attitude(camera.yaw, math.degrees(math.asin(math.sin(math.radians(camera.pitch)))), camera.roll)
    platform = attitude_of(values.get("heading"), values.get("pitch", 0.0), values.get("roll", 0.0))
    position = position_of(values.get("lat"), values.get("lon"))
    pose = Pose(position, _drop(values.get("range"), camera), values.get("altitude"), camera, platform)
    return _report(pose, values.get("fov"), items.get(_UNIVERSAL_TIME, b""))


def unpack_klv(data: bytes) -> Iterator[Report]:
    """Every whole packet in these bytes, less those whose checksum is wrong."""
    at = 0
    while (at := data.find(KEY_PREFIX, at)) >= 0:
        key = data[at : at + _KEY_BYTES]
        span = _value_span(data, at + _KEY_BYTES) if key in (_LOCAL_SET, _UNIVERSAL_SET) else None
        # A packet that was cut short seems to run on into the next, which must not be lost with it.
        if span is None or data.find(key, span[0], span[1]) >= 0:
            at += 1
            continue
        start, end = span
        if key == _UNIVERSAL_SET:
            yield _universal_set(data[start:end])
        elif _checksum(data[at : end - 2]) == data[end - 2 : end]:
            yield _local_set(data[start:end])
        at = end
