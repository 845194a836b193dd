"""Small displays that are hard in one way each, for the tests and the benchmark of screen mode."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher

from onboard.frame import Picture, Text
from onboard.sim.display_canvas import Canvas

_SIZE = (480, 270)
_WHITE, _PANEL = (255, 255, 255), (20, 40, 70)


def swept_counters(frames: int, *, needle_width: int = 2) -> Iterator[tuple[Picture, list[Text]]]:
    """Four numbers that count on at different rates, while a needle sweeps across each."""
    for index in range(frames):
        canvas = Canvas(*_SIZE)
        canvas.box((0, 0), (960, 540), _PANEL)
        for dial, (x, y) in enumerate(((240, 110), (720, 110), (240, 380), (720, 380))):
            canvas.text(str(3567 + 1111 * dial + index // (5 + 2 * dial)), (x, y), 40 + 8 * dial, _WHITE)
            angle = math.radians(48 * math.cos(index / (11 + dial)))
            tip = x + 190 * math.sin(angle), y + 100 - 190 * math.cos(angle)
            canvas.line((x, y + 100), tip, _WHITE, needle_width)
        yield canvas.picture(), canvas.texts


def misread(truth: Iterable[Text], read: Sequence[Text]) -> tuple[int, int]:
    """How many characters were not read right, and how many of those are digits that were given as other digits."""
    errors = wrong_digits = 0
    for true in truth:
        x, y, width, height = true.box
        near = (t for t in read if x - 4 <= t.box.x + t.box.w / 2 <= x + width + 4 and abs(t.box.y - y) < height / 2)
        got = "".join(text.text for text in sorted(near, key=lambda text: text.box.x)).replace(" ", "")
        wanted = true.text.replace(" ", "")
        if len(got) == len(wanted):
            pairs = [(a, b) for a, b in zip(wanted, got, strict=True) if a != b]
            errors, wrong_digits = errors + len(pairs), wrong_digits + sum((a + b).isdigit() for a, b in pairs)
        else:
            errors += len(wanted) - sum(
                block.size for block in SequenceMatcher(None, wanted, got).get_matching_blocks()
            )
    return errors, wrong_digits
