"""The encoder's memory of the outlines that it has seen, so that each is read and sent only once."""

from __future__ import annotations

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import cv2

from onboard.frame import Plane

if TYPE_CHECKING:
    from onboard.screen.glyphs import Glyph
    from onboard.screen.shapes import Shape

# Of 255. No pixel may differ by more, since it is a few pixels that turn a 6 into an 8, and a mean would hide them.
MAX_DIFFERENCE = 52
_FORMS_OF_A_SIZE = 40
_MAX_PIXELS = 4_000_000


def alike(first: Plane, second: Plane) -> bool:
    return first.shape == second.shape and cv2.norm(first, second, cv2.NORM_INF) <= MAX_DIFFERENCE


@dataclass(eq=False, slots=True)
class Form:
    """A coverage mask, how often something like it has appeared, how it reads, and the shapes that redraw it."""

    coverage: Plane
    sightings: int = 0
    glyphs: list[Glyph] | None = None
    shapes: list[Shape] = field(default_factory=list)


class Forms:
    """Keeps the latest forms of each size, and the latest sizes."""

    def __init__(self) -> None:
        self._by_size: OrderedDict[tuple[int, ...], deque[Form]] = OrderedDict()
        self._pixels = 0

    def find(self, coverage: Plane) -> Form:
        known = self._by_size.setdefault(coverage.shape, deque())
        self._by_size.move_to_end(coverage.shape)
        for index, form in enumerate(known):
            if cv2.norm(form.coverage, coverage, cv2.NORM_INF) <= MAX_DIFFERENCE:
                del known[index]
                break
        else:
            form = Form(coverage)
            self._pixels += coverage.size
        known.appendleft(form)
        if len(known) > _FORMS_OF_A_SIZE:
            self._pixels -= known.pop().coverage.size
        while self._pixels > _MAX_PIXELS:
            self._pixels -= sum(old.coverage.size for old in self._by_size.popitem(last=False)[1])
        return form
