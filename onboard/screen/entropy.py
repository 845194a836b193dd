"""The entropy coder of the glyph dictionary and the tables. The same calls write and read."""

from __future__ import annotations

import ctypes
import functools
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onboard.errors import StreamError
from onboard.kernels.native import pointer
from onboard.screen.mixer import CELL_BITS, CONFIDENCES, KINDS, MAX_INPUTS, Ints, Mixer, logistic_tables

_MAX_BYTES = 1 << 22  # Far more than full tables and a full dictionary take.
_WINDOW_BYTES = 4


class Kind(IntEnum):
    """What a number stands for. Each kind learns apart. A mask takes up to 8 kinds, and each table 7."""

    MASK = 0
    SHAPE_TABLE = 8
    TEXT_TABLE = 15
    SHAPE = 22
    SHAPE_NUMBER = 23
    DEPTH = 24
    SHAPE_SIZE = 25
    STROKE = 26
    SAME_COLOUR = 27
    COLOUR = 28
    LENGTH = 29
    STEP = 30
    CHARACTER = 31
    TEXT_HEIGHT = 32
    CONFIDENCE = 33
    TEXT_WIDTH = 34
    NEW_NUMBER = 35
    CHROMA = 36
    COVERAGE = 37
    STROKE_TABLE = 38


class Odds(NamedTuple):
    """What a coder has learnt. Nobody writes to it once its coder is done."""

    cells: Ints
    weights: Ints

    @classmethod
    def even(cls) -> Odds:
        return cls(np.zeros(1 << CELL_BITS, np.int32), np.zeros(KINDS * MAX_INPUTS * CONFIDENCES, np.int32))


class _State(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("cells", "weights", "stretch", "squash", "data")),
        *((name, ctypes.c_int32) for name in ("size", "at", "reading")),
        *((name, ctypes.c_uint32) for name in ("low", "high", "window")),
    )


class _NativeMixer:
    def __init__(self, native: ctypes.CDLL, odds: Odds, data: NDArray[np.uint8], reading: bool, window: int) -> None:
        self._native, self._arrays = native, (*odds, *logistic_tables(), data)
        addresses = (array.ctypes.data for array in self._arrays)
        self.state = _State(*addresses, len(data), 0, reading, 0, 0xFFFFFFFF, window)
        self._coder = ctypes.byref(self.state)
        self.number = functools.partial(native.overfly_code_number, self._coder)

    def numbers(self, kind: int, values: Ints, a: Ints, b: Ints) -> None:
        self._native.overfly_code_numbers(self._coder, kind, pointer(values), pointer(a), pointer(b), len(values))

    def mask(self, kind: int, mask: NDArray[np.uint8], depth: int) -> None:
        height, width = mask.shape
        scaled = np.zeros((height + 2, width + 4), np.uint8)
        self._native.overfly_code_mask(self._coder, kind, pointer(mask), width, height, depth, pointer(scaled))


class Coder:
    """Reads `data`, or writes if there is none. Each call takes the value to write, and returns the value coded.

    A reader ignores the values that it is given, so one function describes a syntax for both ends. `a`, `b` and `c`
    are contexts: anything that both ends know and that helps to guess the value.
    """

    def __init__(self, odds: Odds, native: ctypes.CDLL | None, data: bytes | None = None) -> None:
        self.odds = Odds(odds.cells.copy(), odds.weights.copy())
        self.reading = data is not None
        if data is None:
            window, self._data = 0, np.empty(_MAX_BYTES, np.uint8)
        else:
            window = int.from_bytes(data[:_WINDOW_BYTES].ljust(_WINDOW_BYTES, b"\0"), "big")
            self._data = np.frombuffer(data[_WINDOW_BYTES:], np.uint8)
        start = self._data, self.reading, window
        self._mixer = (
            Mixer(self.odds.cells, self.odds.weights, *start)
            if native is None
            else _NativeMixer(native, self.odds, *start)
        )
        self._range = self._mixer.state if isinstance(self._mixer, _NativeMixer) else self._mixer

    def number(self, kind: int, value: int, limit: int, a: int = 0, b: int = 0, c: int = 0) -> int:
        """A number from 0 to `limit`."""
        coded: int = self._mixer.number(kind, value, a, b, c)
        if coded > limit:
            raise StreamError("a screen's table holds a number that is out of range")
        return coded

    def signed(self, kind: int, value: int, limit: int, a: int = 0, b: int = 0, c: int = 0) -> int:
        folded = self.number(kind, 2 * value - 1 if value > 0 else -2 * value, 2 * limit, a, b, c)
        return (folded + 1) // 2 if folded % 2 else -(folded // 2)

    def numbers(self, kind: int, values: Ints, a: Ints, b: Ints) -> Ints:
        """Many numbers at once. The third context of each is the number before it."""
        coded = values.astype(np.int32)
        self._mixer.numbers(kind, coded, a.astype(np.int32), b.astype(np.int32))
        return coded

    def mask(self, levels: NDArray[np.uint8], depth: int) -> NDArray[np.uint8]:
        """A glyph's levels of 1 to 6 bits."""
        coded = levels.copy()
        self._mixer.mask(Kind.MASK, coded, depth)
        return coded

    def written(self) -> bytes:
        """The shortest bytes that read back as what was written, given that a reader sees zeros past the end."""
        low, high = self._range.low, self._range.high
        last = next(rounded for bits in (32, 24, 16, 8, 0) if (rounded := -(-low >> bits) << bits) <= high)
        return bytes(self._data[: self._range.at].tobytes() + last.to_bytes(_WINDOW_BYTES, "big")).rstrip(b"\0")
