"""All that is sent about a frame's use of the maps: where each layer comes from, and how much it counts."""

from __future__ import annotations

import enum
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

from onboard.maps.geometry import terms
from onboard.maps.vectors import Vector, read_vector, write_vector
from onboard.motion.mesh import STILL, Corners, composed
from onboard.stream.bits import BitReader, BitWriter

DEGREE = 5  # Enough for a lens's first two radial terms, and for the wobble of a rolling shutter.
TERMS = len(terms(DEGREE))
BEND_STEP = 1 / 8  # Pixels.
GAIN_BITS = 5
WEIGHT_BITS = 3
ZONES = 2  # Where the last frame shows the ground, and where it does not.
BANDS = 3
MAX_WEIGHT = 12
MAX_NUMBER = 1 << 14
CORNER_STEPS = (128, 128, 64, 64, 64, 64, 32, 32)  # About a pixel each. The bend's first terms do the rest.
_composed = functools.lru_cache(16)(composed)  # An encoder asks for each guess several times.


class Kind(enum.IntEnum):
    """The sources of layers, in the order in which they fill new ground."""

    MOSAIC = 0
    VIEW = 1
    CURRENT = 2


@dataclass(frozen=True)
class Layer:
    """`address` is a number, a column and row, and a level, as `onboard.maps.memory` reads them.

    `corners` and then `bend` (x and y of each polynomial term) take the frame's pixels to the source's. `tone` is the
    gain less one, and the offsets of Y, U and V. `weights` has each zone's bands of luma, then each zone's chroma.
    """

    address: Vector = (0, 0, 0, 0)
    corners: Corners = STILL
    bend: Vector = (0,) * 2 * TERMS
    tone: Vector = (0, 0, 0, 0)
    weights: Vector = (0,) * ZONES * (BANDS + 1)


@dataclass(frozen=True)
class Blend:
    """`own` weighs the filled picture's finest band in each zone, then the bands of the last frame's drawn-out edge.

    `afresh` leaves the last frame out, as after a cut.
    """

    layers: Mapping[Kind, Layer] = field(default_factory=dict)
    own: Vector = (0,) * (ZONES + BANDS)
    afresh: bool = False


class Guesses:
    """What both ends expect of a frame's blend, from the frames since the key."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._size = size
        self._layers = {kind: Layer() for kind in Kind}
        self._used: set[Kind] = set()
        self._historical = False
        self.last = Blend()

    def layer(self, kind: Kind, motion: Corners) -> Layer:
        """The layer as it was last sent, moved on by this frame's motion if the last frame used it."""
        last = self._layers[kind]
        if kind not in self._used:
            return last
        return Layer(last.address, _composed(last.corners, motion, *self._size), last.bend, last.tone, last.weights)

    def has_history(self, blend: Blend | None) -> bool:
        """Whether the historical map has had a part in any frame since the key, or has in this one."""
        return self._historical or any(kind != Kind.CURRENT for kind in (blend.layers if blend else ()))

    def learn(self, blend: Blend | None) -> None:
        self._historical = self.has_history(blend)
        self._used = set(blend.layers if blend else ())
        if blend is not None:
            self._layers.update(blend.layers)
            self.last = blend

    def write(self, bits: BitWriter, blend: Blend | None, motion: Corners) -> None:
        bits.flag(blend is not None)
        if blend is None:
            return
        for kind in Kind:
            bits.flag(kind in blend.layers)
            if kind in blend.layers:
                write_layer(bits, blend.layers[kind], self.layer(kind, motion))
        write_vector(bits, blend.own, self.last.own)
        bits.flag(blend.afresh)

    def read(self, bits: BitReader, motion: Corners) -> Blend | None:
        if not bits.flag():
            return None
        layers = {kind: _read_layer(bits, self.layer(kind, motion)) for kind in Kind if bits.flag()}
        return Blend(layers, read_vector(bits, self.last.own, MAX_WEIGHT), bits.flag())


def in_steps(corners: Corners) -> Vector:
    return tuple((term + step // 2) // step for term, step in zip(corners, CORNER_STEPS, strict=True))


def from_steps(steps: Vector) -> Corners:
    return Corners(*(count * step for count, step in zip(steps, CORNER_STEPS, strict=True)))


def write_layer(bits: BitWriter, layer: Layer, guess: Layer) -> None:
    """Corners must be the guess itself, or whole steps that differ from the guess's."""
    write_vector(bits, layer.address, guess.address)
    write_vector(bits, in_steps(layer.corners), in_steps(guess.corners))
    write_vector(bits, layer.bend, guess.bend)
    write_vector(bits, layer.tone, guess.tone)
    write_vector(bits, layer.weights, guess.weights)


def _read_layer(bits: BitReader, guess: Layer) -> Layer:
    address = read_vector(bits, guess.address, 1 << 30)
    steps = read_vector(bits, in_steps(guess.corners), MAX_NUMBER)
    corners = guess.corners if steps == in_steps(guess.corners) else from_steps(steps)
    bend, tone = read_vector(bits, guess.bend, MAX_NUMBER), read_vector(bits, guess.tone, MAX_NUMBER)
    return Layer(address, corners, bend, tone, read_vector(bits, guess.weights, MAX_WEIGHT))
