"""Lines and arcs as primitives: how they are drawn, with integer arithmetic, and how they are coded in a table.

They are luma alone. Their colour stays in the picture, where it costs little.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onboard.errors import StreamError
from onboard.frame import MAX_SIDE, Plane
from onboard.screen.entropy import Coder, Kind
from onboard.screen.shapes import FULL
from onboard.screen.table import Item

FINE = 32  # steps in a pixel
SECTORS = 256
MAX_STROKES = 64
MAX_WIDTH = 8 * FINE
MAX_RADIUS = 1024 * FINE

Indices = NDArray[np.int64]


class Path(IntEnum):
    ACROSS = 0
    DOWN = 1
    ARC = 2


class Stroke(NamedTuple):
    """A line starts, and an arc has its centre, `fine_x` and `fine_y` steps from its item's pixel corner.

    A line runs `length` steps along its path's axis and `rise` steps along the other, along which `width` is taken too.
    An arc has the radius `length`, and covers `span` sectors from the sector `rise`.
    """

    path: int
    fine_x: int
    fine_y: int
    length: int
    rise: int
    span: int
    width: int
    level: int


class Pixels(NamedTuple):
    ys: Indices
    xs: Indices
    coverage: Indices


def _overlap(start: Indices, low: Indices | int, high: Indices | int) -> Indices:
    """How many steps of the pixels that begin at `start` lie between `low` and `high`."""
    return np.asarray(np.maximum(np.minimum(start + FINE, high) - np.maximum(start, low), 0))


def _line(along: int, across: int, stroke: Stroke) -> tuple[Indices, Indices, Indices]:
    columns = np.arange(along // FINE, (along + stroke.length - 1) // FINE + 1)[:, None]
    # Two samples a column, at its first and third quarter, each of which is the line's near edge there.
    near, far = (
        across - stroke.width // 2 + (columns * FINE + quarter - along) * stroke.rise // stroke.length
        for quarter in (FINE // 4, 3 * FINE // 4)
    )
    rows = np.minimum(near, far) // FINE + np.arange(stroke.width // FINE + 3)
    covered = _overlap(rows * FINE, near, near + stroke.width) + _overlap(rows * FINE, far, far + stroke.width)
    covered *= _overlap(columns * FINE, along, along + stroke.length)
    return np.broadcast_to(columns, rows.shape), rows, (covered * FULL + FINE**2) // (2 * FINE**2)


def sectors(right: Indices, down: Indices) -> Indices:
    """The direction of each offset, clockwise from the right, in equal steps along the sides of a diamond."""
    share = np.abs(down) * (SECTORS // 4) // np.maximum(np.abs(right) + np.abs(down), 1)
    half = np.where(right < 0, SECTORS // 2 - share, share)
    return np.asarray(np.where(down < 0, SECTORS - half, half) % SECTORS)


def _arc(x: int, y: int, stroke: Stroke) -> tuple[Indices, Indices, Indices]:
    reach, radius = stroke.length + stroke.width + FINE, stroke.length
    xs, ys = (np.arange(max(centre - reach, 0) // FINE, (centre + reach) // FINE + 1) for centre in (x, y))
    right, down = xs * FINE + FINE // 2 - x, ys * FINE + FINE // 2 - y
    beyond = (right**2 - radius**2).astype(np.int32) // 4 + (down**2 // 4).astype(np.int32)[:, None]
    rows, columns = np.nonzero(np.abs(beyond) < (stroke.width + FINE) * radius // 4)
    outside = beyond[rows, columns].astype(np.int64) * 2 // radius  # close to the circle, this is the distance from it
    covered = _overlap(outside - FINE // 2, -(stroke.width // 2), stroke.width - stroke.width // 2)
    covered *= (sectors(right[columns], down[rows]) - stroke.rise) % SECTORS < stroke.span
    return xs[columns], ys[rows], (covered * FULL + FINE // 2) // FINE


@functools.lru_cache(maxsize=2 * MAX_STROKES)
def pixels_of(item: Item[Stroke], width: int, height: int) -> Pixels:
    """The pixels of a picture of this size that a stroke covers."""
    stroke = item[2]
    x, y = item[0] * FINE + stroke.fine_x, item[1] * FINE + stroke.fine_y
    if stroke.path == Path.DOWN:
        ys, xs, coverage = _line(y, x, stroke)
    else:
        xs, ys, coverage = _arc(x, y, stroke) if stroke.path == Path.ARC else _line(x, y, stroke)
    shown = (coverage > 0) & (xs >= 0) & (xs < width) & (ys >= 0) & (ys < height)
    return Pixels(ys[shown], xs[shown], coverage[shown])


def with_strokes(luma: Plane, items: Iterable[Item[Stroke]]) -> Plane:
    drawn = luma.copy()
    for item in sorted(items):
        ys, xs, coverage = pixels_of(item, *luma.shape[::-1])
        drawn[ys, xs] = (drawn[ys, xs] * (FULL - coverage) + item[2].level * coverage + FULL // 2) // FULL
    return drawn


class StrokeSyntax:
    """Each field is coded as its difference from the stroke that it replaces, or else from the one before."""

    kind: int = Kind.STROKE_TABLE
    limit = MAX_STROKES
    blank = Stroke(Path.ACROSS, 0, 0, 1, 0, 0, FINE, 235)

    def width(self, content: Stroke) -> int:
        return 0

    def context(self, content: Stroke) -> int:
        return content.path

    def code(self, coder: Coder, content: Stroke, before: Stroke | None, beside: Stroke, slot: int) -> Stroke:
        fields = []
        for index, (value, like) in enumerate(zip(content, before or beside, strict=True)):
            field = 2 * index + (before is None)
            fields.append(
                like + coder.signed(Kind.STROKE, value - like, 2 * MAX_SIDE * FINE, field, slot * 16 + field, field)
            )
        stroke = Stroke(*fields)
        longest = MAX_RADIUS if stroke.path == Path.ARC else MAX_SIDE * FINE
        steepest = SECTORS if stroke.path == Path.ARC else 2 * stroke.length
        limits = len(Path) - 1, FINE - 1, FINE - 1, longest, steepest, SECTORS, MAX_WIDTH, 255
        sizes = stroke._replace(rise=abs(stroke.rise))
        if not stroke.length or not all(0 <= size <= limit for size, limit in zip(sizes, limits, strict=True)):
            raise StreamError("a line or an arc is out of range")
        return stroke
