"""Video files, as cameras write them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer

from onboard.errors import InputError
from onboard.frame import MAX_PIXELS, Frame, check_size
from onboard.sources.base import Source
from onboard.sources.decoding import Deinterlacer, frame_rate, pixel_aspect, video_stream
from onboard.sources.pixels import Converter, Orientation, describe_video, fit_tone, has_counts
from onboard.stream.streamfile import refuse_stream

VIDEO_SUFFIXES = (".mp4", ".mov", ".mkv", ".avi", ".y4m", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg")
_TONE_SAMPLES = 12
_COUNTED_BYTES = 200_000_000
_NOT_VIDEO = ("tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash")  # Text art, and lists of other files.
_STEPPING_CLOCKS = ("mpegts", "mpeg")  # Joined or restarted transport streams may jump ahead as well as back.
_LONGEST_STEP_US = 60_000_000
_END_SLACK_S = 0.5  # Containers round their length, and count the last frame or not.


def open_container(path: Path) -> InputContainer:
    options = {"protocol_whitelist": "file", "max_pixels": str(2 * MAX_PIXELS)}
    try:
        refuse_stream(path, "video")
        container = av.open(f"file:{path}", options=options, metadata_errors="replace")
    except (av.FFmpegError, OSError) as error:
        cause = f"cannot be read ({error.strerror})" if isinstance(error, PermissionError) else "is not a video"
        raise InputError(f"{path} {cause}, or is cut short or too large; check that a player opens it") from error
    if container.format.name in _NOT_VIDEO:
        container.close()
        raise InputError(f"{path} is not a video; give a video file or a folder of pictures")
    return container


class _Timeline:
    """Times that start at 0 and always rise, from stamps that may be missing, rounded or restarted."""

    def __init__(self, fps: Fraction, tick: Fraction, longest_step_us: float) -> None:
        self._period_us = 1_000_000 / fps
        self._tick_us = tick * 1_000_000
        self._longest_step_us = longest_step_us
        self._origin_us: Fraction | None = None
        self._last_us: int | None = None

    def next(self, pts: int | None) -> int:
        time_us = Fraction(0) if self._last_us is None else self._last_us + self._period_us
        if pts is not None:
            stamp_us = pts * self._tick_us
            step_us = 0 if self._origin_us is None else stamp_us - self._origin_us - (self._last_us or 0)
            if self._origin_us is None or not 1 <= step_us <= self._longest_step_us:
                self._origin_us = stamp_us - time_us
            time_us = stamp_us - self._origin_us
        # Undo the container's rounding: a frame that is exactly on time costs no bits to stamp.
        nominal_us = round(time_us / self._period_us) * self._period_us
        if abs(time_us - nominal_us) <= max(1.0, min(float(self._tick_us), 1000.0) / 2):
            time_us = nominal_us
        self._last_us = max(round(time_us), 0 if self._last_us is None else self._last_us + 1)
        return self._last_us


class VideoFile(Source):
    """A file's main video track.

    `start_s` is the first frame's time on the container's clock, and `created` the date that the file states.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._container = open_container(path)
        self._faults = 0
        self._packets = 0
        self._reached_s = 0.0
        self._reached_byte = 0
        try:
            self._open()
        except BaseException:
            self._container.close()
            raise

    def _open(self) -> None:
        self._stream = stream = video_stream(self._container, str(self._path))
        if stream.width or stream.height:
            check_size(stream.width, stream.height, str(self._path))
        stream.thread_type = "AUTO"
        self._decoded = self._decode()
        first = next(self._decoded, None)
        if first is None:
            raise InputError(f"{self._path} has no frame that can be decoded; check that a player opens it")
        self._first = [first]
        self.start_s = float((first.pts or 0) * (stream.time_base or 0))  # A flushed frame has no time base.
        self.created = self._container.metadata.get("creation_time", "")
        self._orientation = Orientation.from_display_matrix(first)
        fps = frame_rate(stream)
        tone = fit_tone(chain([first], self._spread_frames())) if has_counts(first) else None
        video = describe_video(first, self._orientation, fps, pixel_aspect(stream), tone)
        super().__init__(video, stream.frames or round(self._seconds() * fps) or None)
        if self._path.is_file() and self._path.stat().st_size <= _COUNTED_BYTES:
            self._count_frames()

    def close(self) -> None:
        self._container.close()

    def _seconds(self) -> float:
        if self._stream.duration and self._stream.time_base:
            return max(0.0, float(self._stream.duration * self._stream.time_base))
        return max(0, self._container.duration or 0) / av.time_base

    def _count_frames(self) -> None:
        """A header may be far off: sound can outlast the frames, an edit can hide some, and their rate can vary."""
        stamps: list[int | None] = []
        with open_container(self._path) as container, contextlib.suppress(av.FFmpegError, IndexError):
            packets = container.demux(video_stream(container, str(self._path)))
            stamps.extend(packet.pts for packet in packets if packet.size and not packet.is_discard)
        by_fields = self._first[0].interlaced_frame and len(stamps) > 1.5 * (self.count or len(stamps))
        self.count = self.total = count = len(stamps) // (2 if by_fields else 1) or 1
        known = [stamp for stamp in stamps if stamp is not None]
        if len(known) == count > 1 and self._container.format.name not in _STEPPING_CLOCKS:
            self.period = float((max(known) - min(known)) * (self._stream.time_base or 0)) / (count - 1) or self.period

    def _spread_frames(self) -> Iterator[av.VideoFrame]:
        with open_container(self._path) as container, contextlib.suppress(av.FFmpegError):
            for step in range(1, _TONE_SAMPLES + 1):
                container.seek(round((self.start_s + self._seconds() * step / _TONE_SAMPLES) * av.time_base))
                frame = next(container.decode(video_stream(container, str(self._path))), None)
                if frame is not None and has_counts(frame):
                    yield frame

    def _decode(self) -> Iterator[av.VideoFrame]:
        for packet in chain(self._video_packets(), [None]):
            try:
                yield from self._stream.codec_context.decode(packet)
            except av.FFmpegError:
                self._faults += 1

    def _video_packets(self) -> Iterator[av.Packet[av.VideoStream]]:
        try:
            for packet in self._container.demux():
                if packet.pts is not None and packet.time_base:
                    end_s = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                    self._reached_s = max(self._reached_s, end_s)
                if packet.stream is self._stream and packet.size:
                    self._packets += 1
                    self._reached_byte = (packet.pos or 0) + packet.size
                    self._faults += packet.is_corrupt
                    yield cast("av.Packet[av.VideoStream]", packet)
        except av.FFmpegError:
            self._faults += 1
        except IndexError:  # PyAV trips at the very end over a track that appeared in mid-file.
            return

    def _frames(self) -> Iterator[Frame]:
        converter, deinterlacer = Converter(self.video), Deinterlacer()
        longest = _LONGEST_STEP_US if self._container.format.name in _STEPPING_CLOCKS else float("inf")
        timeline = _Timeline(self.video.fps, self._stream.time_base or 1 / self.video.fps, longest)
        size, given = (self._first[0].width, self._first[0].height), 0
        for frame, pts in deinterlacer.run(chain([self._first.pop()], self._decoded)):
            if deinterlacer.used:
                self.warn(f"{self._path} is interlaced; each pair of fields was made into one progressive frame")
            if (frame.width, frame.height) != size:
                self.warn(f"{self._path} changes size; later frames were scaled to the size of the first")
            self._faults += frame.is_corrupt
            given += 1
            yield converter.convert(frame, self._orientation, timeline.next(pts))
        if self._faults or self._ended_early():
            self.warn(f"{self._path} is cut short or damaged; the {given} frames that could be read were used")

    def _ended_early(self) -> bool:
        name = self._container.format.name
        if name == "yuv4mpegpipe":
            return self._reached_byte < self._path.stat().st_size
        if name == "mpegts":
            return all(self._path.stat().st_size % packet_bytes for packet_bytes in (188, 192, 204))
        if self._packets == self._stream.frames or not self._reached_s:
            return False
        slack_s = max(_END_SLACK_S, 1.5 / self.video.fps)
        return self._reached_s + slack_s < (self._container.duration or 0) / av.time_base
