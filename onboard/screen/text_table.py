"""How the strings of a screen are coded in a table."""

from __future__ import annotations

import bisect
import string
from collections.abc import Iterable
from typing import NamedTuple

from onboard.errors import StreamError
from onboard.frame import MAX_SIDE, Box, Text
from onboard.screen.entropy import Coder, Kind
from onboard.screen.table import MAX_ITEMS, Item, Table

ALPHABET = string.digits + " .?:-" + string.ascii_uppercase + string.ascii_lowercase + ",+/%()=<>*#°_"
MAX_LENGTH = 255
CONFIDENCES = (0.0, 0.6, 0.9)  # A string's confidence is rounded down to one of these.
_NARROW = frozenset(" .,:-/()Iijltfr")
_DIGITS = 10
_OTHER = _DIGITS  # the step that says that a character is spelt out


class Caption(NamedTuple):
    text: str
    width: int
    height: int
    confidence: int


def _sort(character: str) -> int:
    return 0 if character.isdigit() else 1 if character.isupper() else 2 if character.islower() else 3


def _units(text: str) -> int:
    """A string's width in a usual font, in quarters of a digit's."""
    return sum(2 if character in _NARROW else 4 for character in text)


class TextSyntax:
    kind: int = Kind.TEXT_TABLE
    limit = MAX_ITEMS
    blank = Caption("0", 1, 1, 0)

    def width(self, content: Caption) -> int:
        return content.width

    def context(self, content: Caption) -> int:
        return content.height * 16 + min(len(content.text), 15)

    def code(self, coder: Coder, content: Caption, before: Caption | None, beside: Caption, slot: int) -> Caption:
        like, replaces = before or beside, before is not None
        known = len(like.text) * 2 + replaces
        length = 1 + coder.number(Kind.LENGTH, len(content.text) - 1, MAX_LENGTH - 1, known, replaces, slot)
        wanted = content.text.ljust(length)
        if before and len(before.text) == length:
            text = _code_steps(coder, wanted, before.text, slot)
        else:
            text = ""
            for index in range(length):
                text += _code_character(coder, wanted[index], text, like.text[index : index + 1], length)
        alike = 2 * replaces + (length == len(like.text))
        height = like.height + coder.signed(
            Kind.TEXT_HEIGHT, content.height - like.height, MAX_SIDE, alike, like.height
        )
        same_font = abs(height - like.height) < 2
        guess = like.width * _units(text) // _units(like.text) if same_font else _units(text) * height * 3 // 16
        width = guess + coder.signed(
            Kind.TEXT_WIDTH, content.width - guess, 1 << 22, 2 * alike + same_font, length, slot
        )
        doubt = ("?" in text) * 8 + like.confidence * 2 + replaces
        confidence = coder.number(Kind.CONFIDENCE, content.confidence, len(CONFIDENCES) - 1, doubt, "?" in text)
        if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
            raise StreamError("a string has no size")
        return Caption(text, width, height, confidence)


def _code_character(coder: Coder, character: str, so_far: str, above: str, length: int) -> str:
    last, older = (ord(c) for c in reversed(so_far[-2:].rjust(2, "^")))
    contexts = _sort(chr(last)) + 4 * (not so_far), last * 256 + older + 65536 * length, ord(above or "^") * 256 + last
    return ALPHABET[coder.number(Kind.CHARACTER, ALPHABET.index(character), len(ALPHABET) - 1, *contexts)]


def _code_steps(coder: Coder, wanted: str, before: str, slot: int) -> str:
    """From the right, each digit as its step round a drum. A digit that passed zero makes a carry likely."""
    text, carry = "", 0
    for place, (new, old) in enumerate(zip(reversed(wanted), reversed(before), strict=False)):
        step = 0 if new == old else (int(new) - int(old)) % _DIGITS if (new + old).isdigit() else _OTHER
        sort = carry * 4 + _sort(old)
        step = coder.number(Kind.STEP, step, _OTHER, sort, slot * 16 + place, slot * 64 + sort)
        if step and (step == _OTHER or not old.isdigit()):
            text, carry = _code_character(coder, new, "", old, 0) + text, 4
        elif old.isdigit():
            passed = int(old) + (step if step <= _DIGITS // 2 else step - _DIGITS)
            text, carry = str(passed % _DIGITS) + text, 1 if 0 <= passed < _DIGITS else 2 + (passed < 0)
        else:
            text = old + text
    return text


def items_of(texts: Iterable[Text], known: Table[Caption]) -> set[Item[Caption]]:
    """A string keeps its known place and size while they are within a pixel, since a box that jitters costs bits."""
    places = {(x + dx, y): (x, y, caption) for x, y, caption in known.items for dx in (-1, 0, 1)}
    sizes = {caption.text: caption for _, _, caption in known.items}
    items: set[Item[Caption]] = set()
    for text in list(texts)[:MAX_ITEMS]:
        x, top, width, height = text.box
        y, confidence = top + height, bisect.bisect_right(CONFIDENCES, text.confidence) - 1
        old = places.get((x, y))
        like = old[2] if old else sizes.get(text.text)
        if like and abs(like.width - width) <= 2 and abs(like.height - height) <= 1:
            x, width, height = old[0] if old else x, like.width, like.height
        items.add((x, y, Caption(text.text[:MAX_LENGTH], width, height, confidence)))
    return items


def text_of(item: Item[Caption]) -> Text:
    x, y, caption = item
    box = Box(x, max(y - caption.height, 0), caption.width, caption.height)
    return Text(caption.text, box, CONFIDENCES[caption.confidence])
