"""FFmpeg's H.264 and H.265 decoders, one picture at a time."""

from __future__ import annotations

from collections.abc import Sequence

import av
from av.codec.context import Flags

from onboard.avframes import from_av
from onboard.errors import StreamError
from onboard.frame import MAX_PIXELS, Picture

_FORMATS = ("yuv420p", "yuvj420p")


class VideoDecoder:
    def __init__(self, codec: str) -> None:
        self._context = av.VideoCodecContext.create("h264" if codec == "h264" else "hevc", "r")
        assert isinstance(self._context, av.VideoCodecContext)
        self._context.thread_count = 1
        self._context.flags |= Flags.low_delay
        self._context.options = {"err_detect": "explode", "max_pixels": str(MAX_PIXELS)}

    def decode(self, annexb: bytes) -> Picture:
        """The picture in one access unit."""
        return from_av(self.decode_in_place(annexb))

    def decode_in_place(self, annexb: bytes) -> av.VideoFrame:
        """The same, in the memory that the decoder will predict the next picture from."""
        frames = self.feed(annexb)
        frame = frames[0] if len(frames) == 1 else None
        if not isinstance(frame, av.VideoFrame) or frame.is_corrupt or frame.format.name not in _FORMATS:
            raise StreamError("a coded picture is damaged")
        return frame

    def feed(self, annexb: bytes) -> Sequence[object]:
        """Takes an access unit that need not give a picture, as during a wave of intra refresh."""
        if not annexb:
            raise StreamError("a coded picture is empty")
        # FFmpeg reads a little past a packet's end, so it must own a padded copy.
        packet = av.Packet(len(annexb))
        packet.update(annexb)
        try:
            return self._context.decode(packet)
        except av.FFmpegError as error:
            raise StreamError(f"a coded picture is damaged ({error.strerror})") from error
