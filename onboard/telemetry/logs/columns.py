"""The names that flight logs give their columns, and the units that the names state."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "meter": 1.0, "ft": 0.3048, "feet": 0.3048, "mm": 1e-3, "cm": 0.01}
_ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "dd": 1.0, "cdeg": 0.01, "e7": 1e-7}
_ANGLES |= dict.fromkeys(("rad", "radians"), math.degrees(1))
_TIMES = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_TIMES |= dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3)
_TIMES |= dict.fromkeys(("us", "usec", "μs", "micros", "microsecond", "microseconds"), 1e-6) | {"ns": 1e-9}
_UNITS = _LENGTHS | _ANGLES | _TIMES
# What exporters put before a name: the message or the group that it came from.
_GROUPS = ("attitude", "globalpositionint", "gpsrawint", "osd", "custom", "gps", "pos", "att", "position", "sensor")
_CAMERA = ("gimbal", "gb", "camera", "cam", "mount")
_BODY = ("flight", "body", "aircraft", "drone", "vehicle", "uav", "platform", "", "compass")


def _spellings(owners: Sequence[str], axes: str) -> str:
    return " ".join(owner + axis + end for owner in owners for axis in axes.split() for end in ("", "angle"))


# For each quantity its spellings, with no separators and no unit, the most trusted first.
_NAMES = {
    "file": "file filename image imagename imagefile img photo picture sourcefile",
    "frame": "frame framenumber frameno framenum frameindex frameidx frameid framecnt framecount",
    "timestamp": "timestamp",
    "time": "time t timeboot elapsed elapsedtime flighttime flytime offsettime seconds videotime",
    "utc": "utc datetimeutc timeutc utctime timestamputc utctimestamp unixtime timeunix unix epoch",
    "datetime": "datetime datetimeoriginal datetimelocal localtime timelocal updatetime updatetimelocal",
    "date": "date dateutc datelocal",
    "lat": "lat latitude",
    "lon": "lon lng long longitude longtitude",
    "height": (
        "agl altagl heightagl altitudeagl heightaboveground relalt relativealt altrel relativealtitude altituderelative"
        " relaltitude relhomealt relheight heightabovetakeoff altitudeabovetakeoff height"
    ),
    "altitude": (
        "absalt altabs absolutealtitude absolutealt altmsl altamsl altitudemsl altitudeamsl amsl msl"
        " altitudeabovesealevel truealtitude"
    ),
    "alt": "alt altitude elevation",
    "fix": "fixtype fix",
    "camera_yaw": _spellings(_CAMERA, "yaw heading azimuth pan"),
    "camera_pitch": _spellings(_CAMERA, "pitch tilt"),
    "camera_roll": _spellings(_CAMERA, "roll"),
    "yaw": _spellings(_BODY, "yaw heading hdg"),
    "pitch": _spellings(_BODY, "pitch"),
    "roll": _spellings(_BODY, "roll"),
    **{f"q{axis}": f"q{axis} quat{axis} q{place}" for place, axis in enumerate("wxyz")},
}
# Litchi's, in tenths of a degree. Its gimbalYawRaw is left out: readers disagree on what that counts from.
_IN_TENTHS = {"gimbalpitchraw": "camera_pitch", "gimbalrollraw": "camera_roll"}
_QUANTITIES = {name: (quantity, rank) for quantity, names in _NAMES.items() for rank, name in enumerate(names.split())}


class Column(NamedTuple):
    """`unit` turns a cell into metres, degrees or seconds, and is None if the name states none."""

    place: int
    key: str
    unit: float | None


@functools.lru_cache(maxsize=1024)
def _meaning(key: str) -> tuple[str, int, float | None] | None:
    """The quantity that a column key names, how far down the list of its spellings, and its unit."""
    name = key.replace("_", "")
    if name in _IN_TENTHS:
        return _IN_TENTHS[name], len(_QUANTITIES), 0.1
    readings = [(name, None), *((name.removesuffix(unit), _UNITS[unit]) for unit in _UNITS if name.endswith(unit))]
    for penalty, group in enumerate(("", *_GROUPS)):
        for stem, unit in readings:
            if stem.startswith(group) and (found := _QUANTITIES.get(stem.removeprefix(group))):
                return found[0], found[1] + 100 * penalty, unit
    return None


def is_known(key: str) -> bool:
    return _meaning(key) is not None


def find_columns(keys: Sequence[str]) -> dict[str, Column]:
    """The best column for each quantity that the header names."""
    meanings = [(meaning, place) for place, key in enumerate(keys) if (meaning := _meaning(key))]
    meanings.sort(key=lambda found: (found[0][1], found[0][2] is None, found[1]), reverse=True)
    return {quantity: Column(place, keys[place], unit) for (quantity, _, unit), place in meanings}
