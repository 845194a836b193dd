"""Logs in CSV and its relatives."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from onboard.errors import InputError
from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.logs.columns import Column, find_columns, is_known
from onboard.telemetry.logs.log import Entry, Log
from onboard.telemetry.logs.timing import Times, row_times, spread
from onboard.telemetry.logs.trajectory import read_trajectory
from onboard.telemetry.track import attitude_of, is_date, metres_of, position_of
from onboard.textfile import Row, Table, parse_number, read_table

_FIX_3D = 3
_LOOKING_DOWN = -45  # No aircraft cruises at such a pitch, so the angles are the camera's.
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_COMPASS = re.compile(
    rf"([nsew])? ?{_PART} ?(?:°|deg)? ?(?:{_PART} ?['\u2032] ?(?:{_PART} ?[\"\u2033']*)?)? ?([nsew])?"
)

_Numbers = list[float | None]


class _Sheet:
    """A table's rows, read a quantity at a time."""

    def __init__(self, table: Table, keys: list[str], rows: list[Row]) -> None:
        self.table, self.rows = table, rows
        self.columns = find_columns(keys)
        self.warnings: list[str] = []
        # MAVLink's own fields state no unit, but are known by their names or by positions in 1e-7 degrees.
        self._raw = False
        # Nor do the topics that PX4's ulog2csv writes: angles are in radians, and `alt` is above sea level.
        self._px4 = {"timestamp", "eph", "epv"} <= set(keys)

    def numbers(self, quantity: str, unit: float = 1.0) -> _Numbers:
        column = self.columns.get(quantity)
        if column is None:
            return [None] * len(self.rows)
        scale = column.unit or unit
        return [None if (value := self.table.number(row, column.place)) is None else value * scale for row in self.rows]

    def _degrees(self, row: Row, column: Column) -> float | None:
        cell = row.cell(column.place)
        compass = None if parse_number(cell) is not None else _COMPASS.fullmatch(cell.lower())
        if compass is None or not (side := compass[1] or compass[5]):
            return self.table.number(row, column.place)
        parts = (parse_number(part or "0") or 0.0 for part in compass.groups()[1:4])
        return sum(part / 60.0**place for place, part in enumerate(parts)) * (-1 if side in "sw" else 1)

    def positions(self) -> list[Position | None]:
        if "lat" not in self.columns or "lon" not in self.columns:
            return [None] * len(self.rows)
        north, east = self.columns["lat"], self.columns["lon"]
        pairs = [(self._degrees(row, north), self._degrees(row, east)) for row in self.rows]
        known = [abs(value) for pair in pairs for value in pair if value]
        self._raw = bool(known) and median(known) > 1e4 and all(value.is_integer() for value in known)
        unit = 1e-7 if self._raw else north.unit or 1.0
        result = []
        for row, (lat, lon), fix in zip(self.rows, pairs, self._fixes(), strict=True):
            position = None if lat is None or lon is None else position_of(lat * unit, lon * unit)
            if position is None and fix and lat and lon:
                raise self.table.error(row, f"{lat:g}, {lon:g} is no latitude and longitude; give degrees, WGS-84")
            result.append(position if fix else None)
        return result

    def _fixes(self) -> list[bool]:
        """False where a column says that there is no fix. It may be a flag, MAVLink's fix type or a word."""
        if "fix" not in self.columns:
            return [True] * len(self.rows)
        cells = [row.cell(self.columns["fix"].place).lower() for row in self.rows]
        typed = any((parse_number(cell) or 0) >= _FIX_3D for cell in cells)
        return [cell not in ("0", "false", "no", "no fix", *(("1", "2") if typed else ())) for cell in cells]

    def heights(self) -> tuple[_Numbers, _Numbers]:
        """Above the ground, and above sea level. Call `positions` first."""
        height, altitude, plain = (
            self.numbers(name, 1e-3 if self._raw else 1) for name in ("height", "altitude", "alt")
        )
        if "height" in self.columns or "alt" not in self.columns or self._px4:
            return height, altitude if "altitude" in self.columns else plain
        if "altitude" not in self.columns:
            self.warnings.append(
                f"the column {self.columns['alt'].key} of {self.table.path} was taken as the height above the ground;"
                " if it is above sea level, call it abs_alt_m and add rel_alt_m"
            )
        return plain, altitude

    def _angles(self, quantity: str) -> _Numbers:
        key = self.columns[quantity].key if quantity in self.columns else ""
        if self._raw and key.endswith("hdg"):
            return self.numbers(quantity, 0.01)
        in_radians = self._px4 or key.startswith("attitude_") or (self._raw and key == quantity)
        return self.numbers(quantity, math.degrees(1) if in_radians else 1.0)

    def _tilts(self, quantity: str) -> _Numbers:
        """Level if the table never gives this angle. A gap in one that it gives is a gap."""
        angles = self._angles(quantity)
        return angles if any(angle is not None for angle in angles) else [0.0] * len(angles)

    def attitudes(self) -> tuple[list[Attitude | None], list[Attitude | None]]:
        """The camera's and the airframe's."""
        yaws = self._angles("yaw")
        body = list(map(attitude_of, yaws, self._tilts("pitch"), self._tilts("roll")))
        if "yaw" not in self.columns:
            quaternions = zip(*(self.numbers(f"q{axis}") for axis in "wxyz"), strict=True)
            body = [_from_quaternion(quaternion) for quaternion in quaternions]
        if "camera_pitch" not in self.columns:
            looks_down = median([angles.pitch for angles in body if angles] or [0.0]) < _LOOKING_DOWN
            return (body, [None] * len(body)) if looks_down else ([None] * len(body), body)
        bearings = self._angles("camera_yaw") if "camera_yaw" in self.columns else yaws
        return list(map(attitude_of, bearings, self._angles("camera_pitch"), self._tilts("camera_roll"))), body

    def poses(self) -> list[Pose]:
        rows = zip(self.positions(), *self.heights(), *self.attitudes(), strict=True)
        return [Pose(place, metres_of(low), metres_of(high), camera, body) for place, low, high, camera, body in rows]


