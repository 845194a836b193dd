"""Reads a screen: from its marks to its strings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from onboard.frame import Box, Plane, Text
from onboard.screen.classifier import SHAPE_OF, SHAPES, Classifier
from onboard.screen.glyphs import MIN_HEIGHT, SURE, VAGUE, Glyph, GlyphReader
from onboard.screen.marks import Mark, window
from onboard.screen.rows import MAX_GAP, Piece, chained
from onboard.screen.spelling import UNREAD, Band, spell, union

_MAX_CROPS = 1500  # a frame; what is left over is read in the next ones
_BATCH = 64
_MAX_HEIGHT = 128
_SURE_ALONE = 0.95
_UNKNOWN = np.eye(len(SHAPES), dtype=np.float32)[0]


class Row(NamedTuple):
    """`marks` has each mark that is part of the `texts`, with what it reads as."""

    texts: list[Text]
    marks: dict[Mark, str]


def _is_seed(glyph: Glyph) -> bool:
    """Whether a glyph can hold a row together. Signs and specks join a row later, by their place."""
    tall_bar = glyph.shape in "I/()" and glyph.box.h > 1.5 * glyph.box.w
    return glyph.is_text >= SURE and glyph.box.h >= MIN_HEIGHT and (tall_bar or glyph.shape not in VAGUE)


def _may_be_text(mark: Mark) -> bool:
    return MIN_HEIGHT <= mark.core.h <= _MAX_HEIGHT and mark.core.w <= 12 * mark.core.h


def _joined(marks: Sequence[Mark]) -> tuple[Plane, Box]:
    box = union(mark.box for mark in marks)
    mask = np.zeros((box.h, box.w), np.uint8)
    for mark in marks:
        place = mask[window(mark.box._replace(x=mark.box.x - box.x, y=mark.box.y - box.y))]
        np.maximum(place, mark.coverage, out=place)
    return mask, box


def _stacks(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Groups the pieces that stand above or inside each other, as those of i, : and % do."""
    stacks: list[list[Piece]] = []
    left = right = 0
    for piece in sorted(pieces, key=lambda piece: piece.glyph.box):
        x, _, width, _ = piece.glyph.box
        shared = min(right, x + width) - x
        if stacks and shared > 0.45 * min(width, right - left) and piece.mark is not stacks[-1][-1].mark:
            stacks[-1].append(piece)
            right = max(right, x + width)
        else:
            stacks.append([piece])
            left, right = x, x + width
    return stacks


class ScreenReader:
    """Only marks that are new are classified, and only rows that hold one are spelt again."""

    def __init__(self, classifier: Classifier) -> None:
        self._glyphs = GlyphReader(classifier)
        self._pieces: dict[Mark, list[Piece]] = {}
        self._rows: dict[tuple[Piece, ...], Row] = {}
        self._stacked: dict[tuple[object, ...], Glyph] = {}

    def read(self, marks: Sequence[Mark]) -> Row:
        self._classify([mark for mark in marks if mark.form.glyphs is None])
        self._pieces = {
            mark: self._pieces.get(mark) or self._placed(mark) for mark in marks if mark.form.glyphs is not None
        }
        pieces = [piece for placed in self._pieces.values() for piece in placed]
        seeds = [piece for piece in pieces if _is_seed(piece.glyph)]
        rows = [row for row in chained(seeds) if any(piece.glyph.shape not in VAGUE for piece in row)]
        chosen = {piece for row in rows for piece in row}
        others = [piece for piece in pieces if piece not in chosen]
        boxes = np.array([piece.glyph.box for piece in others], np.int32).reshape(-1, 4).T
        spelt = {}
        for row in rows:
            band = Band.of([piece.glyph for piece in row])
            first, last = row[0].glyph.box, row[-1].glyph.box
            reach, height = MAX_GAP * band.height, band.height
            near = (boxes[1] >= band.top - 0.3 * height) & (boxes[1] + boxes[3] <= band.base + 0.35 * height)
            near &= (boxes[0] + boxes[2] >= first.x - reach) & (boxes[0] <= last.x + last.w + reach)
            extras = [others[index] for index in np.flatnonzero(near)]
            key = (*row, *(piece for piece in extras if self._belongs(piece, row, band)))
            spelt[key] = self._rows.get(key) or self._spelt(key, band)
        self._rows = spelt
        texts = [text for row in spelt.values() for text in row.texts]
        return Row(texts, {mark: letters for row in spelt.values() for mark, letters in row.marks.items()})

    def _classify(self, marks: Sequence[Mark]) -> None:
        forms = list({mark.form: None for mark in marks if _may_be_text(mark)})
        for mark in marks:
            if not _may_be_text(mark):
                mark.form.glyphs = []
        limit = self._glyphs.spent + _MAX_CROPS
        for start in range(0, len(forms), _BATCH):
            if self._glyphs.spent < limit:
                batch = forms[start : start + _BATCH]
                for form, glyphs in zip(batch, self._glyphs.read([form.coverage for form in batch]), strict=True):
                    form.glyphs = glyphs

    def _placed(self, mark: Mark) -> list[Piece]:
        glyphs = [glyph.moved(mark.box.x, mark.box.y) for glyph in mark.form.glyphs or ()]
        return [Piece(glyph, mark) for glyph in glyphs or [Glyph(mark.core, _UNKNOWN, ".", 0.0)]]

    def _belongs(self, piece: Piece, row: Sequence[Piece], band: Band) -> bool:
        mark, like = piece.mark, row[0].mark
        return mark.dark == like.dark and 2 * mark.contrast > like.contrast and piece.glyph.box.w < 1.1 * band.height

    def _spelt(self, pieces: Sequence[Piece], band: Band) -> Row:
        stacks = _stacks(pieces)
        glyphs = [stack[0].glyph if len(stack) == 1 else self._stack(stack) for stack in stacks]
        stack_at = {glyph.box: stack for glyph, stack in zip(glyphs, stacks, strict=True)}
        row = Row([], {})
        for text, letters in spell(glyphs, band):
            sure = [letter for letter in letters if letter.character.isalnum()]
            if len(sure) == 1 and (sure[0].chance < _SURE_ALONE or text.box.h < 8):
                continue
            row.texts.append(text)
            for letter in letters:
                for piece in stack_at[letter.glyph.box]:
                    row.marks[piece.mark] = row.marks.get(piece.mark, "") + letter.character
        return row

    def _stack(self, stack: Sequence[Piece]) -> Glyph:
        marks = [piece.mark for piece in stack]
        largest = max(stack, key=lambda piece: piece.glyph.box.w * piece.glyph.box.h).glyph
        if any(len(self._pieces[mark]) > 1 for mark in marks):
            return largest
        mask, box = _joined(marks)
        key = tuple((mark.form, mark.box.x - box.x, mark.box.y - box.y) for mark in marks)
        if key not in self._stacked:
            if len(self._stacked) > _MAX_CROPS:
                self._stacked.clear()
            (self._stacked[key],) = self._glyphs.whole([mask])
        glyph = self._stacked[key].moved(box.x, box.y)
        return glyph if glyph.is_text >= SURE or largest.is_text < SURE else largest
