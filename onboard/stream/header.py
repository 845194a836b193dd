"""The description of the video that every sync point repeats."""

from __future__ import annotations

import math
import struct
from fractions import Fraction

from onboard.camera import Camera
from onboard.errors import InputError, StreamError
from onboard.frame import ToneMap, Video, check_size
from onboard.stream.bits import BitReader, BitWriter


def _write_fraction(out: BitWriter, value: Fraction) -> None:
    out.unsigned(value.numerator - 1)
    out.unsigned(value.denominator - 1)


def _read_fraction(bits: BitReader) -> Fraction:
    value = Fraction(bits.unsigned() + 1, bits.unsigned() + 1)
    if max(value.numerator, value.denominator) >= 1 << 31:
        raise StreamError("the header holds a ratio that is out of range")
    return value


def _write_floats(out: BitWriter, *values: float) -> None:
    for value in values:
        out.bits(int.from_bytes(struct.pack(">f", value), "big"), 32)


def _read_floats(bits: BitReader, count: int) -> list[float]:
    values = [struct.unpack(">f", bits.bits(32).to_bytes(4, "big"))[0] for _ in range(count)]
    if not all(map(math.isfinite, values)):
        raise StreamError("the header's camera is not a number")
    return values


def write_video(out: BitWriter, video: Video) -> None:
    out.bits(video.width, 14)
    out.bits(video.height, 14)
    _write_fraction(out, video.fps)
    _write_fraction(out, video.aspect)
    out.flag(video.full_range)
    out.unsigned(video.colorspace)
    out.flag(video.tone is not None)
    if video.tone is not None:
        out.bits(video.tone.low, 16)
        out.bits(video.tone.high, 16)
    out.flag(video.camera is not None)
    if video.camera is not None:
        _write_floats(out, video.camera.focal, video.camera.cx, video.camera.cy)
        out.flag(any(video.camera.distortion))
        if any(video.camera.distortion):
            _write_floats(out, *video.camera.distortion)


def read_video(bits: BitReader) -> Video:
    width, height = bits.bits(14), bits.bits(14)
    try:
        check_size(width, height)
    except InputError as error:
        raise StreamError(str(error)) from error
    fps, aspect = _read_fraction(bits), _read_fraction(bits)
    full_range, colorspace = bits.flag(), bits.unsigned()
    if colorspace > 255:
        raise StreamError("the header names no known colour matrix")
    tone = ToneMap(bits.bits(16), bits.bits(16)) if bits.flag() else None
    camera = None
    if bits.flag():
        focal, cx, cy = _read_floats(bits, 3)
        k1, k2, p1, p2, k3 = _read_floats(bits, 5) if bits.flag() else [0.0] * 5
        if focal <= 0:
            raise StreamError("the header's camera has no focal length")
        camera = Camera(width, height, focal, cx, cy, (k1, k2, p1, p2, k3))
    return Video(width, height, fps, full_range, colorspace, aspect, tone, camera)
