"""Reads the glyphs that have no mark of their own, because a needle, a line or a frame touches or crosses them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import cv2
import numpy as np

from onboard.frame import Box, Plane
from onboard.screen.classifier import MERGED, SHAPE_OF
from onboard.screen.glyphs import Glyph, GlyphReader
from onboard.screen.ink import Ink
from onboard.screen.marks import window
from onboard.screen.rows import Piece, grown

MAX_PROBES = 32  # a frame
PRIOR_ODDS = 40.0  # that a character is the one that stood there a frame ago, against each other one
_NOT_TEXT_ODDS = 0.02  # The network takes a crossed character for clutter, but the sample shows that one is there.
_DRIFT_PX = 4
_HEAD_START = 0.02  # of its own ink, by which another sample must beat the remembered one
_MAX_MISSING = 0.3  # of a remembered glyph's ink
_MAX_MISSING_UNSEEN = 0.1
_MIN_LIKENESS = 0.6
_SURE = 0.9


class Prober:
    """Learns a clean sample of each digit in each size from the screen itself, and matches those to the ink.

    A match finds the place. The network then names the glyph, helped by what stood there before: the temporal prior.
    """

    def __init__(self, glyphs: GlyphReader) -> None:
        self.probes_left = MAX_PROBES
        self._glyphs = glyphs
        self._digits: dict[int, dict[str, Plane]] = {}

    def learn(self, piece: Piece) -> None:
        if piece.mark and piece.expected.isdigit():
            self._digits.setdefault(len(piece.coverage), {})[piece.expected] = piece.coverage

    def recall(self, ink: Ink, before: Piece) -> Piece | None:
        """What stands now where a glyph stood in the last frame."""
        return self._probe(ink, grown(before.glyph.box, 2, _DRIFT_PX), before, remembered=True)

    def beside(self, ink: Ink, digit: Piece, side: int) -> Piece | None:
        """The digit to the left (-1) or right (1) of another."""
        x, y, width, height = digit.glyph.box
        room = round(1.05 * height)
        left, right = (max(x - room, 0), x) if side < 0 else (x + width, x + width + room)
        area = Box(left, y, right - left, height)
        rows = ink.core[window(area)].any(axis=1)
        return self._probe(ink, grown(area, 0, 1), digit, remembered=False) if rows.sum() >= height - 1 else None

    def _samples(self, like: Piece, remembered: bool) -> Sequence[tuple[str, Plane]]:
        height = len(like.coverage)
        digits = {shape: mask for size in (-1, 1, 0) for shape, mask in self._digits.get(height + size, {}).items()}
        rivals = list(digits.items()) if like.expected.isdigit() else []
        return [(like.expected, like.coverage), *rivals] if remembered else rivals

    def _probe(self, ink: Ink, area: Box, like: Piece, *, remembered: bool) -> Piece | None:
        seen = cast(Plane, cv2.convertScaleAbs(ink.ink[window(area)], None, 255 / like.contrast))
        if self.probes_left <= 0 or cv2.sumElems(seen)[0] < 0.5 * cv2.sumElems(like.coverage)[0]:
            return None
        self.probes_left -= 1
        matches = []
        for rank, (shape, sample) in enumerate(self._samples(like, remembered)):
            if len(sample) <= len(seen) and sample.shape[1] <= seen.shape[1]:
                _, shared, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(seen, sample, cv2.TM_CCORR))
                own = cv2.norm(sample, cv2.NORM_L2SQR) * (1 - _HEAD_START * (remembered and shape == like.expected))
                matches.append((2 * shared - own, rank, shape, Box(x, y, *sample.shape[::-1]), sample))
        if not matches:
            return None
        *_, shape, box, sample = max(matches)
        unchanged = remembered and shape == like.expected
        glyph = self._named(seen[window(box)], sample, shape, unchanged)
        if glyph is None:
            return None
        glyph = glyph._replace(box=box).moved(area.x, area.y)
        return Piece(glyph, sample, like.dark, like.contrast, shape)

    def _named(self, seen: Plane, sample: Plane, shape: str, unchanged: bool) -> Glyph | None:
        """None if no character is there, and an unknown glyph if one is but the evidence is split."""
        whole, common = cv2.sumElems(sample)[0], cv2.sumElems(cv2.min(sample, seen))[0]
        missing = cv2.sumElems(cv2.threshold(cv2.subtract(sample, seen), 100, 0, cv2.THRESH_TOZERO)[1])[0] / whole
        if missing > (_MAX_MISSING if unchanged else _MAX_MISSING_UNSEEN) or common < _MIN_LIKENESS * cv2.sumElems(seen)[0]:
            return None
        (glyph,) = self._glyphs.whole([seen])
        # The network's chances are never quite 0, so that a prior can lift a character that it gave up on.
        chances = glyph.chances + np.float32(1e-4)
        chances[: MERGED + 1] *= _NOT_TEXT_ODDS
        if shape == "0":
            chances[SHAPE_OF["0"]] += chances[SHAPE_OF["O"]]
            chances[SHAPE_OF["O"]] = 0
        chances[SHAPE_OF[shape]] *= PRIOR_ODDS if unchanged else 1
        best = Glyph.of(glyph.box, chances / chances.sum())
        if best.shape == shape and best.chance >= _SURE:
            return best
        return Glyph.unknown(glyph.box) if unchanged or best.shape == shape or glyph.is_text > 0.5 else None
