"""What a group says before its JPEG 2000 picture, as specified in docs/fixed.md."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from onboard.errors import InputError, StreamError
from onboard.frame import Video
from onboard.modes.fixed.planes import Kind
from onboard.motion.mesh import STILL, Corners, read_corners, write_corners
from onboard.stream.bits import BitReader, BitWriter

VERSION = 1
STEP_BITS = 10
MAX_STEP = (1 << 15) - 1
SHARE_BITS = 4
SOFTNESS_BITS = 3


class Lean(NamedTuple):
    """How a frame is predicted: its motion to the anchor before it and to the one after, if it uses them.

    Where both show the ground, the later anchor has a weight of `share` + 1/2 in 16. `softness` is how much of
    the prediction, in eighths, is blurred.
    """

    before: Corners | None = None
    after: Corners | None = None
    share: int = 0
    softness: int = 0


class Steps(NamedTuple):
    """What one unit of the merged picture is worth, in 1/1024 of a sample, for each role of frame."""

    key: int
    opening: int
    inner: int


@dataclass(frozen=True)
class GroupHeader:
    """The last frame is the key. The anchor before the frames is the key of the group whose checksum is `follows`.

    A group that follows none has its own opening frame for that anchor. `levels` are each plane's prediction where no
    anchor shows the ground. A group with no `steps` is lossless.
    """

    kind: Kind
    follows: int | None
    levels: tuple[int, ...]
    steps: Steps | None
    leans: tuple[Lean, ...]

    def order(self) -> list[int]:
        """The frames in the order in which they can be rebuilt: the key, then from the first on."""
        return [len(self.leans) - 1, *range(len(self.leans) - 1)]

    def opens_with(self, place: int) -> bool:
        return place == 0 and self.follows is None

    def step(self, place: int) -> int:
        if self.steps is None:
            return 1 << STEP_BITS
        if place == len(self.leans) - 1:
            return self.steps.key
        return self.steps.opening if self.opens_with(place) else self.steps.inner

    def packed(self) -> bytes:
        bits = BitWriter()
        bits.bits(VERSION, 4)
        bits.bits(self.kind, 2)
        bits.flag(self.follows is not None)
        if self.follows is not None:
            bits.bits(self.follows, 32)
        for level in self.levels:
            bits.bits(level + (1 << self.kind.bits - 1), self.kind.bits)
        bits.flag(self.steps is not None)
        for step in self.steps or ():
            bits.bits(step, MAX_STEP.bit_length())
        last = [STILL, STILL]
        for lean in self.leans:
            for side, corners in enumerate((lean.before, lean.after)):
                bits.flag(corners is not None)
                if corners is not None:
                    write_corners(bits, corners, last[side])
                    last[side] = corners
            if lean.before is not None and lean.after is not None:
                bits.bits(lean.share, SHARE_BITS)
            if lean.before is not None or lean.after is not None:
                bits.unsigned(lean.softness)
        return bits.getvalue()


def _read_leans(bits: BitReader, count: int) -> tuple[Lean, ...]:
    leans, last = [], [STILL, STILL]
    for _ in range(count):
        sides: list[Corners | None] = [None, None]
        for side in range(2):
            if bits.flag():
                sides[side] = last[side] = read_corners(bits, last[side])
        share = 0 if None in sides else bits.bits(SHARE_BITS)
        softness = 0 if sides == [None, None] else bits.unsigned()
        if softness > 1 << SOFTNESS_BITS:
            raise StreamError("a frame's softness is out of range")
        leans.append(Lean(sides[0], sides[1], share, softness))
    return tuple(leans)


def read_header(bits: BitReader, video: Video, count: int) -> GroupHeader:
    """Reads the header of a group of `count` frames."""
    if (version := bits.bits(4)) != VERSION:
        raise InputError(
            f"this stream's fixed mode has version {version}, which this Overfly does not read; upgrade it"
        )
    code = bits.bits(2)
    if code > (Kind.COLOUR if video.tone is None else Kind.DEEP):
        raise StreamError("a group holds a kind of picture that its video does not have")
    kind = Kind(code)
    follows = bits.bits(32) if bits.flag() else None
    levels = tuple(bits.bits(kind.bits) - (1 << kind.bits - 1) for _ in kind.sizes(video))
    steps = Steps(*(bits.bits(MAX_STEP.bit_length()) for _ in Steps._fields)) if bits.flag() else None
    leans = _read_leans(bits, count)
    if leans[-1].after is not None or (follows is None and (leans[0].before, leans[-1].before) != (None, None)):
        raise StreamError("a group's frames are predicted from themselves")
    return GroupHeader(kind, follows, levels, steps, leans)
