"""Plain H.265 to compare with: stock x265, preset medium, tuned for PSNR, and like Overfly delaying no frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import av

from onboard.avframes import to_av
from onboard.codecs.decoder import VideoDecoder
from onboard.coding import MAX_QP
from onboard.frame import Picture, Video

_TUNING = "scenecut=0:psy-rd=0:psy-rdoq=0:aq-mode=0:info=0:log-level=none"
_BUFFER_S = 1.0
_FIRST_CRF = 34.0
_SHRINK_PER_CRF = 0.13  # In the natural log of the size.
_MOST_TRIES = 6
_CLOSE_ENOUGH = 1.03


class Clip(NamedTuple):
    """Decoded pictures, and the bytes that they took."""

    pictures: list[Picture]
    size: int


class PlainH265:
    def __init__(self, video: Video, keyint: int, rate_control: str) -> None:
        self._encoder = av.VideoCodecContext.create("libx265", "w")
        assert isinstance(self._encoder, av.VideoCodecContext)
        self._encoder.width, self._encoder.height, self._encoder.pix_fmt = video.width, video.height, "yuv420p"
        self._encoder.framerate, self._encoder.time_base, self._encoder.thread_count = video.fps, 1 / video.fps, 1
        parameters = f"keyint={keyint}:{rate_control}:{_TUNING}"
        self._encoder.options = {"preset": "medium", "tune": "zerolatency", "x265-params": parameters}
        self._decoder = VideoDecoder("h265")
        self._count = 0

    @classmethod
    def at_rate(cls, video: Video, keyint: int, bitrate: int) -> PlainH265:
        """Under x265's own rate control, as a live link would need it."""
        kbit = max(round(bitrate / 1000), 1)
        return cls(video, keyint, f"bitrate={kbit}:vbv-maxrate={kbit}:vbv-bufsize={math.ceil(kbit * _BUFFER_S)}")

    def code(self, picture: Picture) -> tuple[Picture, int]:
        """What a decoder shows, and the bytes that it took."""
        frame = to_av(picture)
        frame.pts, self._count = self._count, self._count + 1
        assert isinstance(self._encoder, av.VideoCodecContext)
        data = b"".join(map(bytes, self._encoder.encode(frame)))
        return self._decoder.decode(data), len(data)


def plain_of_size(video: Video, keyint: int, pictures: Sequence[Picture], size: int) -> Clip:
    """The pictures at the constant quality that takes this many bytes or just over, found by trial.

    That favours x265: it does better so than under its own rate control, and no link limits its key frames.
    """
    crf, last, best = _FIRST_CRF, None, None
    for _ in range(_MOST_TRIES):
        coder = PlainH265(video, keyint, f"crf={crf:.2f}")
        coded = [coder.code(picture) for picture in pictures]
        clip = Clip([picture for picture, _ in coded], sum(length for _, length in coded))
        best = min(best or clip, clip, key=lambda each: (each.size < size, abs(each.size - size)))
        excess = math.log(clip.size / size / math.sqrt(_CLOSE_ENOUGH))
        slope = (last[1] - excess) / (crf - last[0]) if last else _SHRINK_PER_CRF
        last, crf = (crf, excess), min(max(crf + excess / max(slope, _SHRINK_PER_CRF / 4), 0), MAX_QP)
        if size <= clip.size <= size * _CLOSE_ENOUGH or crf == last[0]:
            break
    assert best is not None
    return best
