"""Turns a row of glyphs into strings. Size, place and neighbours decide what a shape alone cannot."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from onboard.frame import Box, Text
from onboard.screen.classifier import SHAPE_OF, SHAPES
from onboard.screen.glyphs import VAGUE, Glyph

UNREAD = "?"
NUMERALS = frozenset("0O123456789")
_SURE_DIGIT, _SURE_LETTER, _SURE_ALONE = 0.9, 0.6, 0.9
_TEXT_ALONE = 0.97
_MAYBE_TEXT = 0.1
_MIN_HEIGHT_ALONE = 8
_MAX_PLUS_ALONE = 14  # px; a larger cross is a sight
_STRANGER = 0.04  # how much less likely a letter is among digits, or a digit among letters
_SMALL_TWINS = "COSVWXZ"
_LOWER_CASE = 0.87  # of the height of a capital
_CUT_DIGIT = 0.75
_DESCENDING = "gjpqy,()/"
_SPACE, _SPACE_IN_NUMBER, _APART = 0.33, 0.5, 0.85  # gaps, in heights
_DIGITS = np.array([shape.isdigit() for shape in SHAPES])
_LETTERS = np.array([shape.isalpha() and len(shape) == 1 for shape in SHAPES])
_ALONE = np.where(_DIGITS | _LETTERS, 1, 0.5).astype(np.float32)
_AMONG_DIGITS = _ALONE * np.where(_LETTERS, _STRANGER, 1).astype(np.float32)
_AMONG_LETTERS = _ALONE * np.where(_DIGITS, _STRANGER, 1).astype(np.float32)
_LOOK_ALIKES = (SHAPE_OF["0"], SHAPE_OF["O"]), (SHAPE_OF["1"], SHAPE_OF["I"])
_WEAK = VAGUE | set("?_°li")


class Band(NamedTuple):
    """The top of a row's tall characters, and its baseline."""

    top: int
    base: int

    @property
    def height(self) -> int:
        return self.base - self.top

    def is_filled_by(self, box: Box) -> bool:
        return abs(box.y - self.top) <= 1 and abs(box.y + box.h - self.base) <= 1 and box.w > 0.4 * self.height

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
    if box.w >= 1.6 * box.h and box.w > 2 and (middle < 0.8 or box.w > 0.4 * band.height):
        return "_" if middle > 0.9 else "-" if middle > 0.35 else ""
    if box.w > box.h and box.h <= 2 and box.w >= band.height / 4 and 0.45 < middle < 0.72:
        return "-"  # In small print, blur makes it little wider than high.
    if middle > 0.72:
        below = box.y + box.h - band.base
        is_dot = abs(below) <= 1 + band.height // 20 and (box.w * box.h + 1) * 150 >= band.height**2
        return "," if below > 1 and box.h > box.w and box.y < band.base else "." if is_dot else ""
    return "°" if middle < 0.4 and min(box.w, box.h) >= max(3, band.height / 4) else ""


def _is_small(glyph: Glyph, band: Band) -> bool:
    return glyph.box.h < 0.5 * band.height and not (glyph.shape in "=*:" and glyph.chance > _SURE_LETTER)


def _lean(word: Sequence[Glyph], index: int) -> float:
    """Above 0 where the nearest glyphs that cannot be mistaken are digits, and below 0 where they are letters."""
    plain = [(n, g) for n, g in enumerate(word) if n != index and g.shape.isalnum() and g.shape not in "0OI"]
    lean = sum((1 if g.shape.isdigit() else -1) / (n - index) ** 4 for n, g in plain if g.chance > _SURE_LETTER)
    return lean or float(any(glyph.shape in "0O" for glyph in word))


