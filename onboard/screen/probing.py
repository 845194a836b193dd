"""Reads the glyphs that have no mark of their own, because a needle, a line or a frame touches or crosses them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Box, Plane
from onboard.screen.classifier import MERGED, SHAPE_OF
from onboard.screen.glyphs import Chances, Glyph, GlyphReader
from onboard.screen.ink import Ink
from onboard.screen.marks import Found, window
from onboard.screen.rows import Piece, grown
from onboard.screen.spelling import Letter

_MAX_PROBES = 32  # a frame
PRIOR_ODDS = 40.0  # that a character is the one that stood there a frame ago, against each other one
_NOT_TEXT_ODDS = 0.02  # The network takes a crossed character for clutter, but the sample shows that one is there.
_NOT_TEXT_ODDS_UNSEEN = 0.3
_DRIFT_PX = 4
_HEAD_START = 0.02  # of its own ink, by which another sample must beat the remembered one
_MAX_MISSING = 0.3  # of a remembered glyph's ink
_MAX_MISSING_UNSEEN = 0.1
_MIN_SHARE = 0.5  # of the ink in its box that a glyph must account for
_MIN_CONTRAST_SHARE = 0.75  # of a digit's, for its neighbour in the same number
_STRONG = 100  # of 255
_RETRY_FRAMES = 24
_SAMPLE_FRAMES = 50  # after which a sample gives way to a new one
_NEIGHBOURS = np.ones((3, 3), np.uint8)
_SURE, _SURE_UNSEEN = 0.9, 0.97


def _coverage(ink: Ink, box: Box, contrast: int) -> Plane:
    return cast(Plane, cv2.convertScaleAbs(ink.ink[window(box)], None, 255 / contrast))


def _total(plane: NDArray[Any]) -> float:
    return float(cv2.sumElems(plane)[0])


def _among_digits(chances: Chances) -> Chances:
    zero, letter = SHAPE_OF["0"], SHAPE_OF["O"]
    joined = chances.copy()
    joined[zero], joined[letter] = chances[zero] + chances[letter], 0
    return joined


def _without_intruders(area: Plane, box: Box, sample: Plane) -> Plane:
    """The ink in the box, less whatever is foreign to the sample and reaches in from outside.

    What turns a 3 into an 8 lies wholly within the box, so it stays.
    """
    explained = np.zeros_like(area)
    explained[window(box)] = sample
    foreign = (area > _STRONG // 2) & (cv2.dilate(explained, _NEIGHBOURS) < _STRONG)
    count, labels = cv2.connectedComponents(foreign.view(np.uint8))
    inside = np.asarray(labels[window(box)], np.int32)
    intrudes = np.bincount(labels.ravel(), minlength=count) > np.bincount(inside.ravel(), minlength=count) + 1
    intrudes[0] = False
    near_intruder = cv2.dilate(intrudes[inside].view(np.uint8), _NEIGHBOURS) > 0
    return np.where(near_intruder, np.minimum(area[window(box)], sample), area[window(box)])


def _unread_beside(ink: Ink, area: Box, like: Piece, side: int) -> Piece | None:
    """Ink of a digit's size next to a number. Without a mark for it, the rest would pass for the whole number."""
    tall = grown(area, 0, 3)
    strong = _coverage(ink, tall, like.contrast) > _STRONG
    above = area.y - tall.y
    inside = strong[above : above + area.h]
    columns = np.flatnonzero(inside.any(axis=0))[::side]
    run = np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 1) + 1)[0]
    if len(run) < max(0.4 * area.h, 3) or not inside[:, run].any(axis=1).all() or strong[[0, -1]][:, run].any():
        return None
    box = Box(area.x + int(run.min()), area.y, len(run), area.h)
    return Piece(Glyph.unknown(box, is_text=0.5), _coverage(ink, box, like.contrast), like.dark, like.contrast, "")


