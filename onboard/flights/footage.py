"""What an input says of itself before any log is read: when its pictures were taken, and from where."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from onboard.frame import Video
from onboard.pose import Attitude, Pose
from onboard.sources import Source
from onboard.telemetry.dates import parse_moment
from onboard.telemetry.exif import read_tags
from onboard.telemetry.logs.timing import spread
from onboard.telemetry.track import compose, is_date

_STEP_RANGE_US = (1000, 3_600_000_000)
_STAMP = re.compile(
    r"(?<!\d)(?:\d{8}[T_-]?\d{6}(?:[._]?\d{1,6})?|\d{10}(?:\.\d+)?|\d{13}|\d{16}|\d{19})(?!\d)", re.ASCII
)


class Pairing(NamedTuple):
    """`pose_of` takes a frame's number and its time in seconds. `times_us` replace the times of a folder's pictures."""

    pose_of: Callable[[int, float], Pose | None] | None = None
    times_us: list[int] | None = None

    def fps(self) -> Fraction | None:
        if self.times_us is None or len(self.times_us) < 2:
            return None
        step_us = median(later - earlier for earlier, later in pairwise(self.times_us))
        rate = Fraction(f"{1e6 / step_us:.4g}")
        return rate.limit_denominator(3600) if _STEP_RANGE_US[0] <= step_us <= _STEP_RANGE_US[1] else None


def rising_us(seconds: Sequence[float | None] | None) -> list[int] | None:
    """Microseconds from the first, if every time is known and none goes back."""
    known = [time for time in seconds or () if time is not None and abs(time) < 1e11]
    if not seconds or len(known) < len(seconds) or known != sorted(known) or (len(known) > 1 and known[0] == known[-1]):
        return None
    times_us = [round(time * 1e6) for time in spread([time - known[0] for time in known])]
    return times_us if len(set(times_us)) == len(times_us) else None


def mounted(pose: Pose | None, mount: Attitude) -> Pose | None:
    """With the direction of a fixed camera filled in. None if nothing is known."""
    if pose is None or pose == Pose():
        return None
    return replace(pose, camera=compose(pose.body, mount)) if pose.camera is None and pose.body else pose


class PictureTags(NamedTuple):
    """For each picture of a folder its pose and its date in seconds since 1970, where they have them."""

    poses: Sequence[Pose] = ()
    dates: Sequence[float] = ()
    focal: float | None = None

    def pairing(self, mount: Attitude) -> Pairing:
        pose_of = (lambda index, _: mounted(self.poses[index], mount)) if self.poses else None
        return Pairing(pose_of, rising_us(self.dates))


class Footage(NamedTuple):
    """`reopen` gives the frames again, from the start and with no limit."""

    path: Path
    source: Source
    video: Video
    tags: PictureTags
    reopen: Callable[[], Source]


def _date_in_name(path: Path) -> float | None:
    """Such as 20161112234651.20, IMG_20161112_234651, or seconds to nanoseconds since 1970."""
    if (found := _STAMP.search(path.stem)) is None:
        return None
    if (moment := parse_moment(found[0])) is not None and is_date(moment.seconds):
        return moment.seconds
    seconds = (
        float(found[0]) / 10.0 ** (len(found[0].partition(".")[0]) - 10) if found[0].replace(".", "").isdigit() else 0
    )
    return seconds if is_date(seconds) else None


def picture_tags(source: Source) -> PictureTags:
    files = source.files[: source.count]
    if not files:
        return PictureTags()
    # A folder whose first and last pictures have no tags is not searched for more.
    ends = [read_tags(path) for path in (files[0], files[-1])]
    tags = [read_tags(path) for path in files] if any(end.taken or end.pose != Pose() for end in ends) else []
    named = [date for path in files if (date := _date_in_name(path)) is not None]
    taken = [each.taken.seconds for each in tags if each.taken is not None]
    usable = [dates for dates in (named, taken) if len(dates) == len(files) and rising_us(dates)]
    located = any(each.pose.position or each.pose.camera for each in tags)
    dates = max(usable, key=lambda dates: len(set(dates)), default=[])
    return PictureTags([each.pose for each in tags] if located else (), dates, ends[0].focal)
