"""Groups glyphs into rows of text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from onboard.frame import Box
from onboard.screen.glyphs import Glyph
from onboard.screen.marks import Mark

MAX_GAP = 1.15  # between neighbours in a row, in heights
_BUCKET = 8  # px of baseline


@dataclass(eq=False, slots=True)
class Piece:
    """A glyph at its place on the screen, and the mark that it is all or part of."""

    glyph: Glyph
    mark: Mark


def _in_line(first: Box, second: Box) -> bool:
    """Whether two boxes could hold neighbours in one font: sharing a baseline, or one of them hanging below it."""
    tall, short = (first, second) if first.h > second.h else (second, first)
    shared = min(first.y + first.h, second.y + second.h) - max(first.y, second.y)
    level = min(abs(first.y + first.h - second.y - second.h), abs(first.y - second.y)) <= 1 + tall.h // 10
    return short.h >= 0.6 * tall.h and shared >= (0.8 if level else 0.62) * short.h


def chained(pieces: Iterable[Piece]) -> list[list[Piece]]:
    """Rows, each from left to right."""
    rows: list[list[Piece]] = []
    ends: defaultdict[int, list[list[Piece]]] = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: piece.glyph.box):
        box = piece.glyph.box
        middle = box.y + box.h // 2
        row = _row_before(piece, ends, range((middle - box.h // 3) // _BUCKET, (middle + box.h // 3) // _BUCKET + 1))
        if not row:
            rows.append(row)
        row.append(piece)
        ends[middle // _BUCKET].append(row)
    return rows


def _row_before(piece: Piece, ends: defaultdict[int, list[list[Piece]]], buckets: range) -> list[Piece]:
    """Takes the row that this piece continues out of `ends`. With none it gives a new one."""
    box = piece.glyph.box
    for bucket in buckets:
        for row in ends[bucket][:-4:-1]:
            last = row[-1].glyph.box
            near = box.x - last.x - last.w <= MAX_GAP * max(box.h, last.h) and box.x >= last.x + last.w // 2
            if near and row[-1].mark.dark == piece.mark.dark and _in_line(last, box):
                ends[bucket].remove(row)
                return row
    return []
