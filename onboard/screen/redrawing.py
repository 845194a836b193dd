"""Chooses the marks that the ground will redraw, and erases them from the picture."""

from __future__ import annotations

from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import cv2
import numpy as np

from onboard.frame import Picture, Plane
from onboard.screen.analysis import Seen
from onboard.screen.colours import Palette, Tint, best_filters, tint
from onboard.screen.dictionary import MAX_FRAME_PIXELS
from onboard.screen.glyphs import MIN_HEIGHT
from onboard.screen.marks import Mark, window
from onboard.screen.overlay import MAX_COVER, Layer
from onboard.screen.shapes import FULL, Filters, Paint, Patch, Shape
from onboard.screen.table import MAX_ITEMS, Item

_BITS_A_PIXEL = 2.0
_BITS_A_PLACE = 14
_TWINS = 3  # sightings from which a form counts as repeated
_STEADY_FRAMES = 2  # for which a mark must have stood still, to be admitted at a key
_SETTLED_FRAMES = 8  # for which a character that was left in the picture must stand still, to be admitted between keys
_COLOUR_STEPS = 0.3  # by which a colour may be off
_FLAT_GROUND = 24  # luma levels
_MAX_TINT_ERROR = 60.0
_MAX_OVERLAP = 40  # of FULL
_NEAR_BITS = 2  # A glyph has moved a little if it is within 2 ** this many pixels.


@dataclass
class Allowance:
    """What new shapes may take in this frame. `step` is the coarsest step in luma, and `paid` the shapes sent."""

    step: float
    bits: float
    paid: Set[Shape]
    _bought: set[Shape] = field(default_factory=set)

    def buy(self, shape: Shape, *, new_place: bool) -> bool:
        pixels = 0 if shape in self.paid or shape in self._bought else shape.coverage.size
        bits = _BITS_A_PIXEL * pixels + _BITS_A_PLACE * new_place
        if bits and self.bits <= 0:
            return False
        self.bits -= bits
        self._bought.add(shape)
        return True


class _Drawn(NamedTuple):
    item: Item[Paint]
    erased: list[Patch]


class _Wish(NamedTuple):
    """A mark to redraw, whether it is text, and whether it is worth a new shape."""

    mark: Mark
    text: bool
    define: bool


