"""Reads a coverage mask as glyphs, cutting it apart where characters touch each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Plane
from onboard.screen.classifier import MERGED, NOT_TEXT, SHAPE_OF, SHAPES, Classifier

MIN_HEIGHT = 6
SURE = 0.8
_FIRST_CHARACTER = MERGED + 1
_CORE = 100  # of 255
_OUTLINE_CORE = 140  # The letter in an outline is often half as dark as the outline.
_MAYBE_MERGED = 0.15
_MAX_CUTS = 10
_MAX_WIDTH = 1.5  # of one character, in heights
_CUT_COST = 0.25  # nats, so that an m is not cut into an r and an n without reason
# Any bar or blob looks like one of these, so they do not show that there is text.
VAGUE = frozenset("I.,:-/()=<>*")

_TALL_HOLES = frozenset("0ODQ")
_MAX_HOLE_HEIGHT = 0.62  # of any other character's

_CERTAIN = np.eye(len(SHAPES), dtype=np.float32)

Chances = NDArray[np.float32]


class Glyph(NamedTuple):
    """`shape` is the likeliest character of SHAPES, `chance` how likely it is, and `is_text` that any is."""

    box: Box
    chances: Chances
    shape: str
    chance: float
    is_text: float

    @classmethod
    def of(cls, box: Box, chances: Chances) -> Glyph:
        best = _FIRST_CHARACTER + int(chances[_FIRST_CHARACTER:].argmax())
        return cls(box, chances, SHAPES[best], float(chances[best]), 1 - float(chances[0] + chances[MERGED]))

    @classmethod
    def unknown(cls, box: Box, is_text: float = 0.0) -> Glyph:
        return cls(box, _CERTAIN[NOT_TEXT], ".", 0.0, is_text)

    @classmethod
    def known(cls, box: Box, shape: str) -> Glyph:
        return cls(box, _CERTAIN[SHAPE_OF[shape]], shape, 1.0, 1.0)

    @property
    def may_be_merged(self) -> bool:
        return bool(self.chances[MERGED] > _MAYBE_MERGED)

    def moved(self, x: int, y: int) -> Glyph:
        box = self.box
        return Glyph(Box(box.x + x, box.y + y, box.w, box.h), self.chances, self.shape, self.chance, self.is_text)


class GlyphReader:
    """`spent` counts the crops that went through the network."""

    def __init__(self, classifier: Classifier) -> None:
        self.spent = 0
        self._classifier = classifier

    def whole(self, masks: Sequence[Plane]) -> list[Glyph]:
        """Each mask as one glyph."""
        self.spent += len(masks)
        boxes = (Box(*cv2.boundingRect((mask > _CORE).view(np.uint8))) for mask in masks)
        return list(map(Glyph.of, boxes, self._classifier.classify(masks)))

    def read(self, masks: Sequence[Plane]) -> list[list[Glyph]]:
        """The glyphs in each mask. One that makes no sense comes back whole."""
        return list(map(self._glyphs_in, masks, self.whole(masks)))

    def _glyphs_in(self, mask: Plane, whole: Glyph) -> list[Glyph]:
        glyphs = (whole.may_be_merged and self._by_columns(mask)) or [whole]
        return [Glyph.unknown(whole.box)] if any(_is_outline(mask, glyph) for glyph in glyphs) else glyphs

    def _by_columns(self, mask: Plane) -> list[Glyph]:
        """The best way to cut a mask at its thinnest columns, if that gives nothing but characters."""
        height, width = mask.shape
        cuts = _thin_columns(mask)
        spans = [(a, b) for a, b in itertools.combinations(cuts, 2) if b - a <= _MAX_WIDTH * height and b - a < width]
        best: dict[int, tuple[float, list[Glyph]]] = {0: (0.0, [])}
        for (start, end), glyph in zip(spans, self.whole([mask[:, a:b] for a, b in spans]), strict=True):
            if start in best:
                cost = best[start][0] + _CUT_COST * (1 + (glyph.shape in VAGUE)) - math.log(glyph.chance + 1e-6)
                if end not in best or cost < best[end][0]:
                    best[end] = cost, [*best[start][1], glyph.moved(start, 0)]
        glyphs = best.get(width, (0.0, []))[1]
        return glyphs if all(glyph.is_text >= SURE and glyph.shape not in "()<>" for glyph in glyphs) else []


def _is_outline(mask: Plane, glyph: Glyph) -> bool:
    """The network takes the outline round any digit for an 8, but the holes of an outline are too tall or too many."""
    if glyph.is_text < SURE or glyph.shape in "%#":
        return False
    x, y, width, height = glyph.box
    core = (mask[y : y + height, x : x + width] > _OUTLINE_CORE).view(np.uint8)
    contours, tree = cv2.findContours(core, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    # The contour of a hole runs through the ink round it.
    holes = [cv2.boundingRect(contour)[3] - 2 for index, contour in enumerate(contours) if tree[0, index, 3] >= 0]
    too_tall = glyph.shape not in _TALL_HOLES and max(holes, default=0) > _MAX_HOLE_HEIGHT * height
    return too_tall or sum(hole > height / 6 for hole in holes) > 2


def _thin_columns(mask: Plane) -> list[int]:
    """Where to try cutting: both ends, and the borders between columns that the least ink crosses."""
    crossing = np.minimum(mask[:, :-1], mask[:, 1:]).sum(axis=0, dtype=np.int32)
    inner = crossing[1:-1]
    dips = 1 + np.flatnonzero((inner <= crossing[:-2]) & (inner <= crossing[2:]) & (inner < 100 * len(mask)))
    cuts, most = [0, mask.shape[1]], min(1 + 3 * mask.shape[1] // (2 * len(mask)), _MAX_CUTS)
    for dip in dips[np.argsort(crossing[dips], kind="stable")].tolist():
        if len(cuts) < most + 2 and all(abs(dip + 1 - cut) >= max(2, len(mask) // 6) for cut in cuts):
            cuts.append(dip + 1)
    return sorted(cuts)
