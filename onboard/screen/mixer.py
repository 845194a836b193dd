"""A binary arithmetic coder that mixes the predictions of several contexts, after Mahoney's PAQ.

This is the reference, and is slow. kernels/c/entropy.c gives the same bytes.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

CELL_BITS = 18
KINDS = 45
MAX_INPUTS = 6
CONFIDENCES = 4
_MAX_STRETCH = 3071
_FIRST_WEIGHT = 22000
_MAX_WEIGHT = 1 << 20
_MAX_COUNT = 60
_MAX_LENGTH = 24
_TREE_LENGTH = 11
_WORD = 0xFFFFFFFF

Ints = NDArray[np.int32]


@functools.cache
def logistic_tables() -> tuple[Ints, Ints]:
    """Log odds in 256ths for a chance in 4096ths, and the chance in 65536ths for log odds. Made with integers alone."""
    odds, upper = 1 << 32, []
    for _ in range(_MAX_STRETCH + 1):
        upper.append(min((odds << 16) // (odds + (1 << 32)), 65535))
        odds += odds >> 8
    squash = np.array([65536 - chance for chance in upper[:0:-1]] + upper, np.int32)
    return (np.searchsorted(squash, np.arange(4096) * 16 + 8) - _MAX_STRETCH).astype(np.int32), squash


def _ninth(level: int) -> int:
    return 9 if level == 63 else (level + 7) >> 3


def _mask_contexts(above_that: list[int], above: list[int], row: list[int], x: int, rim: int) -> list[int]:
    ww, w, nn = row[x], row[x + 1], above_that[x + 2]
    nw, n, ne, nee = above[x + 1 : x + 5]
    plane, down, across = (min(max(guess, 0), 63) for guess in (w + n - nw, 2 * n - nn, 2 * w - ww))
    thirds = [(level > 6) + (level > 50) for level in (w, n, nw, ne, ww, nn, nee)]
    return [
        (w * 64 + n) * 2 + (n == nw),
        ((_ninth(w) * 10 + _ninth(n)) * 10 + _ninth(nw)) * 10 + _ninth(ne),
        (plane // 2 * 4 + rim) * 4 + 2 * (n == nw) + (w == nw),
        functools.reduce(lambda total, third: 3 * total + third, thirds) * 4 + rim,
        (down // 4 * 10 + _ninth(w)) * 3 + thirds[3],
        (across // 4 * 10 + _ninth(n)) * 10 + _ninth(ne),
    ]


class Mixer:
    """Reads `data`, or writes to it. A cell holds its chance of a 1, less a half, above a byte that counts its uses."""

    def __init__(self, cells: Ints, weights: Ints, data: NDArray[np.uint8], reading: bool, window: int) -> None:
        self._cells, self._weights, self._data = cells.data, weights.data, data.data
        self._stretch, self._squash = (table.data for table in logistic_tables())
        self._reading, self._window = reading, window
        self.low, self.high, self.at = 0, _WORD, 0

    def _code_bit(self, chance: int, bit: int) -> int:
        middle = self.low + ((self.high - self.low) * chance >> 16)
        if self._reading:
            bit = int(self._window <= middle)
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while (self.low ^ self.high) >> 24 == 0:
            inside = self.at < len(self._data)
            if self._reading:
                self._window = (self._window << 8 | (self._data[self.at] if inside else 0)) & _WORD
            elif inside:
                self._data[self.at] = self.low >> 24
            self.low, self.high, self.at = self.low << 8 & _WORD, (self.high << 8 | 255) & _WORD, self.at + 1
        return bit

    def _decide(self, kind: int, contexts: Sequence[int], node: int, bit: int) -> int:
        inputs, total = [], 0
        for slot, context in enumerate(contexts, kind * MAX_INPUTS):
            hashed = (context * 256 + slot) * 0x9E3779B1 & _WORD
            cell = (((hashed ^ hashed >> 15) + node) * 0x85EBCA6B & _WORD) >> 32 - CELL_BITS
            count = self._cells[cell] & 255
            weight = slot * CONFIDENCES + (count > 1) + (count > 3) + (count > 15)
            stretched = self._stretch[(self._cells[cell] >> 12) + 2048] if count else 0
            total += (self._weights[weight] + _FIRST_WEIGHT) * stretched
            inputs.append((cell, weight, stretched))
        chance = self._squash[min(max(total >> 16, -_MAX_STRETCH), _MAX_STRETCH) + _MAX_STRETCH]
        bit = self._code_bit(chance, bit)
        for cell, weight, stretched in inputs:
            step = (stretched * ((bit << 16) - chance) + (1 << 13)) >> 14
            self._weights[weight] = min(max(self._weights[weight] + step, -_MAX_WEIGHT), _MAX_WEIGHT)
            lean, count = divmod(self._cells[cell], 256)
            lean += ((32767 if bit else -32767) - lean) * (32768 // (2 * count + 3)) >> 14
            self._cells[cell] = lean * 256 + min(count + 1, _MAX_COUNT)
        return bit

    def number(self, kind: int, value: int, a: int, b: int, c: int) -> int:
        """Exp-Golomb: the length of value + 1 in unary, then its bits."""
        contexts, length, known = (0, a, b, c), 0, 1
        while length < _MAX_LENGTH and self._decide(kind, contexts, length, (value + 1) >> (length + 1) != 0):
            length += 1
        for place in reversed(range(length)):
            node = 32 * (place + (1 << _TREE_LENGTH) if known >> _TREE_LENGTH else known) + length
            known = 2 * known + self._decide(kind, contexts, node, (value + 1) >> place & 1)
        return known - 1

    def numbers(self, kind: int, values: Ints, a: Ints, b: Ints) -> None:
        last = 0
        for index, (value, first, second) in enumerate(zip(values.tolist(), a.tolist(), b.tolist(), strict=True)):
            last = values[index] = self.number(kind, value, first, second, last + 8 * (first & 15))

    def mask(self, kind: int, mask: NDArray[np.uint8], depth: int) -> None:
        height, width = mask.shape
        scaled = [[0] * (width + 4) for _ in range(height + 2)]
        for y, x in np.ndindex(height, width):
            rim = (x in (0, width - 1)) + 2 * (y in (0, height - 1))
            contexts = _mask_contexts(scaled[y], scaled[y + 1], scaled[y + 2], x, rim)
            mask[y, x] = level = self._level(kind, contexts, int(mask[y, x]), depth)
            scaled[y + 2][x + 2] = level * 63 // ((1 << depth) - 1)

    def _level(self, kind: int, contexts: Sequence[int], value: int, depth: int) -> int:
        full, level = (1 << depth) - 1, 1
        if not self._decide(kind, contexts, 0, value != 0):
            return 0
        if not self._decide(kind + 1, contexts, 0, value != full):
            return full
        for place in reversed(range(depth)):
            level = 2 * level + self._decide(kind + 1 + depth - place, contexts, level, value >> place & 1)
        return level & full
