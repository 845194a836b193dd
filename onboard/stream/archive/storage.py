"""The archive's folder: its names, its reserve of free space, and recovery after a power cut."""

from __future__ import annotations

import contextlib
import errno
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from onboard.coding import CHOICES, MAX_QP
from onboard.errors import DeviceError, InputError
from onboard.stream.archive.segment import claim, is_segment, mend, own_text_log, sync_folder

_RECORDING = re.compile(r"(.+)-(\d{4,9})", re.ASCII)
_SEGMENT = re.compile(r"(.+)-(\d{4,9})-(\d{4,9})\.mkv", re.ASCII)
_RANGES = {"reserve_mb": (0, 1e9), "segment_s": (0.1, 3600), "sync_s": (0.01, 60), "qp": (1, MAX_QP)}
_CHOICES = {"when_full": ("stop", "delete-oldest"), "encoder": CHOICES["encoder"], "preset": CHOICES["preset"]}
_REMEDIES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EROFS: "check the card's lock, and repair its file system",
    errno.EACCES: "give this user the right to write there",
    errno.ENOTDIR: "move the file that is in the way",
    errno.EEXIST: "move the file that is in the way",
}


@dataclass(frozen=True, kw_only=True)
class Policy:
    """`reserve_mb` stay free: at that point it stops, or deletes its own oldest segments. `sync_s` bounds a loss."""

    reserve_mb: float = 500
    when_full: str = "stop"
    segment_s: float = 60.0
    sync_s: float = 0.4
    qp: int = 14
    preset: str = "ultrafast"
    encoder: str = "software"

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(
                    f"the archive's {name} of {getattr(self, name):g} is out of range; use {low} to {high:g}"
                )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"the archive has no {name} {getattr(self, name)!r}; use one of {', '.join(choices)}")


def explain(error: OSError, folder: Path) -> str:
    return f"cannot write to {folder}: {error.strerror or error}; {_REMEDIES.get(error.errno or 0, 'check the card')}"


def safe_name(name: str) -> str:
    """A source's name, as any file system takes it."""
    return re.sub(r"[^\w-]", "_", name, flags=re.ASCII)[:60] or "camera"


def _age(path: Path) -> tuple[list[int], str]:
    """A recording's number and a segment's, which order them where dates cannot be trusted."""
    found = _SEGMENT.fullmatch(path.name) or _RECORDING.fullmatch(path.name)
    return [int(number) for number in found.groups()[1:]] if found else [], path.name


def _numbered(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """The entries named so, oldest first. Links lead out of the archive, and are left alone."""
    try:
        found = [path for path in folder.iterdir() if pattern.fullmatch(path.name) and not path.is_symlink()]
    except OSError:
        return []
    return sorted(found, key=_age)


def list_segments(recording: Path) -> list[Path]:
    """The segments in a folder, in order. A file must have both a segment's name and Overfly's mark inside."""
    return [path for path in _numbered(recording, _SEGMENT) if is_segment(path)]


def list_recordings(folder: Path) -> list[Path]:
    """An archive's recordings, oldest first."""
    return [path for path in _numbered(folder, _RECORDING) if any(map(is_segment, _numbered(path, _SEGMENT)))]


def next_number(folder: Path, pattern: str) -> int:
    """One past the highest number that `pattern` finds in any name here, whoever made it."""
    numbers = (re.fullmatch(pattern, path.name, re.IGNORECASE) for path in folder.iterdir())
    return max((int(found[1]) for found in numbers if found), default=0) + 1


def new_recording(folder: Path, name: str) -> Path:
    """Its number is never below another source's, so that the lowest numbers are the oldest of all."""
    latest = max((_age(path)[0][0] for path in list_recordings(folder)), default=0)
    path = folder / f"{name}-{max(next_number(folder, re.escape(name) + '-([0-9]{4,9})'), latest):04d}"
    path.mkdir()
    sync_folder(folder)
    return path


def _delete(segment: Path) -> None:
    with contextlib.suppress(OSError), segment.open("rb") as file:
        if claim(file):
            if (text_log := own_text_log(segment)) is not None:
                text_log.unlink()
            segment.unlink()
            segment.parent.rmdir()  # Only succeeds once it is empty.


def keep_reserve(folder: Path, policy: Policy) -> None:
    """Makes the folder if it is missing, and room if the policy allows. Raises `DeviceError` if there is none."""
    folder.mkdir(parents=True, exist_ok=True)
    missing = policy.reserve_mb * 1e6 - shutil.disk_usage(folder).free
    if missing <= 0:
        return
    remedy = "copy recordings off it, or set when_full to delete-oldest"
    if policy.when_full == "delete-oldest":
        remedy = "remove other files from it, or lower reserve_mb"
        segments = [segment for each in _numbered(folder, _RECORDING) for segment in _numbered(each, _SEGMENT)]
        # Recordings are not given up for a reserve that they could not restore.
        for segment in filter(is_segment, sorted(segments, key=_age) if sum(map(_size, segments)) >= missing else ()):
            _delete(segment)
            if shutil.disk_usage(folder).free >= policy.reserve_mb * 1e6:
                return
    raise DeviceError(f"the disk of {folder} is down to its reserve of {policy.reserve_mb:g} MB; {remedy}")


def _size(path: Path) -> int:
    with contextlib.suppress(OSError):  # Another recorder may have just deleted it.
        return path.stat().st_size
    return 0


def recover(folder: Path) -> list[str]:
    """Finishes every segment that a power cut left open, and gives a line for each. It never raises."""
    lines = []
    for segment in (segment for each in _numbered(folder, _RECORDING) for segment in list_segments(each)):
        try:
            frames = mend(segment)
        except OSError as error:
            lines.append(f"{segment.name} was left open, and still plays; {explain(error, segment.parent)}")
            continue
        if frames:
            lines.append(f"recovered {frames} frames of {segment.name}, which was left open")
    return lines
