"""Reads a coverage mask as glyphs, cutting it apart where characters touch each other or something else."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Plane
from onboard.screen.classifier import MERGED, SHAPES, Classifier

MIN_HEIGHT = 6
SURE = 0.8
_FIRST_CHARACTER = MERGED + 1
_CORE = 100  # of 255
_BRIGHT_CORE = 170
_MAX_CUTS = 10
_MAX_WIDTH = 1.5  # of one character, in heights
_CUT_COST = 0.25  # nats, so that an m is not cut into an r and an n without reason
_SCRAP_COST = 2.0
_NEIGHBOURS = np.ones((3, 3), np.uint8)
# Any bar or blob looks like one of these, so they do not show that there is text.
VAGUE = frozenset("I.,:-/()=<>*+")

Chances = NDArray[np.float32]


class Glyph(NamedTuple):
    """`shape` is the likeliest character of SHAPES, and `chance` how likely it is."""

    box: Box
    chances: Chances
    shape: str
    chance: float

    @classmethod
    def of(cls, box: Box, chances: Chances) -> Glyph:
        best = _FIRST_CHARACTER + int(chances[_FIRST_CHARACTER:].argmax())
        return cls(box, chances, SHAPES[best], float(chances[best]))

    @property
    def is_text(self) -> float:
        """The chance that this is one whole character."""
        return float(1 - self.chances[0] - self.chances[MERGED])

    def moved(self, x: int, y: int) -> Glyph:
        box = self.box
        return Glyph(Box(box.x + x, box.y + y, box.w, box.h), self.chances, self.shape, self.chance)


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
        pairs = zip(masks, self.whole(masks), strict=True)
        return [[glyph] if glyph.is_text >= SURE else self._apart(mask, glyph) or [glyph] for mask, glyph in pairs]

    def _apart(self, mask: Plane, whole: Glyph) -> list[Glyph]:
        if whole.chances[MERGED] > 0.2:
            glyphs = self.by_columns(mask)
            if len(glyphs) > 1 and min(glyph.is_text for glyph in glyphs) >= SURE:
                return glyphs
        return self._by_brightness(mask)

    def _by_brightness(self, mask: Plane) -> list[Glyph]:
        """Parts glyphs from a dimmer frame or line that they touch."""
        count, labels, stats, _ = cv2.connectedComponentsWithStats((mask > _BRIGHT_CORE).view(np.uint8))
        bold = [n for n in range(1, count) if stats[n, 3] >= 10 and 3 * stats[n, 4] >= stats[n, 2] * stats[n, 3]]
        if not 0 < len(bold) <= _MAX_CUTS or stats[bold, 2:4].max(axis=0).sum() > sum(mask.shape) - 8:
            return []
        parts = [mask * cv2.dilate((labels == number).view(np.uint8), _NEIGHBOURS) for number in bold]
        return [glyph for glyph in self.whole(parts) if glyph.chance >= SURE and glyph.shape not in VAGUE]

    def by_columns(self, mask: Plane) -> list[Glyph]:
        """The best way to cut a mask at its thinnest columns."""
        height, width = mask.shape
        cuts = _thin_columns(mask)
        spans = [(a, b) for a, b in itertools.combinations(cuts, 2) if b - a <= _MAX_WIDTH * height and b - a < width]
        best: dict[int, tuple[float, list[Glyph]]] = {0: (0.0, [])}
        for (start, end), glyph in zip(spans, self.whole([mask[:, a:b] for a, b in spans]), strict=True):
            if start in best:
                cost = best[start][0] + _CUT_COST * (1 + (glyph.shape in VAGUE)) - math.log(glyph.chance + 1e-6)
                if end not in best or cost < best[end][0]:
                    best[end] = cost, [*best[start][1], glyph.moved(start, 0)]
        return best.get(width, (0.0, []))[1]


def _thin_columns(mask: Plane) -> list[int]:
    """Where to try cutting: both ends, and the borders between columns that the least ink crosses."""
    crossing = np.minimum(mask[:, :-1], mask[:, 1:]).sum(axis=0, dtype=np.int32)
    inner = crossing[1:-1]
    dips = 1 + np.flatnonzero((inner <= crossing[:-2]) & (inner <= crossing[2:]) & (inner < 100 * len(mask)))
    cuts = [0, mask.shape[1]]
    for dip in dips[np.argsort(crossing[dips], kind="stable")].tolist():
        if len(cuts) < _MAX_CUTS + 2 and all(abs(dip + 1 - cut) >= max(2, len(mask) // 6) for cut in cuts):
            cuts.append(dip + 1)
    return sorted(cuts)
