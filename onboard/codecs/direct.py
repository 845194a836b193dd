"""The direct way to a virtual reference: write it over x265's own reconstruction, at the cost of one plain encode."""

from __future__ import annotations

import functools

import cv2
import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.virtual_decoder import VirtualDecoder, trial_pictures
from onboard.codecs.x265 import X265
from onboard.errors import DeviceError, StreamError
from onboard.frame import NEUTRAL, Picture, Plane, Video
from onboard.stream.bits import BitReader, BitWriter

_ORDER_BITS = 4
# One well-aligned reference leaves x265 little to search. A small picture spends the time that this frees on finer
# coding. A large one needs it to keep up with the camera, unless the preset is slow.
_SEARCHING_LESS = {"me": "dia", "subme": 1, "max-merge": 2, "fast-intra": 1, "rd": 2}
_QUANTISING = {"rdoq-level": 2}
_SPLITTING = {"rect": 1, "limit-modes": 1, "tu-inter-depth": 2}
_SMALL_PIXELS = 600_000


def _tuning(preset: str, pixels: int) -> dict[str, object]:
    if preset == "slow":
        return {**_SPLITTING}
    if preset not in ("veryfast", "faster", "fast", "medium"):
        return {}
    if pixels > _SMALL_PIXELS:
        return {**_SEARCHING_LESS}
    return {**_QUANTISING, **(_SPLITTING if preset == "medium" else {})}


def smallest_block(preset: str) -> int:
    """Blocks of 8 make a key frame 3 % smaller, and three times as slow to code."""
    return 16 if preset == "ultrafast" else 8


def _ctu(preset: str) -> int:
    return 32 if preset in ("ultrafast", "superfast") else 64


def _as_second_picture(unit: bytes, wavefronts: bool) -> bytes:
    """Rewrites an x265 P slice's header to say that it follows an IDR, which is its one reference."""
    raw = nal.unescaped(unit[2:])
    bits, out = BitReader(raw), BitWriter()
    out.bits(bits.bits(5), 5)  # first in its picture, PPS 0, a P slice
    bits.bits(_ORDER_BITS + 1)
    for _ in range(bits.unsigned() + bits.unsigned()):
        bits.unsigned()
        bits.flag()
    out.bits(1, _ORDER_BITS)
    out.bits(0b0_010_1_1_1, 7)  # a set of its own: one earlier picture, no later one, one step back, used
    start = bits.position
    bits.bits(2)  # SAO for luma and chroma
    if bits.flag():  # the number of references
        bits.unsigned()
    bits.unsigned()  # merge candidates
    bits.signed()  # QP
    bits.flag()  # filtering across slices
    if wavefronts and (entry_points := bits.unsigned()):
        bits.bits(entry_points * (bits.unsigned() + 1))
    length, bits.position = bits.position - start, start
    out.bits(bits.bits(length), length)
    out.flag(bits.flag())  # the alignment bit
    return unit[:2] + nal.escaped(out.getvalue() + bits.rest())


class DirectEncoder:
    """Sides must be multiples of `smallest_block`, and at least 64."""

    name = "x265 (direct)"

    def __init__(self, setup: CodecSetup) -> None:
        self._size = width, height = setup.video.width, setup.video.height
        self._ctu = _ctu(setup.preset)
        # The slice header's rewriting counts on SAO, and the planting on the size of a CTU.
        layout = {"sao": 1, "ctu": self._ctu, "min-cu-size": smallest_block(setup.preset)}
        self._x265 = X265(setup, _tuning(setup.preset, width * height) | layout)
        self._sets: list[bytes] = []
        self._blank = Picture.from_grey(np.full((height, width), NEUTRAL, np.uint8))

    def encode(self, picture: Picture, reference: Picture | None, qp_map: Plane) -> tuple[list[bytes], Picture]:
        """The parameter sets and slices, and the picture that a decoder will get from them."""
        if reference is None:
            units = self._encode_idr(picture, qp_map)
        else:
            if not self._sets:
                self._encode_idr(self._blank, qp_map)
            self._plant(reference)
            (unit,) = nal.split(self._x265.encode(picture, qp_map, key=False))
            units = [*self._sets, _as_second_picture(unit, self._x265.wavefronts)]
        return units, Picture(*(plane.copy() for plane in self._x265.reconstruction()))

    def _encode_idr(self, picture: Picture, qp_map: Plane) -> list[bytes]:
        units = nal.split(self._x265.encode(picture, qp_map, key=True))
        self._sets = [unit for unit in units if nal.is_parameter_set(unit, "h265")]
        return units

    def _plant(self, reference: Picture) -> None:
        # x265 pads a reference by a CTU plus 32 across and a CTU plus 16 down; its vectors reach no further.
        width, margin = self._size[0], self._ctu + 16
        if self._x265.reconstruction().y.strides[0] != -(-width // self._ctu) * self._ctu + 2 * (self._ctu + 32):
            raise DeviceError("x265 pads its pictures in an unknown way")
        for view, plane in zip(self._x265.reconstruction(margin), reference, strict=True):
            border = (view.shape[0] - plane.shape[0]) // 2
            cv2.copyMakeBorder(plane, border, border, border, border, cv2.BORDER_REPLICATE, dst=view)

    def close(self) -> None:
        self._x265.close()


@functools.cache
def direct_works() -> bool:
    """Whether a conforming decoder agrees with x265 after its reference has been overwritten."""
    width, height = 72, 64
    reference, moved = trial_pictures(width, height)
    try:
        encoder = DirectEncoder(CodecSetup(Video(width, height), preset="veryfast", paired=True, flat=True))
        decoder = VirtualDecoder("h265", conforming=True)
        for picture, planted in ((moved, reference), (reference, moved), (moved, reference)):
            units, expected = encoder.encode(picture, planted, flat_qp_map(width, height, 40))
            if not all(map(np.array_equal, decoder.decode(nal.join(units), planted), expected)):
                return False
    except (DeviceError, StreamError, ValueError):
        return False
    return True
