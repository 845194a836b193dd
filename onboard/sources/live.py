"""V4L2 cameras and network streams."""

from __future__ import annotations

import contextlib
import io
import re
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import av
from av.container import InputContainer

from onboard.camera import Camera
from onboard.errors import DeviceError, InputError
from onboard.frame import MAX_PIXELS, Frame
from onboard.pose import Pose
from onboard.sources.base import Source
from onboard.sources.decoding import Deinterlacer, frame_rate, klv_stream, pixel_aspect, video_stream
from onboard.sources.pixels import Converter, Orientation, describe_video, fit_tone, has_counts
from onboard.telemetry.klv import Report, unpack_klv

_SCHEMES = ("rtsp", "rtsps", "rtp", "udp", "tcp")
_CAMERA_OPTIONS = {
    "size": ("video_size", r"[1-9]\d{0,3}x[1-9]\d{0,3}"),
    "fps": ("framerate", r"[1-9]\d*([./]\d+)?"),
    "format": ("input_format", r"\w+"),
}
_NETWORK_OPTIONS = {
    "protocol_whitelist": "udp,tcp,rtp,tls",
    "analyzeduration": "500000",
    "buffer_size": str(1 << 22),
    "overrun_nonfatal": "1",
    "max_delay": "100000",
    "max_pixels": str(2 * MAX_PIXELS),
}
_NONBLOCKING = "+4"  # AVFMT_FLAG_NONBLOCK, which has no name. Without it a silent camera blocks for ever.
_POLL_S = 0.002
_KEY_WAIT_S = 12.0  # A stream that is arriving may take this long to come to a key frame.
_TONE_MARGIN = 0.5  # One frame has to stand for the whole flight.
_CLOCK_WINDOW = 150  # frames
_LONGEST_DELAY_US = 3_000_000
_REPORT_LIFE_S = 1.5


def _camera_arguments(spec: str) -> tuple[str, str | None, dict[str, str]]:
    device, _, query = spec.partition("?")
    options = {"fflags": _NONBLOCKING}
    for name, value in parse_qsl(query, keep_blank_values=True):
        if name not in _CAMERA_OPTIONS or not re.fullmatch(_CAMERA_OPTIONS[name][1], value):
            raise InputError(f"{name}={value} is no camera setting; write {device}?size=1280x720&fps=30&format=mjpeg")
        options[_CAMERA_OPTIONS[name][0]] = value
    return device, "v4l2", options


def _network_arguments(spec: str) -> tuple[str, str | None, dict[str, str]]:
    try:
        parts = urlsplit(spec)
        usable = parts.scheme in _SCHEMES and (parts.port or (parts.hostname and parts.scheme.startswith("rtsp")))
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"{shown(spec)} is no stream address; write rtsp://HOST/PATH, or udp, rtp or tcp://HOST:PORT")
    return parts.scheme + spec[len(parts.scheme) :], None, dict(_NETWORK_OPTIONS)


def _session_description(spec: str) -> bytes:
    """Bare RTP does not say what it carries: H.264 unless the address ends in ?codec=h265."""
    parts = urlsplit(spec)
    codec, host = dict(parse_qsl(parts.query)).get("codec", "h264").upper(), parts.hostname or "0.0.0.0"
    if codec not in ("H264", "H265"):
        raise InputError(f"{spec} names no codec that RTP can bring; use ?codec=h264 or ?codec=h265")
    place = f"c=IN IP{6 if ':' in host else 4} {host}"
    return f"v=0\n{place}\nm=video {parts.port} RTP/AVP 96\na=rtpmap:96 {codec}/90000\n".encode()


def shown(spec: str) -> str:
    """An address with no password in it."""
    return re.sub(r"(?<=://)[^/]*@", "", spec).partition("?")[0]


def _arguments(spec: str) -> tuple[str, str | None, dict[str, str]]:
    return _camera_arguments(spec) if spec.startswith("/") else _network_arguments(spec)


def check_spelling(spec: str) -> None:
    """Refuses an address that could never be opened, and opens nothing."""
    if (place := _arguments(spec)[0]).startswith("rtp:"):
        _session_description(place)


def _open(spec: str, timeout: float) -> InputContainer:
    place, kind, options = _arguments(spec)
    if kind == "v4l2" and not Path(place).exists():
        raise DeviceError(f"there is no camera at {place}; plug it in, or pick one from /dev/v4l/by-id")
    started = time.monotonic()
    try:
        if place.startswith("rtp:"):
            options["localaddr"] = urlsplit(place).hostname or "0.0.0.0"
            return av.open(io.BytesIO(_session_description(place)), "r", "sdp", options, timeout=timeout)
        return av.open(place, "r", kind, options, metadata_errors="replace", timeout=timeout)
    except (av.FFmpegError, OSError) as error:
        raise _failure(spec, error, time.monotonic() - started >= timeout) from None  # Its text may hold a password.


def _failure(spec: str, error: av.FFmpegError | OSError, timed_out: bool = False) -> DeviceError:
    cause = "nothing arrives" if timed_out or isinstance(error, av.ExitError) else error.strerror
    return DeviceError(f"no video from {shown(spec)}: {cause}; check that the camera is on, free and connected")


