"""Decides which part of a log belongs to which frame."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from itertools import groupby, pairwise, product
from pathlib import Path, PureWindowsPath

from onboard.errors import InputError
from onboard.flights.footage import Footage, Pairing, mounted, rising_us
from onboard.flights.offset import find_offset, watch
from onboard.pose import Attitude, Pose
from onboard.sources.videofile import VideoFile
from onboard.stream.archive import Recording
from onboard.telemetry.dates import parse_moment
from onboard.telemetry.logs import Entry, Log
from onboard.telemetry.track import REACH_S, Track

_LEAST_COVER = 0.5  # A log that covers less of the video is more likely the wrong one than a short one.
_ZONE_STEP_S, _ZONE_STEPS = 1800, 28


def _stem(name: str) -> str:
    return PureWindowsPath(name).stem.casefold() if not name.replace(".", "").isdigit() else name


def _entries_by_name(footage: Footage, log: Log) -> list[Entry | None] | None:
    entries = {_stem(entry.name): entry for entry in log.entries if not entry.name.isdigit()}
    named = [entries.get(path.stem.casefold()) for path in footage.source.files[: footage.source.count]]
    return named if named and sum(entry is not None for entry in named) >= _LEAST_COVER * len(named) else None


def _numbered(log: Log, log_path: Path) -> dict[int, Entry]:
    """The rows that have a frame number, in its order. A log faster than the camera has several rows a frame."""
    rows: dict[int, Entry] = {}
    for number, (entry, *_) in groupby(log.entries, lambda entry: entry.frame):
        if number is not None and rows.setdefault(number, entry).pose != entry.pose:
            raise InputError(f"{log_path} gives frame {number} two poses; keep only the rows of this video")
    return dict(sorted(rows.items()))


def _entries_by_number_in_name(footage: Footage, rows: dict[int, Entry]) -> list[Entry | None] | None:
    """For pictures that were picked from a video, and are named by their frames in it."""
    names = (re.search(r"(\d{1,9})\D*$", path.stem) for path in footage.source.files)
    numbers = [int(found[1]) if found else -1 for found in names]
    # FFmpeg names its pictures from 1, whatever the table counts from.
    if numbers == list(range(1, len(numbers) + 1)) or len(set(numbers) & rows.keys()) < len(numbers):
        return None
    return [rows[number] for number in numbers]


def _counts_from(footage: Footage, rows: dict[int, Entry], log_path: Path) -> int:
    """The number that a table gives the first frame: 0, unless it looks like 1."""
    first, last, whole = min(rows), max(rows), footage.source.total
    base = int(first == 1 or (first > 1 and last == whole))
    if base and (first, last) != (1, whole):
        footage.source.warn(f"the frames in {log_path} were taken to count from 1; if they count from 0, add 1 to each")
    if whole and first - base < whole <= last - base:
        footage.source.warn(f"{log_path} has rows up to frame {last}, past the end of {footage.path}")
    return base


def _by_frame_number(footage: Footage, numbered: dict[int, Entry], log_path: Path, mount: Attitude) -> Pairing:
    """Frames between the rows of a sparse table get interpolated poses."""
    count, base = footage.source.count or 0, _counts_from(footage, numbered, log_path)
    rows = {number - base: entry for number, entry in numbered.items()}
    first, last = min(rows), max(rows)
    if count and min(last + 1, count) - first < _LEAST_COVER * count:
        raise InputError(
            f"{log_path} does not cover {footage.path}: its rows are for frames {first + base} to {last + base}, and"
            f" there are {count} frames; give this flight's log, with the frames numbered from 0"
        )
    track, step = Track(), min((later - earlier for earlier, later in pairwise(rows)), default=1)
    for index, entry in rows.items():
        track.add_pose(index / step, replace(entry.pose, utc_us=None))

    def pose_of(index: int, _: float) -> Pose | None:
        if index in rows:
            return mounted(rows[index].pose, mount)
        return track.pose_at(index / step, mount) if first - step < index < last + step else None

    return Pairing(pose_of, _picture_times(footage, [rows.get(index) for index in range(count)]))


def _picture_times(footage: Footage, rows: list[Entry | None]) -> list[int] | None:
    times_us = rising_us([entry and entry.time for entry in rows]) if footage.source.files else None
    return times_us or rising_us(footage.tags.dates)


def _in_order(footage: Footage, log: Log, log_path: Path) -> list[Entry | None]:
    count, entries = footage.source.count or 0, log.entries
    if len(entries) < _LEAST_COVER * count:
        raise InputError(
            f"{log_path} does not cover {footage.path}: it has {len(entries)} rows for {count} frames;"
            " give this flight's log, or use --frames"
        )
    if all(entry.time is not None for entry in entries):
        entries = sorted(entries, key=lambda entry: entry.time or 0.0)
    return [*entries, *[None] * (count - len(entries))]


def _by_frame(footage: Footage, log: Log, log_path: Path, mount: Attitude) -> Pairing:
    entries = _entries_by_name(footage, log)
    if entries is None and (numbered := _numbered(log, log_path)):
        entries = _entries_by_number_in_name(footage, numbered)
        if entries is None:
            return _by_frame_number(footage, numbered, log_path, mount)
    rows = entries or _in_order(footage, log, log_path)
    poses = [entry and entry.pose for entry in rows]
    return Pairing(
        lambda index, _: mounted(poses[index], mount) if index < len(poses) else None,
        _picture_times(footage, rows[: footage.source.count]),
    )


class _Timing:
    """Finds the time on a log's clock of the first frame."""

    def __init__(self, footage: Footage, log: Log, log_path: Path, mount: Attitude) -> None:
        self._footage, self._log, self._log_path, self._mount = footage, log, log_path, mount
        self.times_us = rising_us(footage.tags.dates)
        self.first, self.last = log.track.span() or (0.0, 0.0)
        frames = footage.source.count or 1
        self._seconds = self.times_us[-1] / 1e6 if self.times_us else (frames - 1) * footage.source.period

    def _cover(self, start: float) -> float:
        """The share of the video that the log spans, if the video starts at this time."""
        shared = min(start + self._seconds, self.last + REACH_S) - max(start, self.first - REACH_S)
        return shared / self._seconds if self._seconds else float(shared >= 0)

    def checked(self, start: float) -> float:
        if not self._cover(start) >= _LEAST_COVER:
            raise InputError(
                f"{self._log_path} does not cover {self._footage.path}: the log lasts {self.last - self.first:.1f} s,"
                f" and the frames lie from {start - self.first:.1f} s to {start - self.first + self._seconds:.1f} s"
                " of it; give this flight's log, or the right --offset"
            )
        return start

    def _by_date(self, date: float, calendar_origin: float) -> float:
        """Cameras keep local time, so a whole time zone may lie between their clock and the logger's or the GPS's."""
        shifts = sorted((step * _ZONE_STEP_S for step in range(-_ZONE_STEPS, _ZONE_STEPS + 1)), key=abs)
        readings = product(shifts, (calendar_origin, self._log.track.utc_origin or calendar_origin))
        shift, origin = max(readings, key=lambda reading: round(max(self._cover(date - sum(reading)), 0), 1))
        if shift:
            self._footage.source.warn(f"the pictures' clock was taken to be {shift / 3600:+g} h from the log's")
        return date - origin - shift

    def _dated_start(self) -> float | None:
        """For a video, whose date may be that of its start or its end, and from a clock that was set by hand."""
        source, origin = self._footage.source, self._log.calendar_origin
        created = parse_moment(source.created) if isinstance(source, VideoFile) else None
        if created is None or origin is None or self._cover(created.seconds - origin) < _LEAST_COVER:
            return None
        return created.seconds - origin

    def _by_motion(self) -> float:
        footage, first = self._footage, self.first
        if self.last - first + 2 * REACH_S < _LEAST_COVER * self._seconds:
            return first
        with footage.reopen() as again:
            steps = watch(again, self.times_us)
        found = find_offset(steps, self._log.track, footage.video, self._mount)
        if found is not None and self._cover(found) >= _LEAST_COVER:
            footage.source.warn(f"by the motion in both, the video starts {found - first:.2f} s into the log")
            return found
        dated = self._dated_start()
        guess = "they start together" if dated is None else f"the video's date is right, {dated - first:.1f} s into it"
        footage.source.warn(
            f"the motion in {footage.path} does not show where it lies in {self._log_path}; it was assumed that"
            f" {guess}; if not, give --offset"
        )
        return first if dated is None else dated

    def start(self) -> float:
        source, origin = self._footage.source, self._log.calendar_origin
        dates = [source.utc_start()] if isinstance(source, Recording) else self._footage.tags.dates
        if dates and dates[0] is not None and origin is not None and not (self._log.follows_video and not source.files):
            return self._by_date(dates[0], origin)
        return 0.0 if self._log.follows_video else self._by_motion()


def pair(footage: Footage, log: Log, log_path: Path, mount: Attitude, offset: float | None) -> Pairing:
    """Row by row if the log has a row for each frame, and otherwise by time."""
    if log.entries and (offset is None or not log.timed):
        return _by_frame(footage, log, log_path, mount)
    if not log.timed:
        raise InputError(f"{log_path} has no time, file or frame column to pair it by; add one, such as time_s")
    if offset is not None and not math.isfinite(offset):
        raise InputError(f"an offset of {offset} cannot be right; give seconds, such as --offset 12.5")
    timing = _Timing(footage, log, log_path, mount)
    start = timing.checked(timing.start() if offset is None else offset + (0.0 if log.follows_video else timing.first))
    return Pairing(lambda _, time: log.track.pose_at(start + time, mount), timing.times_us)
