"""What every source of frames looks like."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TypeVar

from onboard.frame import Frame, Video

_SourceT = TypeVar("_SourceT", bound="Source")


class Source(ABC):
    """Frames of one size, in rising time, to be read once.

    `count` is how many to expect, where that is known; a damaged file may give fewer. `total` is the same with no
    limit, and `period` the mean seconds from one to the next. `files` are the pictures of a folder. `warnings` grows
    as the frames are read, with a line for each thing that the user should know.
    """

    def __init__(self, video: Video, count: int | None) -> None:
        self.video = video
        self.count = self.total = count
        self.period = float(1 / video.fps)
        self.files: tuple[Path, ...] = ()
        self.warnings: list[str] = []
        self._limit: int | None = None

    def __iter__(self) -> Iterator[Frame]:
        return islice(self._frames(), self._limit)

    def __enter__(self: _SourceT) -> _SourceT:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def limit(self, frames: int | None) -> None:
        """Stops after this many frames."""
        self._limit = frames
        if frames is not None and self.count is not None:
            self.count = min(self.count, frames)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _frames(self) -> Iterator[Frame]: ...
