"""What every kind of log is read into."""

from __future__ import annotations

import mmap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import NamedTuple, TypeVar

from onboard.errors import InputError
from onboard.pose import Pose
from onboard.telemetry.track import Track

Bytes = bytes | mmap.mmap
_T = TypeVar("_T")
_STRAY_S = 10.0


class NotALogError(InputError):
    """A file of some other kind, rather than a log with a fault."""


class Entry(NamedTuple):
    """A row that belongs to one frame. Its pose has no camera attitude unless the row gave one.

    `frame` is the frame's number as the table counts them, if it does.
    """

    name: str
    time: float | None
    pose: Pose
    frame: int | None


@dataclass
class Log:
    """A flight as one file tells it.

    `follows_video`: the track's clock reads 0 at the video's first frame. `calendar_origin` is the date, in seconds
    since 1970 and perhaps in local time, at which it read 0. A log with `entries` has one for each frame; if they
    have no times it is not `timed`, and the track's clock counts them. `fov` is the horizontal field of view in
    degrees, and `focal_35` the focal length that would give the same view on 35 mm film.
    """

    format: str
    track: Track = field(default_factory=Track)
    follows_video: bool = False
    calendar_origin: float | None = None
    entries: list[Entry] = field(default_factory=list)
    timed: bool = True
    fov: float | None = None
    focal_35: float | None = None
    warnings: list[str] = field(default_factory=list)


def without_strays(records: Iterable[tuple[float, _T]]) -> Iterator[tuple[float, _T]]:
    """Leaves out a record whose time is far from both its neighbours', which damage has done.

    One that is too early does no harm, unless it is the first; one too late would shut out all that follow.
    """
    before = None
    for record, following in pairwise(chain(records, [None])):
        if record is None:
            return
        leads = [record[0] - other[0] for other in (before, following) if other is not None]
        if not leads or (min(leads) < _STRAY_S if before else abs(leads[0]) < _STRAY_S):
            yield record
        before = record