class Redrawer:
    """A mark that goes to and fro between the picture and the table costs bits in both, so most join only at keys.

    `taken` is the coverage of all that is redrawn.
    """

    def __init__(self, width: int, height: int) -> None:
        self.filters = Filters()
        self.taken: Plane = np.zeros((height, width), np.uint8)
        self._drawn: dict[Mark, _Drawn] = {}
        self._erased = Layer(width, height, np.int16)
        self._room = min(MAX_FRAME_PIXELS, MAX_COVER * width * height)
        self._palette = Palette()
        self._letters: dict[Mark, str] = {}

    @property
    def items(self) -> set[Item[Paint]]:
        return {drawn.item for drawn in self._drawn.values()}

    def draws(self, mark: Mark | None) -> bool:
        return mark in self._drawn

    def update(self, picture: Picture, seen: Seen, allowance: Allowance, *, key: bool, full: bool) -> None:
        """With `full`, every mark is chosen anew."""
        found = seen.found
        if full:
            self.filters = best_filters(picture, list(found.marks)) or self.filters
        leaving = list(self._drawn) if full else [*found.gone, *found.retouched]
        left = {mark: self._remove(mark) for mark in leaving if mark in self._drawn}
        before = {mark.box: paint for mark, paint in left.items()}
        for wish in self._wishes(seen, left, key):
            if wish.mark not in self._drawn and len(self._drawn) < MAX_ITEMS and wish.mark.coverage.size <= self._room:
                self._draw(picture, wish, allowance, before.get(wish.mark.box))

    def _wishes(self, seen: Seen, left: dict[Mark, Paint], key: bool) -> Iterator[_Wish]:
        """Text first, and digits before letters."""
        found, earlier = seen.found, self._letters
        self._letters = {piece.mark: letter for piece, letter in seen.reading.letters.items() if piece.mark}
        # A character that keeps changing its pixels is turning or sliding, and the codec follows that for less.
        restless = {
            (earlier.get(mark), (mark.box.x + across) >> _NEAR_BITS, (mark.box.y + down) >> _NEAR_BITS)
            for mark in found.gone
            if mark.core.h >= MIN_HEIGHT and found.frame - mark.since <= _STEADY_FRAMES
            for across in (-2, 2)
            for down in (-2, 2)
        }
        waiting = [mark for mark in self._letters if mark not in self._drawn]
        for mark in sorted(waiting, key=lambda mark: not self._letters[mark].isdigit()):
            cell = mark.box.x >> _NEAR_BITS, mark.box.y >> _NEAR_BITS
            calm = (self._letters[mark], *cell) not in restless and (None, *cell) not in restless
            still = found.frame - mark.touched
            if mark.since == found.frame:
                worthwhile = not mark.textured or mark.form.sightings > 1 or self._letters[mark].isdigit()
                yield _Wish(mark, True, calm and worthwhile)
            elif mark in left or still >= (1 if key else _SETTLED_FRAMES):
                yield _Wish(mark, True, not mark.textured or still > 0)
        yield from self._other_wishes(seen, left, key)

    def _other_wishes(self, seen: Seen, left: dict[Mark, Paint], key: bool) -> Iterator[_Wish]:
        found, boxes, shapes = seen.found, {mark.box for mark in left}, {paint.shape for paint in left.values()}
        for mark in found.marks if key else [*found.came, *found.retouched]:
            if mark.textured or mark in self._letters:
                continue
            if key and (found.frame - mark.touched >= _STEADY_FRAMES or mark.form.sightings >= _TWINS):
                yield _Wish(mark, False, True)
            elif mark.box in boxes or not shapes.isdisjoint(mark.form.shapes):
                yield _Wish(mark, False, False)

    def _remove(self, mark: Mark) -> Paint:
        (_, _, paint), erased = self._drawn.pop(mark)
        for plane, patch in enumerate(erased):
            self._erased.under(plane, mark.box.x, mark.box.y, patch)[:] -= patch
        self.taken[window(mark.box)] -= paint.shape.coverage
        self._room += paint.shape.coverage.size
        return paint

    def _draw(self, picture: Picture, wish: _Wish, allowance: Allowance, before: Paint | None) -> None:
        mark = wish.mark
        darkest, lightest, _, _ = cv2.minMaxLoc(mark.ground)
        if lightest - darkest > _FLAT_GROUND and not wish.text:
            return
        step = allowance.step * FULL / mark.contrast
        shape = mark.form.shape_for(mark.coverage, step, before.shape if before else None)
        if shape is None and wish.define and allowance.bits > 0:
            shape = mark.form.new_shape(mark.coverage, step)
        taken = self.taken[window(mark.box)]
        if shape is None or (cv2.hasNonZero(taken) and np.minimum(taken, shape.coverage).max() > _MAX_OVERLAP):
            return
        colours = tint(picture, mark, self.filters)
        if (wish.text or colours.error <= _MAX_TINT_ERROR) and allowance.buy(shape, new_place=before is None):
            tolerance = _COLOUR_STEPS * min(allowance.step, mark.contrast / 4)
            colour = self._palette.nearby(mark.level, colours.ink, tolerance, before.colour if before else None)
            self._erase(mark, Paint(shape, colour), colours)
            taken += shape.coverage
            self._room -= shape.coverage.size

    def _erase(self, mark: Mark, paint: Paint, colours: Tint) -> None:
        """Takes away just what the ground will add. Whatever the shape misses stays, for the codec to carry."""
        x, y, _, height = mark.box
        shape, (level, u, v) = paint
        rise = np.subtract(level, mark.ground, dtype=np.int16)
        erased = [cast(Patch, cv2.multiply(shape.coverage, rise, scale=1 / FULL, dtype=cv2.CV_16S))]
        if abs(u - colours.ground[0]) + abs(v - colours.ground[1]) > 1:
            chroma = shape.chroma(x, y, self.filters)
            for ink, ground in zip((u, v), colours.ground, strict=True):
                erased.append(np.rint(chroma * ((ink - ground) / FULL)).astype(np.int16))
        for plane, patch in enumerate(erased):
            self._erased.under(plane, x, y, patch)[:] += patch
        self._drawn[mark] = _Drawn((x, y + height, paint), erased)

    def rest(self, picture: Picture) -> Picture:
        """The picture without what is redrawn."""
        if not self._drawn:
            return picture
        pairs = zip(picture, self._erased.visible, strict=True)
        return Picture(*(np.asarray(cv2.subtract(plane, erased, dtype=cv2.CV_8U), np.uint8) for plane, erased in pairs))
