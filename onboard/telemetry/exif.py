"""The pose, time and lens in a picture's EXIF and XMP tags, read and written."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from onboard.camera import Camera
from onboard.pose import Attitude, Pose, Position
from onboard.sources.pictures import picture_header
from onboard.telemetry.dates import Moment, iso_utc, parse_moment
from onboard.telemetry.track import DOWNWARD, attitude_of, compose, is_date, metres_of, position_of
from onboard.textfile import parse_number

if TYPE_CHECKING:
    from PIL.Image import Exif

_PHOTO_TAGS, _GPS_TAGS, _SOFTWARE = 0x8769, 0x8825, 0x0131
_TAKEN, _TAKEN_ZONE, _TAKEN_FRACTION = 0x9003, 0x9011, 0x9291
_FOCAL_MM, _FOCAL_35, _FULL_WIDTH, _PIXELS_PER_UNIT, _UNIT = 0x920A, 0xA405, 0xA002, 0xA20E, 0xA210
_UNIT_MM = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_LAT_SIDE, _LAT, _LON_SIDE, _LON, _BELOW_SEA, _ALTITUDE = range(1, 7)
_XMP_VALUE = re.compile(rb"([\w-]{1,40}:\w{1,40})(?:=[\"']|>)([^\"'<]{1,60})")
_AXES = ("Yaw", "Pitch", "Roll")
_FILM_DIAGONAL_MM = 43.27
_FOCAL_SLACK = 1.25


class Tags(NamedTuple):
    """`focal` is in pixels of the picture as it is now."""

    pose: Pose
    taken: Moment | None
    focal: float | None


def focal_from_35(millimetres: float, width: int, height: int) -> float:
    """Pixels from a 35 mm equivalent. A picture wider than 3:2 is taken to be a crop of a 4:3 sensor's full width."""
    long, short = max(width, height), min(width, height)
    return millimetres / _FILM_DIAGONAL_MM * math.hypot(long, short if long < 1.55 * short else long * 3 / 4)


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return number if math.isfinite(number) else None


def _degrees(parts: object, side: object) -> float | None:
    numbers = [_number(part) for part in parts] if isinstance(parts, tuple) else []
    if not 0 < len(numbers) <= 3 or None in numbers:
        return None
    return sum((number or 0) / 60.0**place for place, number in enumerate(numbers)) * (-1 if side in ("S", "W") else 1)


def _taken(photo: Mapping[int, object]) -> Moment | None:
    day, fraction, zone = (str(photo.get(tag, "")).strip("\0 :") for tag in (_TAKEN, _TAKEN_FRACTION, _TAKEN_ZONE))
    moment = parse_moment(f"{day}.{fraction or 0}{zone}")
    return moment if moment and moment.dated else None


def _focal(photo: Mapping[int, object], xmp: Mapping[str, float | None], size: tuple[int, int]) -> float | None:
    shrunk = size[0] / (_number(photo.get(_FULL_WIDTH)) or size[0])
    lens, density = _number(photo.get(_FOCAL_MM)), _number(photo.get(_PIXELS_PER_UNIT))
    equivalent = _number(photo.get(_FOCAL_35))
    rough = focal_from_35(equivalent, *size) if equivalent else None
    if calibrated := xmp.get("drone-dji:CalibratedFocalLength"):
        # An editor that shrinks a picture may correct its EXIF width, but never this tag.
        return rough if rough and calibrated * shrunk > _FOCAL_SLACK * rough else calibrated * shrunk
    if lens and density and (unit := _UNIT_MM.get(round(_number(photo.get(_UNIT)) or 2))):
        return lens * density / unit * shrunk
    return rough


