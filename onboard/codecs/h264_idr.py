"""Writes H.264 IDR pictures under another encoder's SPS: an exact one of any picture, and a flat one."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from onboard.codecs import nal
from onboard.errors import StreamError
from onboard.frame import MAX_PIXELS, Picture
from onboard.stream.bits import BitReader, BitWriter

_PPS_ID = 255  # Out of the way of the stream's own.
_HIGH_PROFILES = (100, 110, 122, 244)
_I_PCM = 25
# I_16x16 with DC prediction, DC chroma prediction, no QP change and no coefficients.
_FLAT_MACROBLOCK = 0b00100_1_1_1


def _skip_scaling_lists(bits: BitReader) -> None:
    for length in (16,) * 6 + (64,) * 2:
        scale = 8
        for _ in range(length if bits.flag() else 0):
            scale = (scale + bits.signed()) % 256
            if not scale:
                break


class H264Idr:
    def __init__(self, sps: bytes) -> None:
        bits = BitReader(nal.unescaped(sps[1:]))
        profile = bits.bits(24) >> 16
        self._sps_id = bits.unsigned()
        if profile in _HIGH_PROFILES:
            if (bits.unsigned(), bits.unsigned(), bits.unsigned(), bits.flag()) != (1, 0, 0, False):
                raise StreamError("the H.264 stream is not lossy 8-bit 4:2:0")
            if bits.flag():
                _skip_scaling_lists(bits)
        self._frame_num_bits = bits.unsigned() + 4
        order_type = bits.unsigned()
        self._order_bits = bits.unsigned() + 4 if order_type == 0 else 0
        bits.unsigned()  # max_num_ref_frames
        bits.flag()  # gaps allowed
        self.width, self.height = 16 * (bits.unsigned() + 1), 16 * (bits.unsigned() + 1)
        frames_only, _, cropped = bits.flag(), bits.flag(), bits.flag()
        oversized = self.width * self.height > MAX_PIXELS or max(self._frame_num_bits, self._order_bits) > 16
        if order_type == 1 or not frames_only or cropped or oversized:
            raise StreamError("the H.264 stream's SPS does not allow a virtual reference")

    def _pps(self) -> bytes:
        out = BitWriter()
        out.unsigned(_PPS_ID)
        out.unsigned(self._sps_id)
        out.bits(0b00_111_000_111_100_1, 15)  # CAVLC, defaults throughout, deblocking control, the stop bit
        return b"\x68" + nal.escaped(out.getvalue())

    def _slice_header(self) -> BitWriter:
        out = BitWriter()
        for value in (0, 7, _PPS_ID):  # first macroblock, all slices are I, PPS
            out.unsigned(value)
        out.bits(0, self._frame_num_bits)
        out.unsigned(0)  # idr_pic_id
        out.bits(0, self._order_bits)
        out.bits(0b00_1_010, 6)  # usual reference marking, no QP change, deblocking off
        return out

    def _access_unit(self, slice_data: bytes) -> bytes:
        return nal.join([self._pps(), b"\x65" + nal.escaped(slice_data)])

    @cached_property
    def flat(self) -> bytes:
        out = self._slice_header()
        count = self.width * self.height // 256
        out.bits(int.from_bytes(bytes([_FLAT_MACROBLOCK]) * count, "big"), 8 * count)
        out.flag(True)
        return self._access_unit(out.getvalue())

    def exact(self, picture: Picture) -> bytes:
        """Every macroblock as raw samples."""
        rows, columns = self.height // 16, self.width // 16
        blocks = [
            plane.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows * columns, -1)
            for plane, side in zip(picture, (16, 8, 8), strict=True)
        ]
        first, later = self._slice_header(), BitWriter()
        first.unsigned(_I_PCM)
        later.unsigned(_I_PCM)
        types = np.tile(np.frombuffer(later.getvalue(), np.uint8), (rows * columns, 1))
        macroblocks = np.hstack([types, *blocks]).tobytes()[types.shape[1] :]
        return self._access_unit(first.getvalue() + macroblocks + b"\x80")
