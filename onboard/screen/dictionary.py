"""The glyph dictionary, and how painted shapes are coded in a table. A shape is defined where it is first used."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from onboard.errors import StreamError
from onboard.screen.entropy import Coder, Kind
from onboard.screen.shapes import MAX_DEPTH, Colour, Paint, Shape, quantised
from onboard.screen.table import MAX_ITEMS

MAX_SHAPES = 1 << 14
MAX_PIXELS = 1 << 22
MAX_FRAME_PIXELS = 1 << 20  # of all the boxes that an encoder places in one frame
MAX_SHAPE_SIDE = 256
# A key leans only on shapes that two keys have carried, so one burst of loss is over by the next key.
_KEYS_TO_SETTLE = 2


@dataclass
class Dictionary:
    """`ready` has the shapes that a receiver in step is sure to hold, and `carried` counts the keys that held each."""

    shapes: dict[int, Shape] = field(default_factory=dict)
    numbers: dict[Shape, int] = field(default_factory=dict)
    ready: set[Shape] = field(default_factory=set)
    carried: dict[Shape, int] = field(default_factory=dict)
    pixels: int = 0

    @property
    def crowded(self) -> bool:
        """Whether one more frame could take it past its limits."""
        return len(self.shapes) + MAX_ITEMS > MAX_SHAPES or self.pixels + MAX_FRAME_PIXELS > MAX_PIXELS

    def copy(self) -> Dictionary:
        return Dictionary(dict(self.shapes), dict(self.numbers), set(self.ready), dict(self.carried), self.pixels)

    def doubted(self) -> Dictionary:
        """For a key, which takes it that everything unsettled was lost."""
        return replace(self, ready={shape for shape, keys in self.carried.items() if keys >= _KEYS_TO_SETTLE})

    def add(self, number: int, shape: Shape, keys: int) -> None:
        if number not in self.shapes:
            self.pixels += shape.coverage.size
        if self.pixels > MAX_PIXELS:
            raise StreamError("the glyph dictionary is too large")
        if number in self.shapes and self.shapes[number].coverage.shape != shape.coverage.shape:
            raise StreamError("a glyph was defined twice, in two ways")
        shape = self.shapes.setdefault(number, shape)
        self.numbers[shape] = number
        self.ready.add(shape)
        self.carried[shape] = self.carried.get(shape, 0) + keys


class PaintSyntax:
    """Adds to the dictionary as it goes. `key` and `full` say what kind of record is being coded."""

    kind: int = Kind.SHAPE_TABLE
    limit = MAX_ITEMS
    blank = Paint(Shape(np.zeros((1, 1), np.uint8), 1), (235, 128, 128))

    def __init__(self, dictionary: Dictionary, *, key: bool, full: bool) -> None:
        self._dictionary = dictionary
        self._keys = _KEYS_TO_SETTLE if full else int(key)
        self._last_defined = -1
        self._defined_last = False

    def width(self, content: Paint) -> int:
        return int(content.shape.coverage.shape[1])

    def context(self, content: Paint) -> int:
        return self._dictionary.numbers.get(content.shape, -1)

    def code(self, coder: Coder, content: Paint, before: Paint | None, beside: Paint, slot: int) -> Paint:
        like, replaces = before or beside, before is not None
        other = self.context(like) * 2 + replaces
        way = 0 if content.shape is like.shape else 1 if content.shape in self._dictionary.ready else 2
        way = coder.number(Kind.SHAPE, way, 2, 2 * self._defined_last + replaces, other, slot)
        self._defined_last = way == 2
        if way == 2:
            shape = self._code_definition(coder, content.shape, like.shape)
        elif way == 1:
            size = like.shape.coverage.shape[0] * 256 + like.colour[0]
            number = coder.number(Kind.SHAPE_NUMBER, self.context(content), MAX_SHAPES, other, size, slot)
            if number not in self._dictionary.shapes:
                raise StreamError("a glyph was lost on the way; waiting for the dictionary")
            shape = self._dictionary.shapes[number]
        else:
            shape = like.shape
        own = self._dictionary.numbers.get(shape, -1)
        return Paint(shape, _code_colour(coder, content.colour, like.colour, own, 2 * way + replaces))

    def _code_definition(self, coder: Coder, shape: Shape, like: Shape) -> Shape:
        dictionary, expected = self._dictionary, self._last_defined + 1
        number = dictionary.numbers.get(shape, len(dictionary.shapes))
        number = expected + coder.signed(Kind.NEW_NUMBER, number - expected, MAX_SHAPES, expected == 0)
        if not 0 <= number < MAX_SHAPES:
            raise StreamError("a glyph's number is out of range")
        (height, width), (other_height, other_width) = shape.coverage.shape, like.coverage.shape
        depth = coder.number(Kind.DEPTH, shape.depth - 1, MAX_DEPTH - 1, like.depth) + 1
        height = coder.number(Kind.SHAPE_SIZE, height - 1, MAX_SHAPE_SIDE - 1, other_height) + 1
        width = coder.number(Kind.SHAPE_SIZE, width - 1, MAX_SHAPE_SIDE - 1, -other_width, height, -1) + 1
        if coder.reading:
            shape = Shape.from_levels(coder.mask(np.zeros((height, width), np.uint8), depth), depth)
        else:
            coder.mask(quantised(shape.coverage, depth), depth)
        dictionary.add(number, shape, self._keys)
        self._last_defined = number
        return dictionary.shapes[number]


def _code_colour(coder: Coder, colour: Colour, like: Colour, shape: int, way: int) -> Colour:
    other = (like[0] * 256 + like[1]) * 256 + like[2]
    if coder.number(Kind.SAME_COLOUR, colour == like, 1, way, other, shape * 1021 + other):
        return like
    y = coder.number(Kind.COLOUR, colour[0], 255, other, shape, like[0] // 16)
    u = coder.number(Kind.CHROMA, colour[1], 255, y, shape * 256 + y, like[1])
    return y, u, coder.number(Kind.CHROMA, colour[2], 255, 256 + y * 256 + u, -1 - u, 256 + like[2])
