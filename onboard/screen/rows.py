"""Groups glyphs into rows of text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from onboard.frame import Box, Plane
from onboard.screen.glyphs import SURE, Glyph
from onboard.screen.marks import Mark
from onboard.screen.spelling import NUMERALS, union

MAX_GAP = 1.15  # between neighbours in a row, in heights
_MAX_GAP_AT_SIGN = 2.3  # between two digits, where the point or colon between them has a cell of its own
_BUCKET = 8  # px
_CELL = 32  # px


@dataclass(eq=False, slots=True)
class Piece:
    """A glyph at its place on the screen, with its `coverage` of its box and the mark that it is all or part of.

    A glyph that something crosses or touches has no mark of its own. It has the coverage of a clean sample instead,
    and that sample's shape as `expected`.
    """

    glyph: Glyph
    coverage: Plane
    dark: bool
    contrast: int
    expected: str
    mark: Mark | None = None


def overlap(first: Box, second: Box) -> int:
    (x, y, w, h), (other_x, other_y, other_w, other_h) = first, second
    if x >= other_x + other_w or other_x >= x + w or y >= other_y + other_h or other_y >= y + h:
        return 0
    return (min(x + w, other_x + other_w) - max(x, other_x)) * (min(y + h, other_y + other_h) - max(y, other_y))


def grown(box: Box, across: int, down: int) -> Box:
    """With a margin on each side, except past the top and the left of the screen."""
    x, y = max(box.x - across, 0), max(box.y - down, 0)
    return Box(x, y, box.x + box.w + across - x, box.y + box.h + down - y)


class Grid:
    """Pieces, by where their middle is."""

    def __init__(self) -> None:
        self._cells: defaultdict[tuple[int, int], dict[Piece, None]] = defaultdict(dict)

    def _cell(self, piece: Piece) -> dict[Piece, None]:
        x, y, w, h = piece.glyph.box
        return self._cells[(x + w // 2) // _CELL, (y + h // 2) // _CELL]

    def add(self, piece: Piece) -> None:
        self._cell(piece)[piece] = None

    def remove(self, piece: Piece) -> None:
        del self._cell(piece)[piece]

    def near(self, box: Box) -> Iterator[Piece]:
        """Every piece whose middle is in the box, and some more."""
        for row in range(box.y // _CELL, (box.y + box.h) // _CELL + 1):
            for column in range(box.x // _CELL, (box.x + box.w) // _CELL + 1):
                yield from self._cells.get((column, row), ())


def _in_line(first: Glyph, second: Glyph) -> bool:
    """Whether two glyphs could be neighbours in one font: level at the top or the bottom, or one hanging below."""
    (_, top, _, height), (_, other_top, _, other_height) = first.box, second.box
    above, below = abs(top - other_top), abs(top + height - other_top - other_height)
    short, tall = (height, other_height) if height < other_height else (other_height, height)
    slack = 1 + tall // 12
    if first.shape.isdigit() and second.shape.isdigit():
        return above <= slack and below <= slack
    if (first if height == short else second).shape in "123456789" and tall > 1.35 * short:
        return False
    return short >= 0.6 * tall and (min(above, below) <= slack or tall + short - above - below >= 1.3 * short)


def _has_sign_between(first: Piece, second: Piece, grid: Grid) -> bool:
    (left, top, width, height), right = first.glyph.box, second.glyph.box.x
    between = Box(left + width, top + height // 3, right - left - width, height - height // 3)
    return any(
        piece.dark == first.dark and piece.glyph.box.h < height / 2 and overlap(piece.glyph.box, between)
        for piece in grid.near(between)
    )


def _follows(piece: Piece, last: Piece, grid: Grid) -> bool:
    (x, _, _, height), (left, _, width, other_height) = piece.glyph.box, last.glyph.box
    gap = x - left - width
    if 2 * gap < -width:
        return False
    if gap <= MAX_GAP * max(height, other_height):
        return _in_line(last.glyph, piece.glyph)
    numeric = gap <= _MAX_GAP_AT_SIGN * height and piece.glyph.shape in NUMERALS and last.glyph.shape in NUMERALS
    return numeric and _in_line(last.glyph, piece.glyph) and _has_sign_between(last, piece, grid)


def chained(pieces: Iterable[Piece], grid: Grid) -> list[list[Piece]]:
    """Rows, each from left to right. The grid also holds the signs, which are no part of a chain."""
    rows: list[list[Piece]] = []
    ends_by_polarity: list[defaultdict[int, list[list[Piece]]]] = [defaultdict(list), defaultdict(list)]
    for piece in sorted(pieces, key=lambda piece: piece.glyph.box):
        _, top, _, height = piece.glyph.box
        middle, ends = top + height // 2, ends_by_polarity[piece.dark]
        buckets = range((middle - height // 3) // _BUCKET, (middle + height // 3) // _BUCKET + 1)
        row = _row_before(piece, ends, buckets, grid)
        if not row:
            rows.append(row)
        row.append(piece)
        ends[middle // _BUCKET].append(row)
    return rows


def _row_before(piece: Piece, ends: defaultdict[int, list[list[Piece]]], buckets: range, grid: Grid) -> list[Piece]:
    """Takes the row that this piece continues out of `ends`. With none it gives a new one."""
    for bucket in buckets:
        for row in ends[bucket][:-3:-1]:
            if _follows(piece, row[-1], grid):
                ends[bucket].remove(row)
                return row
    return []


def stacked(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Groups the pieces that stand above or inside each other, as those of i and : do, or slantwise, as those of %."""
    stacks: list[list[Piece]] = []
    left = right = 0
    for piece in sorted(pieces, key=lambda piece: piece.glyph.box):
        x, _, width, _ = piece.glyph.box
        last = stacks[-1][-1] if stacks else None
        share = 0.1 if last and _is_ring_and_slash(last.glyph, piece.glyph) else 0.45
        if last and piece.mark is not last.mark and min(right, x + width) - x > share * min(width, right - left):
            stacks[-1].append(piece)
            right = max(right, x + width)
        else:
            stacks.append([piece])
            left, right = x, x + width
    return stacks


def dotted_glyph(stack: Sequence[Piece]) -> Glyph | None:
    """A colon or an i, which in small print are too few pixels for the network."""
    if len(stack) != 2 or any(piece.glyph.chance > SURE and piece.glyph.shape not in ".,-I1" for piece in stack):
        return None
    dot, lower = sorted((piece.glyph.box for piece in stack), key=lambda box: box.y)
    gap = lower.y - dot.y - dot.h
    if gap > 0 and dot.h >= 2.5 * max(dot.w, lower.h) and lower.w <= dot.w + 1:
        return Glyph.unknown(union((dot, lower)))  # An exclamation mark would pass for a 1.
    if not (0 < gap <= 4 * dot.h + 1 and dot.w <= dot.h + 1 and dot.h <= 2 * dot.w + 1 and lower.w <= dot.w + 1):
        return None
    shape = ":" if lower.h <= dot.h + 1 else "i" if lower.h > 2 * gap and lower.h > 2 * dot.h else ""
    return Glyph.known(union((dot, lower)), shape) if shape else None


def _is_ring_and_slash(first: Glyph, second: Glyph) -> bool:
    ring, slash = (first, second) if first.box.h < second.box.h else (second, first)
    return ring.box.h < 0.75 * slash.box.h and ring.box.w > 2 and (slash.shape in "/%" or slash.is_text < 0.5)
