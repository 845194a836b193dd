"""Decodes a P picture against a reference that was never sent, by first decoding an IDR that holds it."""

from __future__ import annotations

import functools

import numpy as np

from onboard.avframes import plane_views
from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.h264_idr import H264Idr
from onboard.codecs.h265_idr import H265Idr
from onboard.codecs.software import open_software
from onboard.errors import StreamError
from onboard.frame import Picture, Video, plane_sizes


class VirtualDecoder:
    """`conforming` decodes a real, lossless IDR of the reference, which is slow and works in any decoder.

    Otherwise a flat IDR is decoded and its memory overwritten. The default does so if a self-test shows that it works.
    """

    def __init__(self, codec: str, *, conforming: bool | None = None) -> None:
        self._codec = codec
        self.conforming = not overwriting_works(codec) if conforming is None else conforming
        self._decoder = VideoDecoder(codec)
        self._parameter_sets: list[bytes] = []
        self._idr: H264Idr | H265Idr | None = None

    def decode(self, data: bytes, reference: Picture | None) -> Picture:
        """Decodes what `VirtualEncoder` gave. The picture has the coded size, which may be larger than the source's."""
        units = nal.split(nal.expand(data, self._codec))
        self._take_parameter_sets([unit for unit in units if nal.is_parameter_set(unit, self._codec)])
        slices = [unit for unit in units if nal.is_slice(unit, self._codec)]
        if self._idr is None or not slices or nal.is_idr(slices[0], self._codec) != (reference is None):
            raise StreamError("a coded picture lacks its parameter sets or is of the wrong type")
        picture_sets = [unit for unit in self._parameter_sets if nal.is_pps(unit, self._codec)]
        if reference is None:
            return self._decoder.decode(nal.join(self._parameter_sets + slices))
        self._plant(self._idr, reference.fitted(self._idr.width, self._idr.height))
        return self._decoder.decode(nal.join(picture_sets + slices))

    def _take_parameter_sets(self, units: list[bytes]) -> None:
        if not units or units == self._parameter_sets:
            return
        self._idr, self._parameter_sets = None, []
        sps = [unit for unit in units if nal.is_sps(unit, self._codec)]
        if len(sps) != 1:
            raise StreamError("a coded picture has parameter sets, but not exactly one SPS")
        self._idr = _idr_for(self._codec, sps[0])
        self._parameter_sets, self._decoder = units, VideoDecoder(self._codec)

    def _plant(self, idr: H264Idr | H265Idr, reference: Picture) -> None:
        parameter_sets = nal.join(self._parameter_sets)
        if self.conforming:
            self._decoder.decode_in_place(parameter_sets + idr.exact(reference))
            return
        frame = self._decoder.decode_in_place(parameter_sets + idr.flat)
        if (frame.width, frame.height) != (reference.width, reference.height):
            raise StreamError("a coded picture is not of the size that its SPS gives")
        for view, plane in zip(plane_views(frame), reference, strict=True):
            view[:] = plane


@functools.lru_cache(8)
def _idr_for(codec: str, sps: bytes) -> H264Idr | H265Idr:
    """Kept, since a flat H.265 picture takes as long to make as ten frames take to decode."""
    return H264Idr(sps) if codec == "h264" else H265Idr(sps)


def trial_pictures(width: int, height: int) -> tuple[Picture, Picture]:
    """A noisy reference and a shifted copy, whose prediction reaches over the edge: for self-tests."""
    random = np.random.default_rng(0)
    planes = [random.integers(0, 256, (h // 2, w // 2), np.uint8) for w, h in plane_sizes(width, height)]
    reference = Picture(*(plane.repeat(2, 0).repeat(2, 1) for plane in planes))
    moved = Picture(reference.y[2:, 2:], reference.u[1:, 1:], reference.v[1:, 1:]).fitted(width, height)
    return reference, moved


@functools.cache
def overwriting_works(codec: str) -> bool:
    """Whether FFmpeg predicts from the very memory that it hands out, as the fast way needs."""
    reference, moved = trial_pictures(64, 64)
    encoder = open_software(CodecSetup(Video(64, 64), codec, "ultrafast", paired=True, flat=True))
    first = nal.split(encoder.encode(reference, flat_qp_map(64, 64, 20), key=True))
    data = nal.join(u for u in first if nal.is_parameter_set(u, codec))
    data += encoder.encode(moved, flat_qp_map(64, 64, 40), key=False)
    encoder.close()
    try:
        fast, slow = (VirtualDecoder(codec, conforming=way).decode(data, reference) for way in (False, True))
    except (StreamError, ValueError):
        return False
    return all(map(np.array_equal, fast, slow))
