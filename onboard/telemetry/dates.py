"""Dates and times of day, as logs and spreadsheets spell them."""

from __future__ import annotations

import re
import unicodedata
from datetime import date, datetime, timezone
from typing import NamedTuple

DAY_S = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = date(1970, 1, 1)
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<fraction>\d{1,9}))?"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?\s?(?P<zone>z|utc|gmt)?\s?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.ASCII,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)(\d\d)(?:[._]?(\d{1,6}))?(z?)", re.ASCII)


class Moment(NamedTuple):
    """Seconds since 1970, or since midnight if there is no date. `zoned`: they are known to be UTC."""

    seconds: float
    dated: bool
    zoned: bool


def iso_utc(utc_us: int) -> str:
    whole = datetime.fromtimestamp(utc_us // 1_000_000, timezone.utc)
    return f"{whole:%Y-%m-%dT%H:%M:%S}.{utc_us % 1_000_000:06d}Z"


def _days(text: str, day_first: bool) -> int | None:
    numbers = re.findall(r"\d+", text, re.ASCII)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]{3,}", text) if word[:3] in _MONTHS]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) + len(months) != 3 or len(months) > 1:
        return None
    if len(numbers[0]) == 4:
        year, month, day = int(numbers[0]), months[0] if months else int(numbers[1]), int(numbers[-1])
    else:
        year, day = int(numbers[-1]), int(numbers[0 if months or day_first else 1])
        month = months[0] if months else int(numbers[1 if day_first else 0])
    try:
        return (date(year + 2000 if year < 100 else year, month, day) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _time_of_day(clock: re.Match[str]) -> float | None:
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
    if clock["fraction"] and not clock["second"]:  # A spreadsheet shows minutes, seconds and tenths.
        hour, minute, second = 0, hour, minute
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if hour > 24 or minute > 59 or second > 60:
        return None
    ahead = (int(clock["hours"] or 0) * 60 + int(clock["minutes"] or 0)) * (-60 if clock["sign"] == "-" else 60)
    return hour * 3600 + minute * 60 + second + float(f"0.{clock['fraction'] or 0}") - ahead


def parse_moment(text: str, day_first: bool = True) -> Moment | None:
    """A time of day with or without a date. `day_first` says how to read a date such as 01/02/2024."""
    text = unicodedata.normalize("NFKC", text[:80]).strip().lower()
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}.{}{}".format(*compact.groups("0"))
    clock = _CLOCK.search(text)
    seconds = None if clock is None else _time_of_day(clock)
    if clock is None or seconds is None:
        return None
    zoned = bool(clock["zone"] or clock["sign"])
    if not clock.start():
        return Moment(seconds, False, zoned)
    days = _days(text[: clock.start()], day_first)
    return None if days is None else Moment(days * DAY_S + seconds, True, zoned)
