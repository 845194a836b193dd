"""Turns a row of glyphs into strings. Size, place and neighbours decide what a shape alone cannot."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from onboard.frame import Box, Text
from onboard.screen.classifier import SHAPE_OF, SHAPES
from onboard.screen.glyphs import VAGUE, Glyph

UNREAD = "?"
_SURE_DIGIT, _SURE_LETTER = 0.9, 0.6
_STRANGER = 0.04  # how much less likely a letter is among digits, or a digit among letters
_SMALL_TWINS = "COSVWXZ"
_LOWER_CASE = 0.87  # of the height of a capital
_DESCENDING = "gjpqy,()/"
_SPACE, _APART = 0.42, 0.85  # gaps, in heights
_DIGITS = np.array([shape.isdigit() for shape in SHAPES])
_LETTERS = np.array([shape.isalpha() and len(shape) == 1 for shape in SHAPES])
_LOOK_ALIKES = [(SHAPE_OF["0"], SHAPE_OF["O"])]


class Band(NamedTuple):
    """The top of a row's tall characters, and its baseline."""

    top: int
    base: int

    @property
    def height(self) -> int:
        return self.base - self.top

    @classmethod
    def of(cls, glyphs: Sequence[Glyph]) -> Band:
        standing = [glyph.box for glyph in glyphs if glyph.shape not in _DESCENDING] or [g.box for g in glyphs]
        base = statistics.median_low(box.y + box.h for box in standing)
        return cls(min(min(glyph.box.y for glyph in glyphs), base - 1), base)


class Letter(NamedTuple):
    character: str
    chance: float
    glyph: Glyph


def union(boxes: Iterable[Box]) -> Box:
    lefts, tops, rights, bottoms = zip(*((x, y, x + w, y + h) for x, y, w, h in boxes), strict=True)
    left, top = min(lefts), min(tops)
    return Box(left, top, max(rights) - left, max(bottoms) - top)


def _small_sign(box: Box, band: Band) -> str:
    """What a mark of under half a row's height is, by its place."""
    middle = (box.y + box.h / 2 - band.top) / band.height
    if box.w >= 1.6 * box.h and box.w > 2:
        return "_" if middle > 0.9 else "-" if middle > 0.35 else ""
    if middle > 0.72:
        return "," if box.y + box.h > band.base + 1 and box.h > box.w else "."
    return "°" if middle < 0.4 and min(box.w, box.h) >= max(3, band.height / 4) else ""


def _is_small(glyph: Glyph, band: Band) -> bool:
    return glyph.box.h < 0.5 * band.height and not (glyph.shape in "=*" and glyph.chance > _SURE_LETTER)


def _lean(word: Sequence[Glyph], index: int) -> float:
    """Above 0 where the nearest glyphs that cannot be mistaken are digits, and below 0 where they are letters."""
    plain = [(n, g) for n, g in enumerate(word) if n != index and g.shape.isalnum() and g.shape not in "0OI"]
    return sum((1 if g.shape.isdigit() else -1) / abs(n - index) ** 2 for n, g in plain if g.chance > _SURE_LETTER)


def _letter(word: Sequence[Glyph], index: int, band: Band) -> Letter:
    glyph = word[index]
    if _is_small(glyph, band):
        return Letter(_small_sign(glyph.box, band), 1.0, glyph)
    shape, chance = glyph.shape, glyph.chance
    if chance < 0.99 or shape in "0O":
        lean = _lean(word, index)
        chances = glyph.chances * np.where(_LETTERS if lean > 0 else _DIGITS, _STRANGER if lean else 1, 1)
        ring = chances[SHAPE_OF["0"]] + chances[SHAPE_OF["O"]]
        chances[SHAPE_OF["0"]], chances[SHAPE_OF["O"]] = (ring, 0) if lean >= 0 else (0, ring)
        chances[:2] *= 0.3  # In a row of text, it is more likely text than it would be alone.
        best = Glyph.of(glyph.box, chances / chances.sum())
        shape, chance = best.shape, best.chance
    if chance < (_SURE_DIGIT if shape.isdigit() else _SURE_LETTER):
        return Letter(UNREAD, 0.0, glyph)
    short = glyph.box.h < _LOWER_CASE * band.height
    if shape in "0O" and short and glyph.box.y + glyph.box.h < band.base - band.height / 4:
        shape = "°"
    elif short and shape in _SMALL_TWINS + "0":
        shape = shape.replace("0", "o").lower()
    elif shape == "." or (shape == "I" and glyph.box.w > glyph.box.h):
        shape = "I" if 2 * glyph.box.w < glyph.box.h else UNREAD
    return Letter(shape, chance, glyph)


def _word(glyphs: Sequence[Glyph], band: Band) -> list[Letter]:
    letters = [letter for index in range(len(glyphs)) if (letter := _letter(glyphs, index, band)).character]
    lower = any(letter.character.islower() for letter in letters)
    return [
        letter._replace(character="l") if lower and index and letter.character == "I" else letter
        for index, letter in enumerate(letters)
    ]


def _gap(first: Box, second: Box, band: Band) -> float:
    """A narrow character leaves more room beside it, which is no space."""
    slack = sum(max(0.0, 0.6 * band.height - box.w) for box in (first, second)) / 4
    return (second.x - first.x - first.w - slack) / band.height


def _words(glyphs: Sequence[Glyph], band: Band) -> list[list[Letter]]:
    gaps = [_gap(first.box, second.box, band) for first, second in zip(glyphs, glyphs[1:], strict=False)]
    # Letters may all stand far apart, as in the cells of an on-screen display.
    space = max(_SPACE, 1.7 * statistics.median_low(gaps)) if len(gaps) > 1 else _SPACE
    starts = [0, *(index + 1 for index, gap in enumerate(gaps) if gap > space), len(glyphs)]
    return [word for a, b in zip(starts, starts[1:], strict=False) if (word := _word(glyphs[a:b], band))]


def _is_evident(word: Sequence[Letter]) -> bool:
    return any(letter.character.upper() not in VAGUE and letter.character not in "?_°l" for letter in word)


def spell(glyphs: Sequence[Glyph], band: Band) -> list[tuple[Text, list[Letter]]]:
    """The strings in a row of glyphs that runs from left to right. Two numbers side by side are two strings."""
    phrases: list[list[list[Letter]]] = []
    for word in filter(_is_evident, _words(glyphs, band)):
        last = phrases[-1][-1][-1] if phrases else None
        near = last is not None and _gap(last.glyph.box, word[0].glyph.box, band) < _APART
        if last is not None and near and (last.character.isalpha() or word[0].character.isalpha()):
            phrases[-1].append(word)
        else:
            phrases.append([word])
    spelt = []
    for phrase in phrases:
        letters = [letter for word in phrase for letter in word]
        text = " ".join("".join(letter.character for letter in word) for word in phrase)
        box = union(letter.glyph.box for letter in letters)
        spelt.append((Text(text, box, min(letter.chance for letter in letters)), letters))
    return spelt