def _from_quaternion(parts: Sequence[float | None]) -> Attitude | None:
    known = [part for part in parts if part is not None]
    return Attitude.from_quaternion(np.array(known)) if len(known) == 4 and 0.5 < math.hypot(*known) < 2 else None


def _data_rows(rows: list[Row], columns: dict[str, Column]) -> list[Row]:
    """Less a line of units under the header, and notes or totals at the end."""
    measured = [column.place for name, column in columns.items() if name != "file"]
    leading = min(column.place for column in columns.values())

    def has_data(row: Row) -> bool:
        summary = re.fullmatch(r"(grand )?(totals?|sum|mean|average):?", row.cell(leading).lower())
        return (
            not summary
            and len(row.cells) > 1
            and any(re.match(r"\W*[nsewNSEW]?\W*\d", row.cell(at)) for at in measured)
        )

    return [row for row in rows if has_data(row)]


def _dated(poses: list[Pose], dates: Times | None) -> list[Pose]:
    if dates is None or not dates.zoned:
        return poses
    pairs = zip(poses, dates.seconds, strict=True)
    return [replace(pose, utc_us=round(utc * 1e6)) if utc and is_date(utc) else pose for pose, utc in pairs]


def _fill_track(log: Log, poses: Sequence[Pose], seconds: Sequence[float | None], dates: Times | None) -> None:
    order = sorted((time, at) for at, time in enumerate(seconds) if time is not None and abs(time) < 1e15)
    # A row that only repeats its neighbour says nothing about how fast the clock ticks.
    order = [
        now
        for now, last in zip(order, [None, *order], strict=False)
        if not last or now[0] != last[0] or poses[now[1]] != poses[last[1]]
    ]
    origin = order[0][0] if order and is_date(order[0][0]) else 0.0
    for time, (_, at) in zip(spread([time - origin for time, _ in order]), order, strict=True):
        log.track.add_pose(time, poses[at])
        if dates is not None and log.calendar_origin is None and (date := dates.seconds[at]) is not None:
            log.calendar_origin = date - time


def _frame_number(cell: str) -> int | None:
    """Ten digits or more are a time."""
    found = re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", cell)
    return int(found[1]) if found else None


def _log(sheet: _Sheet) -> Log:
    clock, dates = row_times(sheet.table, sheet.rows, sheet.columns, sheet.warnings)
    poses = _dated(sheet.poses(), dates)
    log = Log("CSV", timed=clock is not None, warnings=sheet.warnings)
    if label := sheet.columns.get("file") or sheet.columns.get("frame"):
        seconds = clock.seconds if clock else [None] * len(poses)
        rows = zip(sheet.rows, seconds, poses, strict=True)
        counter = sheet.columns.get("frame", label)
        log.entries = [
            Entry(row.cell(label.place), time, pose, _frame_number(row.cell(counter.place))) for row, time, pose in rows
        ]
    _fill_track(log, poses, clock.seconds if clock else range(len(poses)), dates)
    return log


def read_csv(path: Path) -> Log:
    table = read_table(path, "log")
    header = table.header(is_known)
    if header is None or not {"lat", "height", "yaw", "camera_pitch", "qw"} & set(find_columns(header[0])):
        return read_trajectory(table)
    keys, rows = header
    if "tx" in keys or {"x", "y", "z", "qw"} <= set(keys):
        return read_trajectory(table)
    sheet = _Sheet(table, keys, _data_rows(rows, find_columns(keys)))
    for present, missing in (("lat", "lon"), ("lon", "lat")):
        if present in sheet.columns and missing not in sheet.columns:
            raise InputError(f"{path} has a {present} column but no {missing} column; name one so")
    return _log(sheet)
