"""Splits a frame into what the tables carry and what is left for the codec."""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK, qp_map_shape
from onboard.coding import MAX_QP
from onboard.frame import Box, Picture, Plane, Text
from onboard.kernels import Kernels
from onboard.screen.analysis import Analyser, Seen
from onboard.screen.ink import tile_means
from onboard.screen.marks import window
from onboard.screen.redrawing import Allowance, Redrawer
from onboard.screen.shapes import Filters, Paint
from onboard.screen.spelling import UNREAD
from onboard.screen.strokes import Stroke
from onboard.screen.table import Item
from onboard.screen.tracing import Tracer

_STEPS_IN_CONTRAST = 6  # With a coarser quantiser than this, a codec may leave the old digit in place of a new one.
_JUMP_LEVELS, _JUMP_PIXELS = 70, 3
_OVERLAY_BLACK, _OVERLAY_WHITE = 20, 215
_STILL_LEVELS, _STILL_SHARE = 4, 0.1  # If more of the pixels change by more than this, the scene is in motion.


class Parts(NamedTuple):
    """`ceilings` has the highest QP at which each block's text, where it is not redrawn, stays true and legible.

    `news` has the same for only those blocks in which a digit has come or gone, and at a key for all.
    """

    paints: set[Item[Paint]]
    filters: Filters
    strokes: set[Item[Stroke]]
    texts: list[Text]
    rest: Picture
    ceilings: NDArray[np.int16]
    news: NDArray[np.int16]
    filmed: bool


class _Letter(NamedTuple):
    character: str
    box: Box
    contrast: int

    def goes_on_in(self, others: list[_Letter]) -> bool:
        """Whether another frame has this very character at about this place."""
        same = (other.box for other in others if other.character == self.character != UNREAD)
        return any(abs(box.x - self.box.x) + abs(box.y - self.box.y) <= self.box.h // 3 for box in same)


def quantiser_step(qp: float) -> float:
    """In H.264 and H.265, as luma levels."""
    return float(2 ** ((qp - 4) / 6))


def _ceiling(contrast: int) -> int:
    return round(4 + 6 * math.log2(contrast / _STEPS_IN_CONTRAST))


def _jumps(luma: Plane, before: Plane) -> NDArray[np.bool_]:
    """The blocks that jumped to or from white or black in a still scene. They may hold text that was not found."""
    steps = cv2.absdiff(luma, before)
    still = np.count_nonzero(steps > _STILL_LEVELS) < _STILL_SHARE * steps.size
    overlaid = (np.maximum(luma, before) >= _OVERLAY_WHITE) | (np.minimum(luma, before) <= _OVERLAY_BLACK)
    jumped = ((steps > _JUMP_LEVELS) & overlaid).view(np.uint8) * np.uint8(255 * still)
    return tile_means(jumped, QP_BLOCK) >= _JUMP_PIXELS


class Separator:
    """Takes the frames of one screen in order."""

    def __init__(self, width: int, height: int, kernels: Kernels) -> None:
        self._analyser = Analyser(kernels)
        self._redrawer = Redrawer(width, height)
        self._tracer = Tracer()
        self._left_in: list[_Letter] = []
        self._last_rest: Plane | None = None

    def split(self, picture: Picture, allowance: Allowance, *, key: bool, full: bool) -> Parts:
        seen, redrawer = self._analyser.look(picture), self._redrawer
        redrawer.update(picture, seen, allowance, key=key, full=full)
        self._tracer.update(seen.found, redrawer.taken, allowance.step, afresh=full)
        rest = redrawer.rest(picture)
        rest = rest._replace(y=self._tracer.erase(rest.y, seen.found))
        tables = redrawer.items, redrawer.filters, self._tracer.strokes, seen.reading.texts
        ceilings, news = self._ceilings(seen, key)
        if seen.found.filmed and not key and self._last_rest is not None:
            jumps = _jumps(rest.y, self._last_rest)
            news[jumps] = np.minimum(news[jumps], _ceiling(2 * _JUMP_LEVELS))
        self._last_rest = rest.y
        return Parts(*tables, rest, ceilings, news, seen.found.filmed)

    def _ceilings(self, seen: Seen, key: bool) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
        """Covers the last frame's characters too, since they must be wiped out."""
        changed, earlier = seen.found.changed, [] if key else self._left_in
        self._left_in = [
            _Letter(character, piece.glyph.box, piece.contrast)
            for piece, character in seen.reading.letters.items()
            if not self._redrawer.draws(piece.mark)
        ]
        ceilings, news = np.full((2, *qp_map_shape(*changed.shape[::-1])), MAX_QP, np.int16)
        for letters, others in ((self._left_in, earlier), (earlier, self._left_in)):
            for letter in letters:
                place = window(letter.box)
                if key or changed[place].any():
                    blocks = tuple(slice(side.start // QP_BLOCK, (side.stop - 1) // QP_BLOCK + 1) for side in place)
                    ceiling = _ceiling(letter.contrast)
                    numeric = letter.character.isdigit() or letter.character == UNREAD
                    for plane in (
                        (ceilings, news) if key or (numeric and not letter.goes_on_in(others)) else (ceilings,)
                    ):
                        np.minimum(plane[blocks], ceiling, out=plane[blocks])
        return ceilings, news
