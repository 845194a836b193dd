"""Writes what `receive` gets. The file grows under its own name, so a crash leaves what had come."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from onboard.errors import InputError, OverflyError
from onboard.modes.base import Decoded
from onboard.outputs import check_output
from onboard.stream import streamfile, videoout
from onboard.stream.link.wire import CHANNELS
from onboard.stream.records import Record, RecordReader, RecordWriter


class _RecordFile:
    """The records byte for byte, from the first sync point on, and an end record of our own if the sender gave none."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")
        self._reader = RecordReader()
        self._last: Record | None = None

    def write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        self._last = next(reversed(self._reader.feed(data)), self._last)

    def close(self) -> None:
        with self._file:
            if self._last is not None and self._reader.frames is None:
                writer = RecordWriter(self._last.mode, self._last.video)
                writer.write(self._last.stamps, b"", key=True)
                self._file.write(writer.end())


def _path_for(first: Path, channel: int, *, overwrite: bool) -> Path:
    path = first.with_stem(f"{first.stem}-{channel}") if channel else first
    try:
        check_output(path, overwrite=overwrite)
    except InputError as error:
        raise InputError(f"source {channel} could not be saved: {error}" if channel else str(error)) from error
    return path


class Saver:
    """Channel 0 goes to `path`, and channel 1 to NAME-1.EXT. After a `fault` the picture goes on and the file stops."""

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        self.keeps_records = path.suffix.lower() == streamfile.SUFFIX
        if not self.keeps_records and path.suffix.lower() not in videoout.SUFFIXES:
            raise InputError(f"cannot write {path}; end its name in .ofly, .y4m, .mkv or .mp4")
        for channel in range(CHANNELS):  # Any source may yet appear, and by then it is too late to refuse.
            _path_for(path, channel, overwrite=overwrite)
        self.fault: str | None = None
        self.paths: list[Path] = []
        self._path = path
        self._overwrite = overwrite
        self._records: dict[int, _RecordFile] = {}
        self._videos: dict[int, videoout.VideoOut] = {}
        self._failed: set[int] = set()

    def write_records(self, channel: int, data: bytes) -> None:
        if self.keeps_records:
            self._guarded(channel, partial(self._write_records, channel, data))

    def write_frame(self, channel: int, decoded: Decoded) -> None:
        if not self.keeps_records:
            self._guarded(channel, partial(self._write_frame, channel, decoded))

    def close(self) -> None:
        self._failed.clear()
        for channel, file in (self._records if self.keeps_records else self._videos).items():
            self._guarded(channel, file.close)

    def _write_records(self, channel: int, data: bytes) -> None:
        if channel not in self._records:
            if (start := data.find(RecordReader.SYNC)) < 0:
                return
            self._records[channel], data = _RecordFile(self._claim(channel)), data[start:]
        self._records[channel].write(data)

    def _write_frame(self, channel: int, decoded: Decoded) -> None:
        if channel not in self._videos:
            self._videos[channel] = videoout.open_video_out(self._claim(channel), decoded.video)
        self._videos[channel].write(decoded.frame)

    def _claim(self, channel: int) -> Path:
        path = _path_for(self._path, channel, overwrite=self._overwrite)
        self.paths.append(path)
        return path

    def _guarded(self, channel: int, action: Callable[[], None]) -> None:
        if channel in self._failed:
            return
        try:
            action()
        except OverflyError as error:
            self._fail(channel, str(error))
        except OSError as error:
            self._fail(channel, f"cannot write {self._path}: {error.strerror}; check the free space")

    def _fail(self, channel: int, reason: str) -> None:
        self._failed.add(channel)
        self.fault = self.fault or reason
