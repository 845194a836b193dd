"""The telemetry in one subtitle: DJI's many layouts, and the one that Overfly's recordings use."""

from __future__ import annotations

import re
from typing import NamedTuple

from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.dates import Moment, iso_utc, parse_moment
from onboard.telemetry.track import attitude_of, is_date, metres_of, position_of

_LONGEST_CUE = 2000
_NUMBER = r"[+-]?\d{1,10}(?:\.\d{1,20})?"
_FIELD = re.compile(r"(?<![\w.])([a-z][a-z_.]*)(?: ?: ?| )([+-]?\d{1,10}(?:[.,]\d{1,20})?)(ft)?")
_GROUP = re.compile(r"(?<![\w.])(gps|rtk|[fg]\.pry) ?\(([^()]*)\)")
_SIDED = re.compile(rf"\b([nsew]):? ?({_NUMBER})|({_NUMBER})°? ?([nsew])\b")
_DATE = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}[ t]\d\d?:\d\d:\d\d(?:[.,]\d+)?z?")
_FOOT_M = 0.3048
_TENTHS_FROM = 100  # Older models write the focal length in tenths of a millimetre, with no point.


class Cue(NamedTuple):
    """`focal_35` is the focal length in millimetres that would give the same view on 35 mm film."""

    pose: Pose
    moment: Moment | None
    focal_35: float | None


def _gps(inside: str) -> Position | None:
    sides = {first or last: abs(float(after or before)) for first, after, before, last in _SIDED.findall(inside)}
    if len(sides) == 2:
        lat, lon = (-sides[minus] if minus in sides else sides.get(plus) for plus, minus in ("ns", "ew"))
        return position_of(lat, lon)
    numbers = [float(number) for number in re.findall(_NUMBER, inside)]
    if len(numbers) < 2:
        return None
    # Longitude comes first, except in the layout that ends with a height in metres.
    lat, lon = numbers[:2] if inside.rstrip().endswith("m") else numbers[1::-1]
    return position_of(lat, lon) or position_of(lon, lat)


def _angles(fields: dict[str, str], prefix: str, group: str) -> Attitude | None:
    numbers = [float(number) for number in re.findall(_NUMBER, group)]
    if len(numbers) == 3:
        pitch, roll, yaw = numbers
        return attitude_of(yaw, pitch, roll)
    return attitude_of(*(_first(fields, f"{prefix}_{axis}") for axis in ("yaw", "pitch", "roll")))


def _first(fields: dict[str, str], *names: str) -> float | None:
    text = next((fields[name] for name in names if name in fields), None)
    if text is None:
        return None
    return float(text.removesuffix("ft").replace(",", ".")) * (_FOOT_M if text.endswith("ft") else 1)


def _focal_35(fields: dict[str, str]) -> float | None:
    focal = _first(fields, "focal_len")
    if focal is None or focal <= 0:
        return None
    return focal / 10 if fields["focal_len"].isdigit() and focal >= _TENTHS_FROM else focal


def parse_cue(text: str) -> Cue:
    text = re.sub(r"[^\S\n]+", " ", text[:_LONGEST_CUE].lower()).replace("\u2212", "-")
    fields = {name: number + unit for name, number, unit in _FIELD.findall(text)}
    groups = dict(_GROUP.findall(text))
    moment = parse_moment(found[0]) if (found := _DATE.search(text)) else None
    labelled = position_of(_first(fields, "latitude"), _first(fields, "longitude", "longtitude"))
    pose = Pose(
        labelled or _gps(groups.get("rtk", "")) or _gps(groups.get("gps", "")),
        metres_of(_first(fields, "rel_alt", "h", "barometer", "hb")),
        metres_of(_first(fields, "abs_alt", "altitude")),
        _angles(fields, "gb", groups.get("g.pry", "")),
        _angles(fields, "drone", groups.get("f.pry", "")),
        round(moment.seconds * 1e6) if moment and moment.zoned and is_date(moment.seconds) else None,
    )
    return Cue(pose, moment, _focal_35(fields))


def format_cue(pose: Pose) -> str:
    """A pose in the words of DJI's newer layout, which other tools read too."""
    parts = [iso_utc(pose.utc_us)] if pose.utc_us is not None and is_date(pose.utc_us / 1e6) else []
    if pose.position is not None:
        parts.append(f"[latitude: {pose.position.lat:.8f}] [longitude: {pose.position.lon:.8f}]")
    heights = (("rel_alt", pose.height), ("abs_alt", pose.altitude))
    parts += [f"[{name}: {metres:.3f}]" for name, metres in heights if metres is not None]
    for prefix, angles in (("gb", pose.camera), ("drone", pose.body)):
        if angles is not None:
            yaw, pitch, roll = (f"{angle:.4f}" for angle in (angles.yaw, angles.pitch, angles.roll))
            parts.append(f"[{prefix}_yaw: {yaw} {prefix}_pitch: {pitch} {prefix}_roll: {roll}]")
    return " ".join(parts)
