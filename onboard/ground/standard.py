"""Receives `standard` mode. Unlike a stock player, it shows nothing between a loss and the next whole picture."""

from __future__ import annotations

from fractions import Fraction
from itertools import count

import av

from onboard.avframes import from_av
from onboard.codecs import nal
from onboard.codecs.decoder import VideoDecoder
from onboard.errors import StreamError
from onboard.frame import Frame, Video
from onboard.ground.datagrams import TS_SYNC, Rtp, TransportStream, Unit, codec_of, is_standard
from onboard.modes.base import Decoded
from onboard.stream.bits import BitReader

_TICKS = 90_000
_MAX_STEP = 60 * _TICKS
_FULL_RANGE = 2
_RECOVERY_POINTS = {"h264": b"\x06\x06", "h265": b"\x4e\x01\x06"}  # An SEI's NAL header, and the message's type.
_INEXACT = (
    "this intra-refresh stream has no key frames, and its waves do not restore the exact picture;"
    " send it with --codec h264, or without --intra-refresh"
)


def _frames_to_whole(parts: list[bytes], codec: str) -> int | None:
    """For a decoder that starts at this access unit, how many frames give no picture. None if it cannot start here."""
    if any(nal.is_idr(part, codec) for part in parts):
        return 0
    mark = _RECOVERY_POINTS[codec]
    if (point := next((part for part in parts if part.startswith(mark)), None)) is None:
        return None
    message = BitReader(nal.unescaped(point)[len(mark) + 1 :])
    frames, exact = message.unsigned(), message.flag()
    if codec != "h264" or not exact:  # x265's waves leave errors that last for seconds.
        raise StreamError(_INEXACT)
    return frames


class StandardReceiver:
    """Takes one datagram at a time. Frames count from the first that it shows, and times from that frame's."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self.needs_key = True
        self.lost_count = 0
        self._transport, self._rtp = TransportStream(), Rtp()
        self._codec: str | None = None
        self._decoder: VideoDecoder | None = None
        self._healing = 0
        self._indices = count()
        self._fps: Fraction | None = None
        self._held: list[Frame] = []
        self._ticks = 0
        self._last_ticks: int | None = None

    def lose(self) -> None:
        self.needs_key = True

    def finish(self) -> list[Decoded]:
        return []

    def feed(self, data: bytes) -> list[Decoded]:
        if not is_standard(data):
            return []
        codec = None if self.needs_key else self._codec
        frames = []
        for unit in self._transport.feed(data) if data[0] == TS_SYNC else self._rtp.feed(data, codec):
            try:
                frames += self._decode(unit) if unit else []
            except StreamError as error:
                self.fault, unit = str(error), None
                self.lost_count += 1
            self.needs_key |= unit is None
        return frames

    def _start_at(self, unit: Unit) -> None:
        parts = nal.split(unit.data)
        if (codec := codec_of(parts)) is not None and (frames := _frames_to_whole(parts, codec)) is not None:
            self._codec, self._decoder, self._healing = codec, VideoDecoder(codec), frames
            self.needs_key, self.fault = False, None

    def _picture(self, unit: Unit) -> av.VideoFrame | None:
        if self.needs_key:
            self._start_at(unit)
        if self.needs_key or self._decoder is None:
            return None
        if not self._healing:
            return self._decoder.decode_in_place(unit.data)
        self._healing -= 1
        self._decoder.feed(unit.data)
        return None

    def _decode(self, unit: Unit) -> list[Decoded]:
        if (image := self._picture(unit)) is None:
            self.lost_count += 1
            return []
        step = 0 if self._last_ticks is None else (unit.ticks - self._last_ticks) % (1 << 32)
        self._ticks += step if step < _MAX_STEP else 1  # Or else the sender has started again.
        self._last_ticks = unit.ticks
        self._held.append(Frame(from_av(image), self._ticks * 1_000_000 // _TICKS, unit.pose))
        if self._fps is None and len(self._held) == 1:  # The first frame waits for the second, which tells the rate.
            return []
        self._fps = self._fps or Fraction(_TICKS, max(self._ticks, 1)).limit_denominator(1001)
        frames, self._held = self._held, []
        colours = image.color_range == _FULL_RANGE, int(image.colorspace)
        return [
            Decoded(next(self._indices), frame, Video(frame.picture.width, frame.picture.height, self._fps, *colours))
            for frame in frames
        ]
