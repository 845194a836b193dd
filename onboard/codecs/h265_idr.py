"""Writes H.265 IDR pictures under another encoder's SPS: an exact one of any picture, and a flat one.

x265 codes them losslessly, set up to agree with that SPS in all that an intra slice depends on.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.x265 import X265
from onboard.errors import DeviceError, StreamError
from onboard.frame import MAX_PIXELS, MAX_SIDE, NEUTRAL, Picture, Video
from onboard.stream.bits import BitReader

_PROFILE_AND_LEVEL_BITS = 96


def _require(condition: bool) -> None:
    if not condition:
        raise StreamError("the H.265 stream's SPS does not allow a virtual reference")


class H265Idr:
    def __init__(self, sps: bytes) -> None:
        bits = BitReader(nal.unescaped(sps[2:]))
        _require(bits.bits(8) & 0b1110 == 0)  # one temporal layer
        bits.bits(_PROFILE_AND_LEVEL_BITS)
        _require((bits.unsigned(), bits.unsigned()) == (0, 1))  # SPS 0, 4:2:0
        self.width, self.height = bits.unsigned(), bits.unsigned()
        _require(min(self.width, self.height) >= 16 and max(self.width, self.height) <= MAX_SIDE)
        _require(self.width * self.height <= MAX_PIXELS)
        _require(not bits.flag() or sum(bits.unsigned() for _ in range(4)) == 0)  # no cropping
        _require((bits.unsigned(), bits.unsigned()) == (0, 0))  # 8 bits
        bits.unsigned()  # log2_max_pic_order_cnt_lsb
        bits.flag()  # per-layer ordering, then that ordering
        for _ in range(3):
            bits.unsigned()
        smallest, depth, smallest_transform, transform_depth, _, intra_depth = (bits.unsigned() for _ in range(6))
        _require(smallest_transform == 0 and 1 <= smallest + depth <= 3 and max(transform_depth, intra_depth) <= 3)
        _require(not (bits.flag() and bits.flag()))  # no scaling lists of its own
        _, sao, pcm = bits.flag(), bits.flag(), bits.flag()
        _require(not pcm and bits.unsigned() == 0 and not bits.flag())  # no reference sets, no long-term pictures
        _, smoothing = bits.flag(), bits.flag()
        self._options = {
            "lossless": 1,
            "deblock": "false",
            "wpp": 0,
            "pools": "none",
            "min-cu-size": 8 << smallest,
            "ctu": 8 << smallest + depth,
            "max-tu-size": 4 << transform_depth,
            "tu-intra-depth": intra_depth + 1,
            "sao": int(sao),
            "strong-intra-smoothing": int(smoothing),
        }

    @cached_property
    def flat(self) -> bytes:
        return self.exact(Picture.from_grey(np.full((self.height, self.width), NEUTRAL, np.uint8)))

    def exact(self, picture: Picture) -> bytes:
        try:
            encoder = X265(CodecSetup(Video(self.width, self.height), preset="ultrafast", flat=True), self._options)
        except DeviceError as error:
            raise StreamError(f"the H.265 stream's SPS does not allow a virtual reference: {error}") from error
        units = nal.split(encoder.encode(picture, flat_qp_map(self.width, self.height, 4), key=True))
        encoder.close()
        return nal.join(u for u in units if nal.is_pps(u, "h265") or nal.is_slice(u, "h265"))
