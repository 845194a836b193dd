"""Writes decoded frames to a file that other programs read: raw Y4M, lossless Matroska or near-lossless MP4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import av
import numpy as np

from onboard.avframes import to_av
from onboard.errors import InputError
from onboard.frame import Frame, Video
from onboard.stream.archive.matroska import with_aspect
from onboard.stream.timeline import Timeline

SUFFIXES = (".y4m", ".mkv", ".mp4")
_MICROSECOND = Fraction(1, 1_000_000)
_MATROSKA_HEAD_BYTES = 1 << 16
# Written out frame by frame, with no need of an index, so that a file that is cut short plays.
_LIVE_OPTIONS = {
    "matroska": {"flush_packets": "1", "cluster_time_limit": "0"},
    "mp4": {"flush_packets": "1", "movflags": "empty_moov+default_base_moof+frag_every_frame"},
}


class VideoOut(Protocol):
    def write(self, frame: Frame) -> None:
        """Adds a frame. One of another size than the video's is scaled to it."""

    def close(self) -> None: ...


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write video to {path}; end its name in .y4m, .mkv or .mp4")


def open_video_out(path: Path, video: Video, start_us: int | None = None) -> VideoOut:
    """The first frame is shown at `start_us`. With none the frames are live, and it is shown at 0."""
    check_suffix(path)
    return _Y4m(path, video) if path.suffix.lower() == ".y4m" else _Container(path, video, start_us)


class _Y4m:
    def __init__(self, path: Path, video: Video) -> None:
        self._size = video.width, video.height
        self._file = path.open("wb")
        fps, aspect = (f"{ratio.numerator}:{ratio.denominator}" for ratio in (video.fps, video.aspect))
        colours = f"C420jpeg XCOLORRANGE={'FULL' if video.full_range else 'LIMITED'}"
        self._file.write(f"YUV4MPEG2 W{video.width} H{video.height} F{fps} Ip A{aspect} {colours}\n".encode())

    def write(self, frame: Frame) -> None:
        self._file.write(b"FRAME\n")
        for plane in frame.picture.resized(*self._size):
            self._file.write(np.ascontiguousarray(plane).data)

    def close(self) -> None:
        self._file.close()


class _Container:
    def __init__(self, path: Path, video: Video, start_us: int | None) -> None:
        self._path, self._video, self._start_us = path, video, start_us
        self._lossless = path.suffix.lower() == ".mkv"
        # MP4 states a late start on the movie's clock, which by default counts milliseconds.
        name, options = ("matroska", {}) if self._lossless else ("mp4", {"movie_timescale": "1000000"})
        options |= _LIVE_OPTIONS[name] if start_us is None else {}
        self._failed = False
        self._container = av.open(f"file:{path}", "w", format=name, container_options=options)
        self._stream: av.VideoStream | None = None
        self._timeline = Timeline(path.suffix.lower(), video.fps, start_us)

    def write(self, frame: Frame) -> None:
        with self._explained():
            if self._stream is None:
                self._stream = self._add_stream(frame)
            if self._stream.pix_fmt == "gray16le" and frame.counts is not None:
                image = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame.counts), format="gray16le")
            else:
                image = to_av(frame.picture.resized(self._video.width, self._video.height), self._video)
            image.pts, image.time_base = self._timeline.place(frame.time_us), _MICROSECOND
            self._mux(self._stream, image)

    def close(self) -> None:
        with self._explained(), self._container:
            if self._stream is not None and not self._failed:  # FFmpeg may crash on a write after one that failed.
                self._mux(self._stream, None)
        if self._lossless and self._stream is not None and self._video.aspect != 1:
            with self._path.open("r+b") as file:
                opening = with_aspect(file.read(_MATROSKA_HEAD_BYTES), self._video)
                file.seek(0)
                file.write(opening)

    def _add_stream(self, first: Frame) -> av.VideoStream:
        video = self._video
        # Lossless H.264 is a profile that few players have, so MP4 gets the nearest thing that they all play.
        options = {} if self._lossless else {"crf": "8", "preset": "veryfast", "tune": "psnr", "bf": "0"}
        if self._start_us is None and not self._lossless:
            options["tune"] += ",zerolatency"
        stream = self._container.add_stream("ffv1" if self._lossless else "libx264", video.fps, options)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height = video.width, video.height
        if self._lossless and first.counts is not None:
            stream.pix_fmt = "gray16le"
        else:  # H.264 has no odd sizes in 4:2:0.
            stream.pix_fmt = "yuv420p" if self._lossless or not (video.width | video.height) & 1 else "yuv444p"
        labelled, context = to_av(first.picture, video), stream.codec_context
        context.color_range, context.colorspace = labelled.color_range, labelled.colorspace
        context.sample_aspect_ratio = video.aspect
        context.time_base = stream.time_base = _MICROSECOND
        return stream

    def _mux(self, stream: av.VideoStream, image: av.VideoFrame | None) -> None:
        for packet in stream.encode(image):
            packet.duration = self._timeline.period_us
            self._container.mux(packet)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            self._failed = True
            remedy = "check the free space, or write .y4m"
            raise InputError(f"cannot write the {self._path.suffix} file ({error.strerror}); {remedy}") from error
