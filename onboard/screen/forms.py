"""The encoder's memory of the outlines that it has seen, so that each is read and sent only once."""

from __future__ import annotations

import math
from collections import OrderedDict, deque
from dataclasses import dataclass, field

import cv2

from onboard.frame import Plane
from onboard.screen.glyphs import Glyph
from onboard.screen.shapes import FULL, MAX_DEPTH, Shape, quantised

# Of 255. No pixel may differ by more, since it is a few pixels that turn a 6 into an 8, and a mean would hide them.
MAX_DIFFERENCE = 52
_MIN_DEPTH = 3  # Eight levels keep any text sharp, whatever the QP.
_FINEST_STEP, _COARSEST_STEP = FULL / ((1 << MAX_DEPTH) - 1), FULL / ((1 << _MIN_DEPTH) - 1)
_ERROR_SHARE = 0.3  # of the squared step; rounding alone gives a twelfth
_LOYALTY = 0.6
_SHAPES_OF_A_FORM = 8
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

    def shape_for(self, coverage: Plane, step: float, favourite: Shape | None) -> Shape | None:
        """The known shape nearest to a mark's coverage, if it is about as near as a new one at this step would be."""
        best, least = (
            None,
            _ERROR_SHARE * min(max(step, _FINEST_STEP), _COARSEST_STEP) ** 2 * cv2.countNonZero(coverage),
        )
        for shape in self.shapes:
            error = cv2.norm(shape.coverage, coverage, cv2.NORM_L2SQR) * (_LOYALTY if shape is favourite else 1)
            if error <= least and alike(shape.coverage, coverage):
                best, least = shape, error
        return best

    def new_shape(self, coverage: Plane, step: float) -> Shape:
        depth = min(max(round(math.log2(FULL / step + 1)), _MIN_DEPTH), MAX_DEPTH)
        shape = Shape.from_levels(quantised(coverage, depth), depth)
        self.shapes = [shape, *self.shapes[: _SHAPES_OF_A_FORM - 1]]
        return shape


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
        form.sightings += 1
        known.appendleft(form)
        if len(known) > _FORMS_OF_A_SIZE:
            self._pixels -= known.pop().coverage.size
        while self._pixels > _MAX_PIXELS:
            self._pixels -= sum(old.coverage.size for old in self._by_size.popitem(last=False)[1])
        return form
