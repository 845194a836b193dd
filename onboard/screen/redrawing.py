"""Chooses the marks that the ground will redraw, and erases them from the picture."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from onboard.frame import Picture
from onboard.screen.colours import Palette, best_filters, tint
from onboard.screen.forms import MAX_DIFFERENCE
from onboard.screen.marks import Mark, window
from onboard.screen.overlay import Layer
from onboard.screen.shapes import FULL, MAX_DEPTH, Filters, Paint, Patch, Shape, quantised
from onboard.screen.table import MAX_ITEMS, Item

def E(n,d): return float(os.environ.get(n,d))
_MIN_DEPTH = 3
_BITS_A_PIXEL = 1.6
_PLACING_BITS = 12
_SHAPES_OF_A_FORM = 8
_TWINS = int(E('TW',3))
_SETTLED_FRAMES = int(E('SF',8))
_W=E('W',1);_TOL=E('TOL',.3);_ALL=E('ALL',0);_CT=E('CT',.5);_TE=E('TE',60);_GF=E('GF',24);_SI=E('SI',4)


class Terms(NamedTuple):
    """What a frame allows: the coarsest step in luma levels, and the bits and pixels that new shapes may take.

    `ready` has the shapes that the ground holds already.
    """

    frame: int
    key: bool
    full: bool
    step: float
    bits: float
    pixels: int
    ready: Set[Shape]


class Drawn(NamedTuple):
    item: Item[Paint]
    patches: list[Patch]


class Redrawer:
    def __init__(self, width: int, height: int) -> None:
        self.filters = Filters()
        self.drawn: dict[Mark, Drawn] = {}
        self._erased = Layer(width, height, np.int16)
        self._taken = np.zeros((height, width), np.uint8)
        self._palette = Palette()
        self._born: dict[Mark, int] = {}
        self._letters: Mapping[Mark, str] = {}

    def update(self, picture: Picture, marks: Sequence[Mark], letters: Mapping[Mark, str], terms: Terms) -> None:
        present = set(marks)
        if terms.full:
            self.filters = best_filters(picture, marks)
        gone = {mark: self._remove(mark) for mark in list(self.drawn) if terms.full or mark not in present}
        at = {mark.box: item[2] for mark, item in gone.items()}
        leaving = {item[2].shape for item in gone.values()}
        restless = {
            (text, (mark.box.x + dx) >> 2, (mark.box.y + dy) >> 2)
            for mark, text in self._letters.items()
            if mark not in present and terms.frame - self._born[mark] < 3
            for dx in (-2, 2)
            for dy in (-2, 2)
        }
        self._born = {mark: self._born.get(mark, terms.frame) for mark in marks}
        self._letters = letters
        self._bits, self._pixels, self._paid = terms.bits, terms.pixels, set(terms.ready)
        for mark in sorted((mark for mark in marks if mark not in self.drawn), key=lambda mark: mark not in letters):
            age, form = terms.frame - self._born[mark], mark.form
            if mark in letters:
                calm = (letters[mark], mark.box.x >> 2, mark.box.y >> 2) not in restless
                define = (calm and age == 0) or age >= _SETTLED_FRAMES or form.sightings >= _SI or (terms.key and age>0)
                reuse = age == 0 or define
            elif mark.textured:
                continue
            elif terms.key:
                reuse = define = age >= min(2,terms.frame+1-_ALL) or form.sightings >= _TWINS or (terms.frame-mark.since)>=_SETTLED_FRAMES*E('SS',100)
            else:
                reuse, define = age == 0 and (mark.box in at or not leaving.isdisjoint(form.shapes)), False
            if reuse and len(self.drawn) < MAX_ITEMS:
                self._draw(picture, mark, terms, at.get(mark.box), define=define, text=mark in letters)

    def _remove(self, mark: Mark) -> Item[Paint]:
        item, patches = self.drawn.pop(mark)
        for plane, patch in enumerate(patches):
            self._erased.under(plane, mark.box.x, mark.box.y, patch)[:] -= patch
        self._taken[window(mark.box)] -= item[2].shape.coverage
        return item

    def _shape(self, mark: Mark, step: float, first: Shape | None, *, define: bool) -> Shape | None:
        known = mark.form.shapes
        fine = step * FULL / mark.contrast
        depth = min(max(round(math.log2(FULL / fine + 1)), _MIN_DEPTH), MAX_DEPTH)
        allowed = _TOL * min(fine,64) ** 2 * cv2.countNonZero(mark.coverage)
        best, least = None, math.inf
        for shape in known:
            error = cv2.norm(shape.coverage, mark.coverage, cv2.NORM_L2SQR) * (0.6 if shape is first else 1)
            if error < least:
                best, least = shape, error
        if best and least <= max(allowed, 3 * best.coverage.size) and cv2.norm(best.coverage, mark.coverage, cv2.NORM_INF) <= MAX_DIFFERENCE:
            return best
        if not define:
            return None
        shape = Shape.from_levels(quantised(mark.coverage, depth), depth)
        known[:] = [shape, *known[: _SHAPES_OF_A_FORM - 1]]
        return shape

    def _draw(self, picture: Picture, mark: Mark, terms: Terms, before: Paint | None, *, define: bool, text: bool) -> None:
        low, high = cv2.minMaxLoc(mark.ground)[:2]
        if (high - low > _GF and not text) or self._bits <= 0:
            return
        shape = self._shape(mark, terms.step, before.shape if before else None, define=define)
        if shape is None:
            return
        taken = self._taken[window(mark.box)]
        if cv2.hasNonZero(taken) and cv2.norm(cv2.min(taken, shape.coverage), cv2.NORM_INF) > 40:
            return
        ink, ground, error = tint(picture, mark, self.filters)
        if error > _TE and not text:
            return
        if shape not in self._paid:
            if shape.coverage.size > self._pixels:
                return
            self._paid.add(shape)
            self._bits -= _BITS_A_PIXEL * shape.coverage.size
            self._pixels -= shape.coverage.size
        self._bits -= _PLACING_BITS * (before is None)
        colour = self._palette.nearby(mark.level, ink, _CT * terms.step, before.colour if before else None)
        x, y = mark.box[:2]
        g = mark.ground.astype(np.float32)
        luma = shape.coverage * (colour[0] - g)
        if _W<1:
            w = (1 - shape.coverage/255*(1-_W)) if _W>=0 else 0
            luma = w*luma+(1-w)*mark.coverage*(mark.level-g)
        patches = [np.rint(luma / FULL).astype(np.int16)]
        if abs(colour[1] - ground[0]) + abs(colour[2] - ground[1]) > 1:
            chroma = shape.chroma(x, y, self.filters)
            patches += [np.rint(chroma * ((colour[1 + n] - ground[n]) / FULL)).astype(np.int16) for n in (0, 1)]
        for plane, patch in enumerate(patches):
            self._erased.under(plane, x, y, patch)[:] += patch
        taken += shape.coverage
        self.drawn[mark] = Drawn((x, y + mark.box.h, Paint(shape, colour)), patches)

    def rest(self, picture: Picture) -> Picture:
        """The picture without what is redrawn."""
        if not self.drawn:
            return picture
        pairs = zip(picture, self._erased.visible, strict=True)
        return Picture(*(cv2.subtract(plane, erased, dtype=cv2.CV_8U) for plane, erased in pairs))
