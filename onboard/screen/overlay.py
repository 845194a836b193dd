"""Paints the table's shapes over a decoded picture, with integer arithmetic."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from onboard.errors import StreamError
from onboard.frame import Picture, plane_sizes
from onboard.screen.shapes import CHROMA_REACH, FULL, Filters, Paint, Patch
from onboard.screen.table import Item

MAX_COVER = 2  # The boxes of all shapes together cover at most this many screens.
_MARGINS = (0, CHROMA_REACH, CHROMA_REACH)


class Layer:
    """Y, U and V planes of sums. The chroma planes have a margin, into which a shape at the edge spreads."""

    def __init__(self, width: int, height: int, dtype: type[np.signedinteger]) -> None:
        sizes = zip(plane_sizes(width, height), _MARGINS, strict=True)
        self._planes = [np.zeros((h + 2 * margin, w + 2 * margin), dtype) for (w, h), margin in sizes]
        self.visible = [
            plane[margin : plane.shape[0] - margin, margin : plane.shape[1] - margin]
            for plane, margin in zip(self._planes, _MARGINS, strict=True)
        ]

    def under(self, plane: int, x: int, y: int, patch: Patch) -> Patch:
        """The part of a plane that lies under the patch of a shape whose top left is at luma pixel (x, y)."""
        x, y = (x >> 1, y >> 1) if plane else (x, y)
        return self._planes[plane][y : y + patch.shape[0], x : x + patch.shape[1]]


class Overlay:
    """Keeps the sum of all coverage and of all coverage times colour, so only what changed is painted again."""

    def __init__(self, width: int, height: int, filters: Filters) -> None:
        self.filters = filters
        self._size = width, height
        self._coverage, self._colour = Layer(width, height, np.int32), Layer(width, height, np.int32)
        self._items: set[Item[Paint]] = set()

    def show(self, items: Iterable[Item[Paint]]) -> None:
        wanted, (width, height) = set(items), self._size
        come = wanted - self._items
        for x, y, paint in come:
            if x + paint.shape.coverage.shape[1] > width or not paint.shape.coverage.shape[0] <= y <= height:
                raise StreamError("a glyph lies off the screen")
        if come and sum(paint.shape.coverage.size for _, _, paint in wanted) > MAX_COVER * width * height:
            raise StreamError("the glyphs would cover the screen many times over")
        for item in self._items - wanted:
            self._add(item, -1)
        for item in come:
            self._add(item, 1)
        self._items = wanted

    def _add(self, item: Item[Paint], sign: int) -> None:
        x, bottom, (shape, colour) = item
        y = bottom - len(shape.coverage)
        chroma = sign * shape.chroma(x, y, self.filters)
        for plane, patch in enumerate((sign * shape.coverage.astype(np.int32), chroma, chroma)):
            self._coverage.under(plane, x, y, patch)[:] += patch
            self._colour.under(plane, x, y, patch)[:] += patch * colour[plane]

    def over(self, picture: Picture) -> Picture:
        if not self._items:
            return picture
        planes = []
        for plane, coverage, colour in zip(picture, self._coverage.visible, self._colour.visible, strict=True):
            mixed = FULL - coverage
            mixed *= plane
            mixed += colour
            mixed += FULL // 2
            mixed //= FULL
            planes.append(mixed.clip(0, 255, out=mixed).astype(np.uint8))
        return Picture(*planes)
