"""Short lists of whole numbers as they are sent, and the choice of those that are worth their bits."""

from __future__ import annotations

import functools
import math

import numpy as np

from onboard.errors import StreamError
from onboard.pose import Floats
from onboard.stream.bits import BitReader, BitWriter

Vector = tuple[int, ...]

_ORDERS = 8
_OPENING_BITS = 8  # What a vector costs, beyond its numbers, once it differs from the guess.


def _cost(changes: list[int], order: int) -> int:
    return sum(2 * (2 * abs(change) - (change > 0) + (1 << order)).bit_length() - 1 - order for change in changes)


def _trimmed(changes: list[int]) -> list[int]:
    while changes and not changes[-1]:
        changes.pop()
    return changes


@functools.lru_cache(64)
def _shortest(values: Vector, guess: Vector) -> tuple[bool, int, Vector]:
    """Whether to count from zero, the order of the code, and the changes. An encoder asks several times a frame."""
    ways = [_trimmed([value - start for value, start in zip(values, guess, strict=True)]), _trimmed(list(values))]
    _, order, afresh = min((_cost(ways[way], order), order, way) for way in (0, 1) for order in range(_ORDERS))
    return bool(afresh), order, tuple(ways[afresh])


def write_vector(bits: BitWriter, values: Vector, guess: Vector) -> None:
    """One bit if the guess is right. Otherwise the change from it, or from zero, without its trailing zeros."""
    bits.flag(values == guess)
    if values == guess:
        return
    afresh, order, changes = _shortest(values, guess)
    bits.flag(afresh)
    bits.bits(len(changes), len(guess).bit_length())
    if changes:
        bits.unsigned(order)
    for change in changes:
        bits.signed(change, order)


def read_vector(bits: BitReader, guess: Vector, limit: int) -> Vector:
    if bits.flag():
        return guess
    values = [0] * len(guess) if bits.flag() else list(guess)
    count = bits.bits(len(guess).bit_length())
    order = bits.unsigned() if count else 0
    if count <= len(values) and order < _ORDERS:
        for place in range(count):
            values[place] += bits.signed(order)
        if max(map(abs, values)) <= limit:
            return tuple(values)
    raise StreamError("a frame's use of the maps is out of range")


def _bits(change: int) -> float:
    return 1 + 2 * math.log2(1 + abs(change))


def _rounded(rows: list[list[float]], best: list[float], start: Vector, price: float) -> tuple[float, Vector]:
    """Rounds from the last number to the first, each making up for the errors before it (Babai's nearest plane)."""
    values, errors, cost, sent = list(start), [0.0] * len(best), 0.0, False
    for place in reversed(range(len(best))):
        row = rows[place]
        wanted = best[place] - sum(map(float.__mul__, row[place + 1 :], errors[place + 1 :])) / row[place]
        change = round(wanted - start[place])
        kept = (row[place] * (wanted - start[place])) ** 2 + price * sent
        changed = (row[place] * (wanted - start[place] - change)) ** 2 + price * _bits(change)
        if change and changed + (0 if sent else price * place / 2) < kept:
            values[place] += change
            cost, sent = cost + changed, True
        else:
            cost += kept
        errors[place] = values[place] - best[place]
    return cost + price * _OPENING_BITS, tuple(values)


def settle(normal: Floats, right: Floats, guess: Vector, price: float, limit: int) -> Vector:
    """Whole numbers x that make x'Nx - 2x'r, plus `price` for each bit that they take, about the least."""
    normal = normal + np.eye(len(right)) * (1e-7 * np.trace(normal) + 1e-4 * price)
    best = np.linalg.solve(normal, right)
    rows, off = np.linalg.cholesky(normal).T.tolist(), np.array(guess) - best
    ways = [_rounded(rows, best.tolist(), start, price) for start in {guess, (0,) * len(guess)}]
    return tuple(max(-limit, min(limit, value)) for value in min([(float(off @ normal @ off), guess), *ways])[1])
