"""The times of a table's rows: a count of seconds or of a smaller unit, a time of day, or a date and a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from onboard.telemetry.dates import DAY_S, Moment, parse_moment
from onboard.telemetry.logs.columns import Column
from onboard.telemetry.track import is_date
from onboard.textfile import Row, Table, is_blank

_SUBDIVISIONS = (1.0, 1e-3, 1e-6, 1e-9)
_SLOWEST_STEP_S = 10.0  # Steps longer than this, in whole numbers with no unit, count something smaller than seconds.
_SPREADSHEET_DAYS = (36_526, 73_050)  # 2000 to 2100, in days since a spreadsheet's first.
_SPREADSHEET_1970 = 25_569
_HOUR_S = 3600


class Times(NamedTuple):
    """Seconds for each row. `dated`: they count from 1970. `zoned`: in UTC, at that."""

    seconds: list[float | None]
    dated: bool
    zoned: bool


def _counted(table: Table, rows: Sequence[Row], column: Column, warnings: list[str]) -> Times:
    numbers = [table.number(row, column.place) for row in rows]
    known = [number for number in numbers if number is not None]
    middle, step = median(known), median([b - a for a, b in pairwise(sorted(set(known)))] or [0.0])
    if column.unit is None and _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1] and 0 < step < 1e-3:
        return Times([None if days is None else (days - _SPREADSHEET_1970) * DAY_S for days in numbers], True, False)
    unit = column.unit or next((unit for unit in _SUBDIVISIONS if is_date(middle * unit)), None)
    # PX4's microseconds since boot soon pass for seconds since 1970, but not with such steps.
    if column.unit is None and (unit is None or step * unit > _HOUR_S) and all(n.is_integer() for n in known):
        unit = next((unit for unit in _SUBDIVISIONS if step * unit <= _SLOWEST_STEP_S), 1.0)
        if unit != 1:
            warnings.append(f"the column {column.key} of {table.path} states no unit; {unit:g} s was assumed")
    dated = is_date(middle * (unit or 1.0))
    return Times([None if number is None else number * (unit or 1.0) for number in numbers], dated, dated)


def _unrolled(seconds: Sequence[float | None]) -> list[float | None]:
    """Times of day that go on rising past midnight, or past the hour where only minutes and seconds are shown."""
    period = _HOUR_S if all(time is None or 0 <= time < _HOUR_S for time in seconds) else DAY_S
    result, last = list[float | None](), None
    for time in seconds:
        if time is not None:
            last = time if last is None else last + math.remainder(time - last, period)
        result.append(None if time is None else last)
    return result


def _spelled(table: Table, rows: Sequence[Row], texts: Sequence[str], utc: bool, warnings: list[str]) -> Times:
    def faults(moments: list[Moment | None]) -> tuple[int, float]:
        known = [moment.seconds for moment in moments if moment]
        return len(moments) - len(known), round(max(known, default=0) - min(known, default=0), 3)

    # Of day first and month first, the right one reads every row and makes the shorter flight.
    day_first = [parse_moment(text) for text in texts]
    year_first = all(text[:4].isdigit() for text in texts if text)
    month_first = day_first if year_first else [parse_moment(text, day_first=False) for text in texts]
    moments = min(day_first, month_first, key=faults)
    for row, text, moment in zip(rows, texts, moments, strict=True):
        if text and moment is None:
            raise table.error(row, f"{text[:40]!r} is not a time; write it as 2024-05-31 14:03:27.5")
    seconds = [None if moment is None else moment.seconds for moment in moments]
    if not all(moment.dated for moment in moments if moment):
        return Times(_unrolled(seconds), False, False)
    dated = day_first == month_first or faults(day_first) != faults(month_first)
    if not dated:
        warnings.append(f"the dates in {table.path} read two ways, so only the times were used; write them year first")
    return Times(seconds, dated, dated and (utc or all(moment.zoned for moment in moments if moment)))


def _column_times(
    table: Table, rows: Sequence[Row], column: Column, date: Column | None, warnings: list[str]
) -> Times | None:
    texts = ["" if is_blank(row.cell(column.place)) else row.cell(column.place) for row in rows]
    first = next(filter(None, texts), None)
    if first is None:
        return None
    moment = parse_moment(first) or parse_moment(first, day_first=False)
    if moment is None and ":" not in first:
        return _counted(table, rows, column, warnings)
    if date is not None and moment is not None and not moment.dated:
        texts = [text and f"{row.cell(date.place)} {text}".strip() for row, text in zip(rows, texts, strict=True)]
    return _spelled(table, rows, texts, "utc" in column.key, warnings)


def _with_fractions(dates: Times, clock: Times) -> Times:
    """Dates in whole seconds get their fractions from a finer clock. They are right at the moment they tick."""
    pairs = list(zip(dates.seconds, clock.seconds, strict=True))
    leads = [date - time for date, time in pairs if date is not None and time is not None]
    if not leads or any(date % 1 for date in dates.seconds if date) or max(leads) - min(leads) >= 1:
        return dates
    lead = max(leads)
    return dates._replace(seconds=[date if time is None else time + lead for date, time in pairs])


def row_times(
    table: Table, rows: Sequence[Row], columns: Mapping[str, Column], warnings: list[str]
) -> tuple[Times | None, Times | None]:
    """The finest clock among the columns, and the best one that gives a date."""
    date = columns.get("date")
    named = [columns[name] for name in ("time", "timestamp", "utc", "datetime") if name in columns]
    if not named and date is not None and any(":" in row.cell(date.place) for row in rows[:10]):
        named = [date]
    clocks = [times for column in named if (times := _column_times(table, rows, column, date, warnings))]
    finest = max(clocks, key=lambda times: len(set(times.seconds)), default=None)
    dates = max((times for times in clocks if times.dated), key=lambda times: times.zoned, default=None)
    return finest, dates and finest and _with_fractions(dates, finest)


def spread(seconds: Sequence[float]) -> list[float]:
    """Rising times from a clock that ticks more slowly than the samples come: equal ones share their tick evenly."""
    starts = [at for at in range(len(seconds)) if at == 0 or seconds[at] != seconds[at - 1]]
    tick = min((seconds[b] - seconds[a] for a, b in pairwise(starts)), default=1.0)
    runs = pairwise([*starts, len(seconds)])
    return [seconds[start] + tick * place / (end - start) for start, end in runs for place in range(end - start)]
