"""One file of a recording: writing it, mending it, and its label."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import mmap
import os
from dataclasses import asdict
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.frame import ToneMap, Video, check_size
from onboard.stream import textlog
from onboard.stream.archive import matroska
from onboard.stream.archive.matroska import Cluster

LABEL_TAG = "OVERFLY_ARCHIVE"
_VERSION = 1
_SMALLEST_VOID = 9


class Label(NamedTuple):
    """What a segment says of itself. `start_us` and `first_frame` count from the start of its recording."""

    video: Video
    start_us: int
    first_frame: int

    def text(self) -> str:
        fields = {"version": _VERSION, "start_us": self.start_us, "first_frame": self.first_frame}
        return json.dumps(fields | asdict(self.video), default=str)

    @classmethod
    def parse(cls, text: str, path: Path) -> Label:
        try:
            fields = json.loads(text)
            if fields["version"] != _VERSION:
                raise InputError(f"{path} was recorded by a later version of Overfly; upgrade to read it")
            width, height, fps = int(fields["width"]), int(fields["height"]), Fraction(fields["fps"])
            check_size(width, height, str(path))
            lens, tone = fields["camera"], fields["tone"]
            camera = lens and Camera(**lens | {"distortion": tuple(lens["distortion"])})
            colour = bool(fields["full_range"]), int(fields["colorspace"])
            if fps <= 0:
                raise ValueError(fps)
            video = Video(width, height, fps, *colour, Fraction(fields["aspect"]), tone and ToneMap(**tone), camera)
            return cls(video, int(fields["start_us"]), int(fields["first_frame"]))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, ArithmeticError) as error:
            raise InputError(f"{path} is damaged at its start; move it out of the folder") from error


def sync_folder(folder: Path) -> None:
    """Makes a new name in it survive a power cut, where the file system can."""
    descriptor = os.open(folder, os.O_RDONLY)
    with contextlib.suppress(OSError):
        os.fsync(descriptor)
    os.close(descriptor)


def claim(file: BinaryIO) -> bool:
    """Locks a segment, unless another recorder has it open. The lock ends with the file or the process."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # Some network file systems have no locks.
    return True


def is_segment(path: Path) -> bool:
    """Whether Overfly wrote this file, whatever it is called."""
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return matroska.is_ours(file.read(matroska.HEAD_BYTES))
    return False


def own_text_log(segment: Path) -> Path | None:
    path = segment.with_suffix(".csv")
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return path if file.read(len(textlog.HEADER)) == textlog.HEADER else None
    return None


def _write_at(file: BinaryIO, data: bytes, at: int) -> int:
    view = memoryview(data)
    while view:
        written = os.pwrite(file.fileno(), view, at)
        view, at = view[written:], at + written
    return at


def _finish(file: BinaryIO, end: int, keys: list[Cluster], duration_us: int) -> None:
    """The head is written last, so a cut in here leaves a segment that is still open."""
    file.truncate(end)
    size = _write_at(file, matroska.cues(keys), end)
    os.fdatasync(file.fileno())
    _write_at(file, matroska.head(size, end, duration_us), 0)
    os.fdatasync(file.fileno())


class SegmentWriter:
    """Never replaces a file. `size` counts the bytes up to the last whole frame."""

    def __init__(self, path: Path, tracks: bytes, period_us: int) -> None:
        self.path = path
        self.frames = self.size = 0
        self._opening = matroska.head() + tracks
        self._period_us = period_us
        self._keys: list[Cluster] = []
        self._end_us = 0
        self._file = path.open("xb", buffering=0)
        claim(self._file)

    def write(self, time_us: int, key: bool, picture: bytes, cue: str) -> None:
        data = matroska.cluster(time_us, key, picture, cue, self._period_us)
        self.size = _write_at(self._file, data if self.frames else self._opening + data, self.size)
        if key:
            self._keys.append(Cluster(time_us, key, self.size - len(data), self.size))
        self.frames, self._end_us = self.frames + 1, time_us + self._period_us
        if self.frames == 1:
            self.sync()
            sync_folder(self.path.parent)

    def sync(self) -> None:
        os.fdatasync(self._file.fileno())
        if not self.path.exists():
            raise FileNotFoundError(errno.ENOENT, "the open segment was removed")

    def close(self, next_us: int | None = None) -> None:
        """`next_us` is when the next segment starts, so that the two join exactly unless there is a gap."""
        joins = next_us is not None and next_us <= self._end_us + self._period_us
        with self._file:
            if self.frames:
                _finish(self._file, self.size, self._keys, next_us if next_us and joins else self._end_us)
            else:
                self.path.unlink(missing_ok=True)


def _mend_text_log(segment: Path) -> None:
    if (path := own_text_log(segment)) is not None:
        with path.open("r+b") as file:
            file.truncate(file.read().partition(b"\0")[0].rfind(b"\n") + 1)


def mend(path: Path) -> int | None:
    """Finishes a segment that was left open or cut short, and gives its frames. None: it needed nothing."""
    with path.open("rb") as file:
        if matroska.is_finished(file.read(matroska.HEAD_BYTES), path.stat().st_size):
            return None
    with path.open("r+b", buffering=0) as file:
        if not claim(file):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            clusters = list(matroska.sound_clusters(data))
        _mend_text_log(path)
        if not clusters:
            return 0
        for before, after in pairwise(clusters):
            if after.start - before.end >= _SMALLEST_VOID:
                _write_at(file, matroska.void(after.start - before.end), before.end)
        last = clusters[-1]
        period_us = last.time_us - clusters[-2].time_us if len(clusters) > 1 else 1
        _finish(file, last.end, [each for each in clusters if each.key], last.time_us + period_us)
        return len(clusters)
