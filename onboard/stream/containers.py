"""Writes H.264 and H.265 access units, each at its own time, to files that any player opens."""

from __future__ import annotations

import io
from abc import ABC, abstractmethod
from fractions import Fraction
from pathlib import Path

import av

from onboard.codecs import nal
from onboard.errors import InputError
from onboard.frame import Video
from onboard.stream.mpegts import TsMuxer
from onboard.stream.units import CLOCK_HZ, AccessUnit, Clock, check_step

SUFFIXES = (".ts", ".mp4", ".mkv")
_FORMATS = {".mp4": ("mp4", CLOCK_HZ), ".mkv": ("matroska", 1000)}
_LENGTH_BYTES = 4


class Container(ABC):
    """A file being written. The first access unit must be a key."""

    def __enter__(self) -> Container:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def size(self, unit: AccessUnit) -> int:
        """The bytes that an access unit would add to the video track."""

    @abstractmethod
    def write(self, unit: AccessUnit) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class _TransportFile(Container):
    def __init__(self, path: Path, video: Video, codec: str) -> None:
        self._file = path.open("wb")
        self._muxer = TsMuxer(video, codec)
        self._clock = Clock()

    def size(self, unit: AccessUnit) -> int:
        return len(self._muxer.video_track(unit))

    def write(self, unit: AccessUnit) -> None:
        check_step(".ts", self._clock.step(unit), CLOCK_HZ)
        self._clock.tick(unit)
        self._file.write(self._muxer.mux(unit))
        self._file.flush()

    def close(self) -> None:
        self._file.close()


class _IndexedFile(Container):
    """MP4 or Matroska, by FFmpeg. Parameter sets stay in the stream too, since they may change at any key."""

    def __init__(self, path: Path, video: Video, codec: str) -> None:
        self._suffix = path.suffix.lower()
        name, hertz = _FORMATS[self._suffix]
        self._file = path.open("w+b")
        self._output = av.open(self._file, "w", format=name)
        self._codec = codec
        self._clock, self._time_base = Clock(hertz), Fraction(1, hertz)
        self._duration = max(round(hertz / video.fps), 1)
        self._stream: av.VideoStream | None = None

    def size(self, unit: AccessUnit) -> int:
        return sum(_LENGTH_BYTES + len(each) for each in nal.split(unit.data))

    def write(self, unit: AccessUnit) -> None:
        check_step(self._suffix, self._clock.step(unit), self._time_base.denominator)
        self._stream = self._stream or self._add_stream(unit.data)
        packet = av.Packet(len(unit.data))
        packet.update(unit.data)
        packet.stream, packet.time_base, packet.is_keyframe = self._stream, self._time_base, unit.key
        packet.pts = packet.dts = self._clock.tick(unit)
        packet.duration = self._duration
        self._output.mux(packet)

    def _add_stream(self, key: bytes) -> av.VideoStream:
        """The track's header is what FFmpeg reads from the first key."""
        with av.open(io.BytesIO(key), "r", format="h264" if self._codec == "h264" else "hevc") as first:
            stream = self._output.add_stream_from_template(first.streams.video[0], opaque=True)
        stream.time_base = self._time_base
        return stream

    def close(self) -> None:
        with self._file:
            self._output.close()


def open_container(path: Path, video: Video, codec: str) -> Container:
    """Creates or empties the file. Only a transport stream carries the frames' poses."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} is not a name for standard video; end it with {', '.join(SUFFIXES)}")
    return (_TransportFile if path.suffix.lower() == ".ts" else _IndexedFile)(path, video, codec)
