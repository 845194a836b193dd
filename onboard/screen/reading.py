"""Reads a screen: from its marks to its strings."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from onboard.frame import Box, Text
from onboard.screen.classifier import Classifier
from onboard.screen.glyphs import MIN_HEIGHT, SURE, VAGUE, Glyph, GlyphReader
from onboard.screen.marks import Found, Mark, window
from onboard.screen.probing import Prober
from onboard.screen.rows import MAX_GAP, Grid, Piece, chained, dotted_glyph, grown, overlap, stacked
from onboard.screen.spelling import NUMERALS, UNREAD, Band, spell, union

_MAX_CROPS = 1500  # a frame; what is left over is read in the next ones
_BATCH = 64
_MAX_HEIGHT = 128
_MAX_RUN = 2  # heights; the width of a few digits that have run together and could not be parted
_GAP_CONTRAST_SHARE = 0.66
_OVERLAY_CONTRAST = 150  # luma levels; text laid over video has more than the scene does


class Reading(NamedTuple):
    """`letters` has each piece of the `texts` with the character that it belongs to, or "" if it is behind one."""

    texts: list[Text]
    letters: dict[Piece, str]


class _Row(NamedTuple):
    """A row's reading, which holds for as long as the `core` of the ink within `reach` stays the same."""

    reading: Reading
    reach: tuple[slice, slice]
    core: bytes

    @property
    def characters(self) -> int:
        return sum(len(text.text) - text.text.count(UNREAD) for text in self.reading.texts)

    def holds(self, found: Found, dark: bool) -> bool:
        return found.inks[dark].core[self.reach].tobytes() == self.core


def _is_seed(glyph: Glyph) -> bool:
    """Whether a glyph can hold a row together. Signs and specks join a row later, by their place."""
    tall_bar = glyph.shape in "I/()" and glyph.box.h > 1.5 * glyph.box.w
    return glyph.is_text >= SURE and glyph.box.h >= MIN_HEIGHT and (tall_bar or glyph.shape not in VAGUE)


def _is_gap(piece: Piece, usual_contrast: int) -> bool:
    """Between two outlines the ground looks like a bar or a dot, but faint. So does a true one, if it is thin."""
    thick = min(piece.glyph.box[2:]) > 2
    return thick and piece.glyph.shape in VAGUE and piece.contrast < _GAP_CONTRAST_SHARE * usual_contrast


def _could_be_chance(text: str) -> bool:
    """Roads and twigs often make a character or two, but seldom a number or a word."""
    return sum(map(str.isalnum, text)) < 3 and sum(character in "023456789" for character in text) < 2


def _may_be_text(mark: Mark) -> bool:
    _, _, width, height = mark.core
    return MIN_HEIGHT <= height <= _MAX_HEIGHT and width <= 12 * height and not mark.tick


def _pieces(mark: Mark) -> list[Piece]:
    if not mark.form.glyphs:
        return [Piece(Glyph.unknown(mark.core), mark.coverage, mark.dark, mark.contrast, "", mark)]
    x, y, coverage = mark.box.x, mark.box.y, mark.form.coverage
    return [
        Piece(glyph.moved(x, y), coverage[window(glyph.box)], mark.dark, mark.contrast, glyph.shape, mark)
        for glyph in mark.form.glyphs
    ]


def _succeeds(piece: Piece, before: Piece) -> bool:
    """Whether a piece is a clear glyph in the place of another, and not that one with something on it."""
    glyph, box = piece.glyph, before.glyph.box
    shared = piece.dark == before.dark and overlap(glyph.box, box)
    if not shared or glyph.is_text < SURE or glyph.shape in VAGUE:
        return False
    grew = glyph.box.h > box.h + 1 + box.h // 16 or glyph.box.w > max(box.w + 2, 0.85 * box.h)
    swallowed = grew and shared > 0.8 * box.w * box.h
    return not swallowed and 4 * shared > min(glyph.box.w, box.w) * box.h


def _explains(piece: Piece, probed: Piece) -> bool:
    """Whether a mark that was found anyway says more than a probe of its place."""
    unread = not probed.expected and piece.dark == probed.dark and piece.glyph.is_text > 0.5
    return unread or _succeeds(piece, probed)


