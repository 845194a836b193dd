"""Where frames come from: files, folders, cameras and network streams."""

from __future__ import annotations

import os
import re
from itertools import islice
from pathlib import Path

from onboard.errors import InputError
from onboard.sources.base import Source
from onboard.sources.live import LiveSource
from onboard.sources.pictures import SUFFIXES, Pictures, list_pictures
from onboard.sources.videofile import VIDEO_SUFFIXES, VideoFile

__all__ = ["Source", "is_live", "open_source"]


def is_live(spec: str | Path) -> bool:
    """Whether this names a camera or a network stream, which has its own pace and no end."""
    names = str(spec), os.path.realpath(str(spec).partition("?")[0])  # A udev rule may give a camera any name.
    return any(re.match(r"/dev/(video|v4l/)|[A-Za-z][A-Za-z0-9]+://", name) for name in names)


def open_source(spec: str | Path, *, frames: int | None = None, timeout: float = 5.0) -> Source:
    """Opens a source, to give at most `frames` frames. A live one fails after `timeout` seconds of silence."""
    source = LiveSource(str(spec), timeout) if is_live(spec) else _open_path(Path(spec), frames)
    source.limit(frames)
    return source


def _open_path(path: Path, frames: int | None) -> Source:
    if path.is_dir():
        return _open_folder(path, frames)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the name")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty; copy it again")
    return Pictures([path]) if path.suffix.lower() in SUFFIXES else VideoFile(path)


def _open_folder(folder: Path, frames: int | None) -> Source:
    if pictures := list_pictures(folder):
        return Pictures(pictures, frames)
    inside = (path for path in sorted(folder.iterdir()) if path.suffix.lower() in VIDEO_SUFFIXES or path.is_dir())
    hint = "".join(f", such as {path}" for path in islice(inside, 1))
    raise InputError(
        f"{folder} holds no pictures (JPEG, PNG, TIFF, BMP, WebP, PGM); give a video or their folder{hint}"
    )