class _CaptureClock:
    """Frames keep the spacing of their stamps, and are set as late on our clock as their arrivals allow.

    A V4L2 camera stamps on our own clock. In a network stream, FFmpeg sees a frame end only when the next begins.
    """

    def __init__(self, stamps_are_ours: bool, period_us: int) -> None:
        self._stamps_are_ours = stamps_are_ours
        self._held_us = 0 if stamps_are_ours else period_us
        self._delays_us: deque[int] = deque(maxlen=_CLOCK_WINDOW)
        self._last_us = 0

    def next(self, stamp_us: int | None) -> int:
        time_us = now_us = time.monotonic_ns() // 1000 - self._held_us
        if stamp_us is not None and self._stamps_are_ours and 0 <= now_us - stamp_us < _LONGEST_DELAY_US:
            time_us = stamp_us
        elif stamp_us is not None:
            if now_us - stamp_us - min(self._delays_us, default=now_us - stamp_us) > _LONGEST_DELAY_US:
                self._delays_us.clear()  # The sender has started again.
            self._delays_us.append(now_us - stamp_us)
            time_us = stamp_us + min(self._delays_us)
        self._last_us = max(time_us, self._last_us + 1)
        return self._last_us


class LiveSource(Source):
    """Times are of capture, on the monotonic clock. It has no end.

    Silence, a fault or a change of size raises `DeviceError`.
    """

    def __init__(self, spec: str, timeout: float) -> None:
        self._spec, self._timeout = spec, timeout
        self._reports: deque[tuple[float | None, float, Report]] = deque(maxlen=32)
        self._container = _open(spec, timeout)
        try:
            self._start()
        except BaseException:
            self._container.close()
            raise

    def _start(self) -> None:
        try:
            self._stream = stream = video_stream(self._container, shown(self._spec))
        except InputError as error:  # It may be a camera that is still starting.
            raise DeviceError(f"no video from {shown(self._spec)}; check what is sent there") from error
        stream.thread_type = "SLICE"  # Frame threads would each add a frame of delay.
        self._decoded = self._decode()
        self._first = first = next(self._decoded)
        tone = fit_tone([first], _TONE_MARGIN) if has_counts(first) else None
        video = describe_video(first, Orientation(), frame_rate(stream), pixel_aspect(stream), tone)
        if self._reports and (fov := self._reports[-1][2].fov):
            with contextlib.suppress(InputError):
                video = replace(video, camera=Camera.from_fov(video.width, video.height, fov))
        super().__init__(video, None)

    def close(self) -> None:
        self._container.close()

    def _packets(self) -> Iterator[av.Packet[Any]]:
        heard_at = time.monotonic()
        while True:
            try:
                for packet in self._container.demux():
                    yield packet
                    heard_at = time.monotonic()
                return
            except BlockingIOError as error:
                if time.monotonic() - heard_at > self._timeout:
                    raise _failure(self._spec, error, timed_out=True) from None
                time.sleep(_POLL_S)

    def _decode(self) -> Iterator[av.VideoFrame]:
        klv, deadline = klv_stream(self._container), time.monotonic() + _KEY_WAIT_S
        try:
            for packet in self._packets():
                if packet.stream is klv:
                    stamp = None if packet.pts is None else float(packet.pts * (packet.time_base or 1))
                    self._reports.extend((stamp, time.monotonic(), report) for report in unpack_klv(bytes(packet)))
                elif packet.stream is self._stream and packet.size:
                    with contextlib.suppress(av.InvalidDataError):
                        for frame in self._stream.codec_context.decode(packet):
                            yield frame
                            deadline = time.monotonic() + _KEY_WAIT_S
                if time.monotonic() > deadline:
                    raise DeviceError(f"nothing from {shown(self._spec)} can be decoded; check what is sent there")
        except (av.FFmpegError, OSError) as error:
            raise _failure(self._spec, error) from None
        except IndexError:  # PyAV trips at the very end over a track that appeared in mid-stream.
            pass
        raise DeviceError(f"the video from {shown(self._spec)} has stopped; check the camera and its connection")

    def _pose(self, stamp: float | None) -> Pose | None:
        """From the KLV packet with the nearest stamp, or where they have none from the newest."""
        fresh = [each for each in reversed(self._reports) if time.monotonic() - each[1] < _REPORT_LIFE_S]
        nearest = min(
            fresh, key=lambda each: 0 if each[0] is None or stamp is None else abs(each[0] - stamp), default=None
        )
        return None if nearest is None or nearest[2].pose == Pose() else nearest[2].pose

    def _frames(self) -> Iterator[Frame]:
        converter = Converter(self.video)
        clock = _CaptureClock(self._spec.startswith("/"), round(1_000_000 / self.video.fps))
        for frame, pts in Deinterlacer().run(chain([self._first], self._decoded)):
            if (frame.width, frame.height) != (self.video.width, self.video.height):
                sizes = f"from {self.video.width}x{self.video.height} to {frame.width}x{frame.height}"
                raise DeviceError(f"the video from {shown(self._spec)} has changed {sizes}, and must be opened again")
            stamp = None if pts is None else float(pts * (self._stream.time_base or 1))
            time_us = clock.next(None if stamp is None else round(stamp * 1e6))
            yield replace(converter.convert(frame, Orientation(), time_us), pose=self._pose(stamp))
