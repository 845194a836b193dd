"""The archive's two codecs: near-lossless H.264 for pictures, and lossless FFV1 for 16-bit counts."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import av

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.opening import open_encoder
from onboard.errors import DeviceError
from onboard.frame import Frame, Video


def coded_video(video: Video) -> Video:
    """H.264 needs an even size, so an odd one gains a row or a column."""
    if video.tone is not None:
        return video
    return replace(video, width=video.width + video.width % 2, height=video.height + video.height % 2)


def _sized(units: list[bytes], width: int) -> bytes:
    return b"".join(len(unit).to_bytes(width, "big") + unit for unit in units)


class PictureCoder:
    """`private` is the decoder's configuration, once a key frame has been coded."""

    codec = "V_MPEG4/ISO/AVC"

    def __init__(self, video: Video, qp: int, preset: str, encoder: str) -> None:
        self.private = b""
        self._video, self._coded = video, coded_video(video)
        self._encoder = open_encoder(CodecSetup(self._coded, "h264", preset, flat=True), encoder)
        self._qp_map = flat_qp_map(self._coded.width, self._coded.height, qp)

    def encode(self, frame: Frame, key: bool) -> tuple[bytes, bool]:
        """The coded frame, and whether it is a key frame. Those keep their parameter sets: the encoder may change."""
        picture = frame.picture.resized(self._video.width, self._video.height)
        picture = picture.fitted(self._coded.width, self._coded.height)
        units = nal.split(self._encoder.encode(picture, self._qp_map, key=key))
        if sequence := [unit for unit in units if nal.is_sps(unit, "h264")]:
            pictures = [unit for unit in units if nal.is_pps(unit, "h264")]
            start = bytes([1, *sequence[0][1:4], 0xFF, 0xE0 + len(sequence)])  # ISO 14496-15, with 4-byte lengths.
            self.private = start + _sized(sequence, 2) + bytes([len(pictures)]) + _sized(pictures, 2)
        return _sized(units, 4), any(nal.is_idr(unit, "h264") for unit in units)

    def close(self) -> None:
        self._encoder.close()


class CountsCoder:
    codec = "V_FFV1"

    def __init__(self, video: Video) -> None:
        self._context = context = av.CodecContext.create("ffv1", "w")
        context.width, context.height, context.pix_fmt = video.width, video.height, "gray16le"
        context.time_base, context.gop_size, context.thread_count = Fraction(1, 1000), 1, 1
        context.options = {"level": "3", "slicecrc": "0"}
        context.open()
        self.private = bytes(context.extradata or b"")

    def encode(self, frame: Frame, key: bool) -> tuple[bytes, bool]:
        if frame.counts is None or frame.counts.shape != (self._context.height, self._context.width):
            raise DeviceError("the camera no longer gives 16-bit frames of its first size; check its settings")
        packets = self._context.encode(av.VideoFrame.from_ndarray(frame.counts, format="gray16le"))
        return b"".join(map(bytes, packets)), True

    def close(self) -> None:
        """PyAV frees the encoder with this object."""