def _pose(gps: Mapping[int, object], xmp: Mapping[str, float | None], taken: Moment | None) -> Pose:
    position = position_of(_degrees(gps.get(_LAT), gps.get(_LAT_SIDE)), _degrees(gps.get(_LON), gps.get(_LON_SIDE)))
    altitude = _number(gps.get(_ALTITUDE))
    if altitude is not None and gps.get(_BELOW_SEA) in (1, b"\1"):
        altitude = -altitude
    camera, body = (
        attitude_of(*(xmp.get(f"drone-dji:{of}{axis}Degree") for axis in _AXES)) for of in ("Gimbal", "Flight")
    )
    # In Pix4D's tags, which senseFly, Parrot and others write, a camera at 0, 0, 0 looks straight down.
    if camera is None and (tilted := attitude_of(*(xmp.get(f"Camera:{axis}") for axis in _AXES))):
        camera = compose(tilted, DOWNWARD)
    return Pose(
        position,
        metres_of(xmp.get("drone-dji:RelativeAltitude", xmp.get("Camera:AboveGroundAltitude"))),
        metres_of(xmp.get("drone-dji:AbsoluteAltitude", altitude)),
        camera,
        body,
        round(taken.seconds * 1e6) if taken and taken.zoned and is_date(taken.seconds) else None,
    )


def read_tags(path: Path) -> Tags:
    with picture_header(path) as (image, exif):
        photo, gps = exif.get_ifd(_PHOTO_TAGS), exif.get_ifd(_GPS_TAGS)
        packet, size = image.info.get("xmp"), image.size
    pairs = _XMP_VALUE.findall(packet[: 1 << 16]) if isinstance(packet, bytes) else []
    xmp = {name.decode(): parse_number(value.decode(errors="replace")) for name, value in pairs if value.strip()}
    taken, focal = _taken(photo), _focal(photo, xmp, size)
    return Tags(_pose(gps, xmp, taken), taken, focal)


def _sexagesimal(degrees: float) -> tuple[int, int, float]:
    minutes, seconds = divmod(abs(degrees) * 3600, 60)
    return int(minutes // 60), int(minutes % 60), round(seconds, 5)


def _gps_tags(position: Position, altitude: float | None) -> dict[int, object]:
    tags: dict[int, object] = {_LAT_SIDE: "NS"[position.lat < 0], _LAT: _sexagesimal(position.lat)}
    tags |= {_LON_SIDE: "EW"[position.lon < 0], _LON: _sexagesimal(position.lon)}
    if altitude is not None:
        tags |= {_BELOW_SEA: bytes([altitude < 0]), _ALTITUDE: round(abs(altitude), 3)}
    return tags


def exif_for(pose: Pose) -> Exif:
    from PIL.Image import Exif

    exif = Exif()
    exif[_SOFTWARE] = "Overfly"
    if pose.position is not None:
        exif[_GPS_TAGS] = _gps_tags(pose.position, pose.altitude)
    if pose.utc_us is not None:
        taken, fraction = iso_utc(pose.utc_us)[:-1].replace("-", ":").replace("T", " ").split(".")
        exif[_PHOTO_TAGS] = {_TAKEN: taken, _TAKEN_FRACTION: fraction, _TAKEN_ZONE: "+00:00"}
    return exif


def _xmp_angles(owner: str, angles: Attitude | None) -> dict[str, float | None]:
    values = () if angles is None else (angles.yaw, angles.pitch, angles.roll)
    return {f"{owner}{axis}Degree": value for axis, value in zip(_AXES, values, strict=False)}


def xmp_for(pose: Pose, camera: Camera | None) -> bytes:
    """In DJI's vocabulary, which mapping programs know."""
    values = {"RelativeAltitude": pose.height, "AbsoluteAltitude": pose.altitude}
    values |= _xmp_angles("Gimbal", pose.camera) | _xmp_angles("Flight", pose.body)
    values["CalibratedFocalLength"] = camera.focal if camera else None
    fields = " ".join(f'drone-dji:{name}="{value:+.4f}"' for name, value in values.items() if value is not None)
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description xmlns:drone-dji="http://www.dji.com/drone-dji/1.0/" {fields}/></rdf:RDF></x:xmpmeta>'
    ).encode()
