"""Camera trajectories from SLAM: rows of `time x y z qx qy qz qw`, in metres east, north and up.

Map2DFusion's data sets keep the origin's place on the earth and the ground plane in a `config.cfg` beside the file.
"""

from __future__ import annotations

import math
import re

import numpy as np

from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.logs.log import Log, NotALogError
from onboard.telemetry.track import is_date, position_of
from onboard.textfile import Table, parse_number, read_text

_COLUMNS = 8
_NED_FROM_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
_LEVEL = Attitude(0.0, 0.0, 0.0).optical_matrix()


def _setting(text: str, name: str, count: int) -> list[float] | None:
    found = re.search(rf"(?im)^[ \t]*{re.escape(name)}[ \t]*=(.*)", text)
    numbers = [number for word in found[1].split() if (number := parse_number(word)) is not None] if found else []
    return numbers if len(numbers) >= count else None


def _site(table: Table) -> tuple[Position | None, float]:
    """Where the origin is, and how far above it the ground lies."""
    config = table.path.with_name("config.cfg")
    text = read_text(config, "trajectory's settings") if config.is_file() else ""
    origin, plane = _setting(text, "GPS.Origin", 2), _setting(text, "Plane", 3)
    return position_of(origin[1], origin[0]) if origin else None, plane[2] if plane else 0.0


def read_trajectory(table: Table) -> Log:
    rows = table.numeric_rows(_COLUMNS)
    if not rows or len(rows[0].cells) != _COLUMNS:
        raise NotALogError(
            f"{table.path} is not a log that Overfly knows; give a .tlog, .bin, .ulg or .srt file, or a CSV file"
            " with columns such as time, lat and lon"
        )
    log, (origin, ground) = Log("trajectory"), _site(table)
    if origin is None:
        log.warnings.append(f"{table.path} has no config.cfg with a GPS.Origin beside it, so it gives no positions")
    for row in rows:
        numbers = [number for place in range(_COLUMNS) if (number := table.number(row, place)) is not None]
        if len(numbers) < _COLUMNS or not 0.99 < math.hypot(*numbers[4:]) < 1.01:
            raise table.error(row, "this is not `time x y z qx qy qz qw`; name the columns, such as time, lat and lon")
        time, east, north, up, x, y, z, w = numbers
        rays = _NED_FROM_ENU @ Attitude.from_quaternion(np.array([w, x, y, z])).matrix()
        place = origin and origin.moved(north, east)
        position = place and position_of(place.lat, place.lon)
        utc_us = round(time * 1e6) if is_date(time) else None
        log.track.add_pose(time, Pose(position, up - ground, None, Attitude.from_matrix(rays @ _LEVEL.T), None, utc_us))
    return log
