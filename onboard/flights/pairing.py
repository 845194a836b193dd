"""Decides which part of a log belongs to which frame."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path, PureWindowsPath

from onboard.errors import InputError
from onboard.flights.footage import Footage, Pairing, mounted, rising_us
from onboard.flights.offset import find_offset, watch
from onboard.pose import Attitude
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


def _by_frame_number(log: Log, count: int, mount: Attitude) -> Pairing | None:
    """For a table that has a row for only some of the frames."""
    numbers = [int(entry.name) for entry in log.entries if entry.name.isdecimal() and len(entry.name) < 10]
    if len(numbers) < len(log.entries) or any(later <= earlier for earlier, later in pairwise(numbers)):
        return None
    if numbers[-1] - numbers[0] + 1 == len(numbers) or numbers[-1] - numbers[0] + 1 < _LEAST_COVER * count:
        return None
    track, step = Track(), min(later - earlier for earlier, later in pairwise(numbers))
    for number, entry in zip(numbers, log.entries, strict=True):
        track.add_pose((number - numbers[0]) / step, replace(entry.pose, utc_us=None))
    return Pairing(lambda index, _: track.pose_at(index / step, mount))


def _by_frame(footage: Footage, log: Log, log_path: Path, mount: Attitude) -> Pairing:
    count = footage.source.count or 0
    whole = footage.source.total or count
    entries = _entries_by_name(footage, log)
    if entries is None and len(log.entries) < whole and (sparse := _by_frame_number(log, count, mount)):
        return sparse._replace(times_us=rising_us(footage.tags.dates))
    if entries is None and len(log.entries) < _LEAST_COVER * count:
        raise InputError(
            f"{log_path} does not cover {footage.path}: it has {len(log.entries)} rows for {count} frames;"
            " give this flight's log, or use --frames"
        )
    rows = entries or [*log.entries, *[None] * (count - len(log.entries))]
    times_us = rising_us([entry and entry.time for entry in rows[:count]]) if footage.source.files else None
    poses = [entry and entry.pose for entry in rows]
    return Pairing(
        lambda index, _: mounted(poses[index], mount) if index < len(poses) else None,
        times_us or rising_us(footage.tags.dates),
    )


class _Timing:
    """Finds the time on a log's clock of the first frame."""

    def __init__(self, footage: Footage, log: Log, log_path: Path, mount: Attitude) -> None:
        self._footage, self._log, self._log_path, self._mount = footage, log, log_path, mount
        self.times_us = rising_us(footage.tags.dates)
        self.first, self.last = log.track.span() or (0.0, 0.0)
        frames = footage.source.count or 1
        self._seconds = self.times_us[-1] / 1e6 if self.times_us else float((frames - 1) / footage.video.fps)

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
