"""Reed-Solomon repair over a sliding window of the byte stream, with zfec's code.

A block code must choose between short blocks, which fail often, and long ones, which hold up the picture. Here each
repair covers the last `WINDOW` symbols, so a lone loss is mended by the very next repair and a cluster by the next
few, as in RFC 8681. Symbols lie on a grid of stream offsets, not on packets, so no repair is spent on padding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import zfec
from numpy.typing import NDArray

WINDOW = 48
ROWS = 256 - WINDOW
MAX_SYMBOL = 1360  # So that a window's length fits in 16 bits.

Bytes = NDArray[np.uint8]


class Repair(NamedTuple):
    """One row of parity over the stream's bytes from `start` up to `end`. Its length is the symbol size."""

    start: int
    end: int
    row: int
    parity: bytes


@cache
def _code() -> Any:
    return zfec.Encoder(WINDOW, WINDOW + ROWS)


def parity(data: bytes, start: int, size: int, row: int) -> bytes:
    """The parity of at most `WINDOW * size` bytes that begin at stream offset `start`."""
    grid = np.roll(np.frombuffer(data.ljust(WINDOW * size, b"\0"), np.uint8), start % (WINDOW * size))
    return bytes(_code().encode(tuple(grid.reshape(WINDOW, size)), (WINDOW + row,))[0])


@cache
def _weights(row: int) -> bytes:
    """What a row multiplies each symbol by."""
    return parity(np.eye(WINDOW, dtype=np.uint8).tobytes(), 0, WINDOW, row)


@cache
def _field() -> tuple[Bytes, Bytes]:
    """The products and the inverses in zfec's field, GF(256) modulo 0x11D."""
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 128 else 0))
    logs = np.argsort(powers)
    products = np.pad(np.array(powers, np.uint8)[(logs[:, None] + logs) % 255], (1, 0))
    return products, (products == 1).argmax(axis=1).astype(np.uint8)


def _eliminate(rows: Bytes, unknowns: int) -> Iterator[tuple[int, Bytes]]:
    """Gauss-Jordan elimination, as zfec itself decodes only whole blocks. Gives each unknown that the rows settle."""
    products, inverses = _field()
    pivots: dict[int, int] = {}
    for column in range(unknowns):
        pivot = next((int(row) for row in np.flatnonzero(rows[:, column]) if row not in pivots), None)
        if pivot is not None:
            unit = products[inverses[rows[pivot, column]], rows[pivot]]
            rows ^= products[rows[:, column, None], unit]
            rows[pivot], pivots[pivot] = unit, column
    for row, column in pivots.items():
        if np.count_nonzero(rows[row, :unknowns]) == 1:
            yield column, rows[row, unknowns:]


def recover(data: bytes, base: int, gaps: Sequence[range], repairs: Sequence[Repair]) -> Iterator[tuple[int, bytes]]:
    """The offsets and bytes of whatever these repairs, all of one size, settle.

    `data` is the stream from offset `base` on, with zeros in its `gaps`, and holds all that the repairs cover.
    """
    size = len(repairs[0].parity)
    known = (parity(data[each.start - base : each.end - base], each.start, size, each.row) for each in repairs)
    sent = np.frombuffer(b"".join(each.parity for each in repairs), np.uint8)
    residues = (sent ^ np.frombuffer(b"".join(known), np.uint8)).reshape(-1, size)
    # Between two of these edges, every byte of a symbol is missing from the same symbols and in the same repairs.
    edges = {edge for gap in gaps for edge in (gap.start, gap.stop)}
    edges |= {edge for each in repairs for edge in (each.start, each.end) if any(edge in gap for gap in gaps)}
    for left, right in pairwise(sorted({0, size} | {edge % size for edge in edges})):
        missing = [at for gap in gaps for at in gap[(left - gap.start) % size :: size]]
        if missing:
            weights = [
                [_weights(each.row)[at // size % WINDOW] * (each.start <= at < each.end) for at in missing]
                for each in repairs
            ]
            rows = np.hstack([np.array(weights, np.uint8), residues[:, left:right]])
            yield from ((missing[unknown], found.tobytes()) for unknown, found in _eliminate(rows, len(missing)))