def _in_context(glyph: Glyph, lean: float) -> Glyph:
    """Many fonts draw 0 and O alike, and some 1 and I. Any other character is less likely among the other sort."""
    chances = glyph.chances * (_AMONG_DIGITS if lean > 0 else _AMONG_LETTERS if lean else _ALONE)
    for digit, letter in _LOOK_ALIKES:
        if lean and (digit == SHAPE_OF["0"] or glyph.chances[digit] > 0.02):
            both = glyph.chances[digit] + glyph.chances[letter]
            chances[digit], chances[letter] = (both, 0) if lean > 0 else (0, both)
    return Glyph.of(glyph.box, chances / chances.sum())


def _is_swollen(word: Sequence[Glyph], index: int) -> bool:
    box = word[index].box
    if box.w < box.h:
        return False
    widths = [glyph.box.w for n, glyph in enumerate(word) if n != index and glyph.shape in "0O2345689"]
    return bool(widths) and box.w >= max(max(widths) + 3, 1.4 * max(widths))


def _is_out_of_line(word: Sequence[Glyph], index: int, band: Band) -> bool:
    """Whether a glyph has neither the baseline nor the height of the digits in its word."""
    box, slack = word[index].box, max(band.height // 8, 1)
    digits = (glyph.box for glyph in word if glyph.shape in NUMERALS and band.is_filled_by(glyph.box))
    differs = (min(abs(box.y + box.h - y - h), abs(box.h - h)) > slack for _, y, _, h in digits)
    return next(differs, False) and all(differs)


def _letter(word: Sequence[Glyph], index: int, band: Band) -> Letter:
    glyph, box = word[index], word[index].box
    if _is_small(glyph, band):
        return Letter(_small_sign(box, band), 1.0, glyph)
    plain = glyph.chance > 0.99 and glyph.shape not in "0OI"
    lean = 0.0 if plain else _lean(word, index)
    _, _, shape, chance, _ = glyph if plain else _in_context(glyph, lean)
    short = box.h < _LOWER_CASE * band.height
    if shape in "0O" and short and box.y + box.h < band.base - band.height / 4:
        shape = "°"
    elif shape == "0" and box.h < _CUT_DIGIT * band.height:
        chance = 0.0  # It may be what a needle has left of a 6, an 8 or a 9.
    elif (shape == ":" and band.is_filled_by(box)) or (shape.isdigit() and _is_swollen(word, index)):
        chance = 0.0  # A digit whose thin strokes have faded, or one that has swallowed a sign.
    elif shape.isdigit() and _is_out_of_line(word, index, band):
        chance = 0.0  # A power, a divider, or the ring of a per cent sign.
    elif short and shape in _SMALL_TWINS:
        shape = shape.lower()
    if chance < (_SURE_DIGIT if shape.isdigit() else _SURE_LETTER) or shape == "." or glyph.is_text < _MAYBE_TEXT:
        return Letter(UNREAD, 0.0, glyph)
    return Letter(shape, chance, glyph)


def _can_end(letters: Sequence[Letter], side: int, band: Band) -> bool:
    """Whether the first (0) or last (-1) letter is one. A tick of a scale must not pass for a minus sign."""
    character, _, glyph = letters[side]
    if character == UNREAD:
        if band.is_filled_by(glyph.box) and any(letter.character.isdigit() for letter in letters):
            return True  # Without it, the rest would pass for the whole number.
        return glyph.is_text >= _MAYBE_TEXT and abs(glyph.box.h - band.height) <= 0.3 * band.height and glyph.box.w > 2
    if character == "I" and len(letters) > 1 and letters[1 if side == 0 else -2].character.isdigit():
        return False
    if character == "+" and len(letters) == 1:
        return glyph.box.h <= _MAX_PLUS_ALONE
    if character == "-":
        return side == 0 and glyph.box.w < 0.75 * band.height
    if character == "." and len(letters) > 1:
        return letters[1].character.isdigit() if side == 0 else letters[-2].character.isalpha()
    return character.isalnum() or character in ("+(.#%°" if side == 0 else "):%°./")


def _word(glyphs: Sequence[Glyph], band: Band) -> list[Letter]:
    letters = [letter for index in range(len(glyphs)) if (letter := _letter(glyphs, index, band)).character]
    if [letter.character for letter in letters[:2]] == ["-", "-"]:  # a tick that something has broken up
        letters = list(itertools.dropwhile(lambda letter: letter.character == "-", letters))
    for side in (0, -1):
        while letters and not _can_end(letters, side, band):
            del letters[side]
    lower = any(letter.character.islower() for letter in letters)
    return [
        letter._replace(character="l") if lower and index and letter.character == "I" else letter
        for index, letter in enumerate(letters)
    ]


def _gap(first: Box, second: Box, band: Band) -> float:
    """A narrow character leaves more room beside it, which is no space."""
    slack = sum(max(0.0, 0.6 * band.height - box.w) for box in (first, second)) / 4
    return (second.x - first.x - first.w - slack) / band.height


def _spaces(glyphs: Sequence[Glyph], band: Band) -> list[bool]:
    """Whether a space follows each glyph but the last."""
    gaps = [_gap(first.box, second.box, band) for first, second in itertools.pairwise(glyphs)]
    signs = [glyph.shape == ":" or _is_small(glyph, band) for glyph in glyphs]
    digits = [glyph.shape in NUMERALS and not sign for glyph, sign in zip(glyphs, signs, strict=True)]
    # Characters may all stand far apart, as in the cells of an on-screen display.
    plain = [gap for index, gap in enumerate(gaps) if not (signs[index] or signs[index + 1])]
    wide = 1.7 * statistics.median_low(plain) if len(plain) > 1 or (plain and sum(digits) > 1) else 0
    numeric = [digit or glyph.shape in ".,-" for glyph, digit in zip(glyphs, digits, strict=True)]
    usual = [_SPACE_IN_NUMBER if first and second else _SPACE for first, second in itertools.pairwise(numeric)]
    spaces = [gap > max(min(wide, _APART), space) for gap, space in zip(gaps, usual, strict=True)]
    # In a font of fixed width there is much room on both sides of the point or colon in a number.
    for index in range(1, len(gaps)):
        if signs[index] and digits[index - 1] and digits[index + 1]:
            sign = ":" if glyphs[index].shape == ":" else _small_sign(glyphs[index].box, band)
            if sign == "." or (sign == ":" and abs(gaps[index - 1] - gaps[index]) < _SPACE_IN_NUMBER):
                spaces[index - 1] = spaces[index] = False
    return spaces


def _words(glyphs: Sequence[Glyph], band: Band) -> list[list[Letter]]:
    starts = [0, *(index + 1 for index, space in enumerate(_spaces(glyphs, band)) if space), len(glyphs)]
    return [_word(glyphs[start:end], band) for start, end in itertools.pairwise(starts)]


def _is_evident(word: Sequence[Letter], alone: bool) -> bool:
    """Bars and specks make no word, and one character with nothing beside it must be clear."""
    clear = [letter for letter in word if letter.character not in _WEAK]
    if alone and len(clear) == 1:
        _, chance, ((_, _, width, height), *_, is_text) = clear[0]
        return chance >= _SURE_ALONE and is_text >= _TEXT_ALONE and _MIN_HEIGHT_ALONE <= height <= 4.5 * width
    return bool(clear)


def _continues(last: Letter, first: Letter, band: Band) -> bool:
    """Whether two words are one string. Two numbers are not, and nor are a caption's colon and what follows it."""
    worded = last.character.isalpha() or (first.character.isalpha() and last.character != ":")
    return worded and _gap(last.glyph.box, first.glyph.box, band) < _APART


def spell(glyphs: Sequence[Glyph], band: Band) -> list[tuple[Text, list[Letter]]]:
    """The strings in a row of glyphs that runs from left to right."""
    words = [word for word in _words(glyphs, band) if word]
    phrases: list[list[list[Letter]]] = []
    for word in (word for word in words if _is_evident(word, alone=len(words) == 1)):
        if phrases and _continues(phrases[-1][-1][-1], word[0], band):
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