def _combined(rows: dict[tuple[Piece, ...], _Row]) -> Reading:
    """A row has no say if it is part of a longer one, as the ring of a % is, or the outline or the holes of one."""
    whole = Reading([], {})
    boxes: tuple[list[Box], list[Box]] = [], []
    for seeds, (reading, _, _) in sorted(rows.items(), key=lambda row: (-row[1].characters, row[0][0].dark)):
        if reading.texts and not all(seed in whole.letters for seed in seeds):
            dark, box = seeds[0].dark, reading.texts[0].box
            rivals = (other for other in boxes[not dark] if abs(other.y - box.y) < other.h)
            if not any(2 * overlap(box, other) > min(box.w * box.h, other.w * other.h) for other in rivals):
                whole.texts.extend(reading.texts)
                whole.letters.update(reading.letters)
                boxes[dark].extend(text.box for text in reading.texts)
    return whole


class ScreenReader:
    """Only forms that are new are classified, and only rows near a change are spelt again."""

    def __init__(self, classifier: Classifier, *, temporal_prior: bool = True) -> None:
        self._temporal_prior = temporal_prior
        self._glyphs = GlyphReader(classifier)
        self._prober = Prober(self._glyphs)
        self._unread: dict[Mark, None] = {}
        self._pieces: dict[Mark, list[Piece]] = {}
        self._seeds: dict[Piece, None] = {}
        self._grid = Grid()
        self._rows: dict[tuple[Piece, ...], _Row] = {}
        self._stacks: dict[tuple[object, ...], Glyph] = {}
        self._last = Reading([], {})

    def read(self, found: Found) -> Reading:
        if self._prober.start_frame(found.frame) or self._unread:
            self._rows.clear()
        self._take_in(found)
        chains = chained(self._seeds_with(self._recalled(found) if self._temporal_prior else ()), self._grid)
        bound = {seed for chain in chains if len(chain) > 1 for seed in chain}
        rows = {}
        for seeds in map(tuple, chains):
            row = self._rows.get(seeds)
            if row and row.holds(found, seeds[0].dark):
                rows[seeds] = row
            elif any(seed.glyph.shape not in VAGUE for seed in seeds):
                rows[seeds] = self._row(found, seeds, bound)
        self._rows, self._last = rows, _combined(rows)
        return self._last

    def _seeds_with(self, recalled: Sequence[Piece]) -> Iterable[Piece]:
        """A glyph that was made out under something stands in for the marks there. One that was not gives way."""
        seeds = dict(self._seeds)
        for piece in recalled:
            under = self._under(piece)
            if piece.glyph.chance or seeds.keys().isdisjoint(under):
                for other in under:
                    seeds.pop(other, None)
                seeds[piece] = None
        return seeds

    def _take_in(self, found: Found) -> None:
        for mark in found.gone:
            self._unread.pop(mark, None)
            for piece in self._pieces.pop(mark, ()):
                self._seeds.pop(piece, None)
                self._grid.remove(piece)
        waiting = [*self._unread, *found.came]
        self._classify(waiting)
        self._unread = {mark: None for mark in waiting if mark.form.glyphs is None}
        for mark in waiting:
            if mark.form.glyphs is not None:
                self._pieces[mark] = _pieces(mark)
                for piece in self._pieces[mark]:
                    self._grid.add(piece)
                    if _is_seed(piece.glyph):
                        self._seeds[piece] = None

    def _classify(self, marks: Sequence[Mark]) -> None:
        unknown = {mark.form: mark for mark in marks if mark.form.glyphs is None}
        for form, mark in unknown.items():
            if not _may_be_text(mark):
                form.glyphs = []
        forms, limit = [form for form in unknown if form.glyphs is None], self._glyphs.spent + _MAX_CROPS
        for start in range(0, len(forms), _BATCH):
            if self._glyphs.spent < limit:
                batch = forms[start : start + _BATCH]
                for form, glyphs in zip(batch, self._glyphs.read([form.coverage for form in batch]), strict=True):
                    form.glyphs = glyphs

    def _under(self, piece: Piece) -> list[Piece]:
        box = piece.glyph.box
        near = self._grid.near(grown(box, box.w, box.h // 2))
        return [other for other in near if 3 * overlap(box, other.glyph.box) > other.glyph.box.w * other.glyph.box.h]

    def _recalled(self, found: Found) -> list[Piece]:
        """The last frame's characters that have no clean successor, as far as they can still be made out."""
        recalled: list[Piece] = []
        for piece, letter in self._last.letters.items():
            if piece.mark in self._pieces or not piece.expected.isalnum() or letter in ".:%°ij":
                continue
            if piece.mark and letter == UNREAD:
                continue  # The prior would turn a guess, such as a pointer that is somewhat like a 4, into a certainty.
            box = piece.glyph.box
            if piece.mark is None and not found.changed[window(grown(box, 1, 1))].any():
                recalled.append(piece)
            elif not any(_succeeds(other, piece) for other in self._grid.near(grown(box, box.w, box.h))):
                now = self._prober.recall(found.inks[piece.dark], piece)
                if now and not any(2 * overlap(now.glyph.box, other.glyph.box) > box.w * box.h for other in recalled):
                    recalled.append(now)
        return recalled

    def _row(self, found: Found, seeds: Sequence[Piece], bound: set[Piece]) -> _Row:
        pieces = self._extended(found, seeds)
        band, like = Band.of([seed.glyph for seed in seeds]), seeds[0]
        reach = grown(union(piece.glyph.box for piece in pieces), round(MAX_GAP * band.height), band.height // 3 + 1)
        probed = [piece.glyph.box for piece in pieces if piece.mark is None]
        for other in self._grid.near(grown(reach, band.height, 0)):
            if other.dark != like.dark or other in bound or 2 * other.contrast <= like.contrast or other in seeds:
                continue
            x, y, width, height = box = other.glyph.box
            inside = y >= band.top - 0.3 * band.height and y + height <= band.base + 0.35 * band.height
            narrow = width < (_MAX_RUN if other.glyph.may_be_merged and band.is_filled_by(box) else 1.3) * band.height
            near = inside and x + width >= reach.x and x <= reach.x + reach.w and narrow
            minor = other not in self._seeds or height < 0.72 * band.height or other.glyph.shape in VAGUE
            if near and minor and not any(overlap(box, taken) for taken in probed):
                pieces.append(other)
        usual = statistics.median_high(seed.contrast for seed in seeds)
        reading = self._spelt(found, [piece for piece in pieces if not _is_gap(piece, usual)], band)
        for piece in [piece for piece in reading.letters if piece.mark is None]:
            reading.letters.update(dict.fromkeys(self._under(piece), ""))
        return _Row(reading, window(reach), found.inks[like.dark].core[window(reach)].tobytes())

    def _extended(self, found: Found, seeds: Sequence[Piece]) -> list[Piece]:
        """With the digits that a frame or a line has swallowed at either end of a number."""
        pieces = list(seeds)
        for side, end in ((-1, seeds[0]), (1, seeds[-1])):
            while end.glyph.shape.isdigit() and end.glyph.chance > SURE:
                more = self._prober.beside(found.inks[end.dark], end, side)
                if more is None or any(_explains(other, more) for other in self._under(more)):
                    break
                pieces.append(end := more)
        return pieces

    def _spelt(self, found: Found, pieces: Sequence[Piece], band: Band) -> Reading:
        stacks = stacked(pieces)
        glyphs = [stack[0].glyph if len(stack) == 1 else self._as_one(stack) for stack in stacks]
        stack_at = {glyph.box: stack for glyph, stack in zip(glyphs, stacks, strict=True)}
        reading = Reading([], {})
        for text, letters in spell(glyphs, band):
            contrast = min(stack_at[letter.glyph.box][0].contrast for letter in letters)
            if found.filmed and contrast < _OVERLAY_CONTRAST and _could_be_chance(text.text):
                continue
            reading.texts.append(text)
            for letter in letters:
                stack = stack_at[letter.glyph.box]
                reading.letters.update(dict.fromkeys(stack, letter.character))
                if letter.character.isdigit() and stack[0].mark and len(letters) > 1:
                    self._prober.learn(found, stack[0], letter)
        return reading

    def _as_one(self, stack: Sequence[Piece]) -> Glyph:
        """The glyph that the pieces make together. If they make none, the largest counts alone."""
        largest = max(stack, key=lambda piece: piece.glyph.box.w * piece.glyph.box.h).glyph
        if dotted := dotted_glyph(stack):
            return dotted
        marks = [piece.mark for piece in stack if piece.mark and len(self._pieces[piece.mark]) == 1]
        if len(marks) < len(stack):
            return largest
        box = union(mark.box for mark in marks)
        places = [mark.box._replace(x=mark.box.x - box.x, y=mark.box.y - box.y) for mark in marks]
        key = *(mark.form for mark in marks), *places
        if key not in self._stacks:
            mask = np.zeros((box.h, box.w), np.uint8)
            for mark, place in zip(marks, places, strict=True):
                np.maximum(mask[window(place)], mark.coverage, out=mask[window(place)])
            if len(self._stacks) > _MAX_CROPS:
                self._stacks.clear()
            (self._stacks[key],) = self._glyphs.whole([mask])
        glyph = self._stacks[key].moved(box.x, box.y)
        # The edge of the next digit on a drum must not turn a 0 into a 9.
        if largest.shape in NUMERALS and largest.is_text >= SURE and glyph.shape != "%" and box.h > largest.box.h + 3:
            return largest
        return glyph if glyph.is_text >= SURE or largest.is_text < SURE else largest
