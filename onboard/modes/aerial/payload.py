"""An aerial record's payload, as specified in docs/formats.md. An empty one repeats the last frame."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from onboard.errors import StreamError
from onboard.frame import Picture, Video
from onboard.maps.blend import Blend, Guesses
from onboard.modes.aerial.recipe import Recipe
from onboard.modes.aerial.recipe_bits import read_recipe, write_recipe
from onboard.motion.mesh import STILL
from onboard.stream.bits import BitReader, BitWriter

MAX_DOUBT = 3
MAP_DIGITS = 8
_CODECS = ("h265", "h264")
_CHECK_BITS = 16
_SIDE_BITS = 14
_MAX_SHARED = 3


@dataclass(frozen=True)
class Run:
    """What holds from one key frame to the next. The size is that of the coded pictures.

    `map` is the start of the hash of the historical map that the decoder needs, in hex digits.
    """

    codec: str
    width: int
    height: int
    doubt: int
    map: str | None = None


@dataclass(frozen=True)
class Payload:
    """One coded frame. `blend` is its use of the maps; a key without one is an intra picture.

    `check` is the decoded picture's `checksum`.
    """

    run: Run
    recipe: Recipe
    blend: Blend | None
    check: int
    data: bytes


def checksum(picture: Picture) -> int:
    crc = 0
    for plane in picture:
        crc = zlib.crc32(np.ascontiguousarray(plane).data, crc)
    return crc % (1 << _CHECK_BITS)


def pack(payload: Payload, last: Payload | None, video: Video, guesses: Guesses) -> bytes:
    """`last` is the payload before, or None to make a key."""
    bits, run, shared = BitWriter(), payload.run, 0
    if last is None:
        bits.bits(_CODECS.index(run.codec), 2)
        bits.bits(run.doubt, MAX_DOUBT.bit_length())
        reduced = (run.width, run.height) != (video.width, video.height)
        bits.flag(reduced)
        for side in (run.width, run.height) if reduced else ():
            bits.bits(side, _SIDE_BITS)
        bits.flag(run.map is not None)
        if run.map is not None:
            bits.bits(int(run.map, 16), 4 * MAP_DIGITS)
    else:
        write_recipe(bits, payload.recipe, last.recipe)
        # Every P picture's slice header opens alike.
        shared = max(count for count in range(_MAX_SHARED + 1) if payload.data[:count] == last.data[:count])
        bits.bits(shared, _MAX_SHARED.bit_length())
    guesses.write(bits, payload.blend, payload.recipe.corners)
    if last is None and payload.blend is not None:
        write_recipe(bits, payload.recipe, Recipe())
    bits.bits(payload.check, _CHECK_BITS)
    return bits.getvalue() + payload.data[shared:]


def unpack(data: bytes, last: Payload | None, video: Video, guesses: Guesses | None) -> Payload:
    """A key has no `last` and no `guesses`."""
    bits = BitReader(data)
    if last is None or guesses is None:
        run = _read_run(bits, video)
        blend = Guesses((run.width, run.height)).read(bits, STILL)
        recipe = Recipe() if blend is None else read_recipe(bits, Recipe(), run.width, run.height)
        return Payload(run, recipe, blend, bits.bits(_CHECK_BITS), bits.rest())
    recipe = read_recipe(bits, last.recipe, last.run.width, last.run.height)
    opening = last.data[: bits.bits(_MAX_SHARED.bit_length())]
    return Payload(last.run, recipe, guesses.read(bits, recipe.corners), bits.bits(_CHECK_BITS), opening + bits.rest())


def _read_run(bits: BitReader, video: Video) -> Run:
    codec, doubt = bits.bits(2), bits.bits(MAX_DOUBT.bit_length())
    width, height = (bits.bits(_SIDE_BITS), bits.bits(_SIDE_BITS)) if bits.flag() else (video.width, video.height)
    if codec >= len(_CODECS):
        raise StreamError("a key frame uses a codec that this Overfly does not have; upgrade it")
    if not (0 < width <= video.width and 0 < height <= video.height):
        raise StreamError("a key frame's size is out of range")
    return Run(
        _CODECS[codec], width, height, doubt, f"{bits.bits(4 * MAP_DIGITS):0{MAP_DIGITS}x}" if bits.flag() else None
    )