class Prober:
    """Learns a clean sample of each digit in each size from the screen itself, and matches those to the ink.

    A match finds the place. The network then names the glyph, helped by what stood there before: the temporal prior.
    """

    def __init__(self, glyphs: GlyphReader) -> None:
        self._probes_left = _MAX_PROBES
        self._kinds = 0
        self._glyphs = glyphs
        self._digits: dict[int, dict[str, Plane]] = {}
        self._renewal: dict[tuple[int, str], int] = {}

    def start_frame(self, frame: int) -> bool:
        """Now and then says that there are new kinds of sample, with which earlier probes might have done better."""
        self._probes_left = _MAX_PROBES
        if frame % _RETRY_FRAMES != 1:
            return False
        known, self._kinds = self._kinds, len(self._renewal)
        return known != self._kinds

    def learn(self, found: Found, piece: Piece, digit: Letter) -> None:
        box = digit.glyph.box
        if found.frame >= self._renewal.get((box.h, digit.character), 0):
            self._renewal[box.h, digit.character] = found.frame + _SAMPLE_FRAMES
            self._digits.setdefault(box.h, {})[digit.character] = _coverage(found.inks[piece.dark], box, piece.contrast)

    def recall(self, ink: Ink, before: Piece) -> Piece | None:
        """What stands now where a glyph stood in the last frame."""
        return self._probe(ink, grown(before.glyph.box, 2, _DRIFT_PX), before, remembered=True)

    def beside(self, ink: Ink, digit: Piece, side: int) -> Piece | None:
        """The digit to the left (-1) or right (1) of another."""
        x, y, width, height = digit.glyph.box
        room = round(1.05 * height)
        left, right = (max(x - room, 0), x) if side < 0 else (x + width, x + width + room)
        area = Box(left, y, right - left, height)
        core = ink.core[window(area)]
        if core.size == 0 or cv2.countNonZero(core) < 1.5 * height or cv2.boundingRect(core)[3] < height - 1:
            return None
        if ink.ink[window(area)].max() < _MIN_CONTRAST_SHARE * digit.contrast:
            return None
        matched = self._probe(ink, grown(area, 0, 2), digit, remembered=False)
        if matched and matched.glyph.chance:
            return matched
        return self._in_cell(ink, area, digit, side) or matched or _unread_beside(ink, area, digit, side)

    def _in_cell(self, ink: Ink, area: Box, like: Piece, side: int) -> Piece | None:
        """For a digit with no sample yet: it is as wide as its neighbour, and starts where the ink does."""
        seen, width = _coverage(ink, area, like.contrast), max(like.glyph.box.w, area.h * 3 // 5)
        inked = np.flatnonzero((seen > _STRONG).any(axis=0))
        start = -1 if not len(inked) else int(inked[0]) if side > 0 else int(inked[-1]) + 1 - width
        if self._probes_left <= 0 or not 0 <= start <= seen.shape[1] - width:
            return None
        self._probes_left -= 1
        cell = seen[:, start : start + width]
        glyph = Glyph.of(area, _among_digits(self._glyphs.whole([cell])[0].chances))
        sure = glyph.shape.isdigit() and glyph.shape != "1" and glyph.chance > _SURE_UNSEEN
        glyph = glyph._replace(box=Box(area.x + start, area.y, *cell.shape[::-1]))
        return Piece(glyph, cell, like.dark, like.contrast, glyph.shape) if sure else None

    def _samples(self, like: Piece, remembered: bool) -> Sequence[tuple[str, Plane]]:
        height = len(like.coverage)
        digits = {shape: mask for size in (-1, 1, 0) for shape, mask in self._digits.get(height + size, {}).items()}
        rivals = list(digits.items()) if like.expected.isdigit() else []
        return [(like.expected, like.coverage), *rivals] if remembered else rivals

    def _probe(self, ink: Ink, area: Box, like: Piece, *, remembered: bool) -> Piece | None:
        seen = _coverage(ink, area, like.contrast)
        if self._probes_left <= 0 or 2 * _total(seen) < _total(like.coverage):
            return None
        self._probes_left -= 1
        matches = []
        for rank, (shape, sample) in enumerate(self._samples(like, remembered)):
            if len(sample) <= len(seen) and sample.shape[1] <= seen.shape[1]:
                _, shared, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(seen, sample, cv2.TM_CCORR))
                own = cv2.norm(sample, cv2.NORM_L2SQR) * (1 - _HEAD_START * (remembered and shape == like.expected))
                matches.append((2 * shared - own, rank, shape, Box(x, y, *sample.shape[::-1]), sample))
        if not matches:
            return None
        *_, shape, box, sample = max(matches)
        glyph = self._named(seen, box, sample, shape, unchanged=remembered and shape == like.expected)
        return glyph and Piece(glyph._replace(box=box).moved(area.x, area.y), sample, like.dark, like.contrast, shape)

    def _named(self, area: Plane, box: Box, sample: Plane, shape: str, *, unchanged: bool) -> Glyph | None:
        """None if no character is there, and an unknown glyph if one is but the evidence is split."""
        seen, whole = area[window(box)], _total(sample)
        missing = _total(cv2.threshold(cv2.subtract(sample, seen), _STRONG, 0, cv2.THRESH_TOZERO)[1]) / whole
        if missing > (_MAX_MISSING if unchanged else _MAX_MISSING_UNSEEN) or whole < _MIN_SHARE * _total(seen):
            return None
        glyph, raw = self._glyphs.whole([_without_intruders(area, box, sample), seen])
        # The network's chances are never quite 0, so that a prior can lift a character that it gave up on.
        chances = (_among_digits(glyph.chances) if shape.isdigit() else glyph.chances) + np.float32(1e-4)
        chances[: MERGED + 1] *= _NOT_TEXT_ODDS if unchanged else _NOT_TEXT_ODDS_UNSEEN
        chances[SHAPE_OF[shape]] *= PRIOR_ODDS if unchanged else 1
        best = Glyph.of(glyph.box, chances / chances.sum())
        # A line may hide the very stroke that has made a 3 an 8, and that stroke then goes out with the line.
        disputed = raw.shape.isdigit() and raw.shape != shape and raw.chance >= _SURE
        if best.shape == shape and best.chance >= _SURE and not disputed:
            return best
        return Glyph.unknown(box, is_text=0.5) if unchanged or best.shape == shape or glyph.is_text > 0.5 else None
