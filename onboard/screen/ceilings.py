"""The highest QP at which the codec will not leave old text standing, for each block of what it is given."""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK, qp_map_shape
from onboard.coding import MAX_QP
from onboard.frame import Box, Picture, Plane
from onboard.screen.ink import tile_means
from onboard.screen.marks import MIN_CONTRAST, Found, window
from onboard.screen.rows import grown
from onboard.screen.spelling import UNREAD

_STEPS_IN_CONTRAST = 6  # With a coarser quantiser than this, a codec may leave the old digit in place of a new one.
_JUMP_LEVELS, _JUMP_PIXELS = 70, 3
_OVERLAY_BLACK, _OVERLAY_WHITE = 20, 215
_STILL_LEVELS, _STILL_SHARE = 4, 0.1  # If more of the pixels change by more than this, the scene is in motion.
_IN_NUMBERS = "0123456789-." + UNREAD
_COLOUR_LEVELS = 20  # of U or V
_COLOUR_SAMPLES = 4  # within a square of the size of a block
_COLOUR_QP = 25
_NEIGHBOURS = np.ones((3, 3), np.uint8)

Ceilings = NDArray[np.int16]


class Letter(NamedTuple):
    character: str
    box: Box
    contrast: int

    def goes_on_in(self, others: list[Letter]) -> bool:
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


def _strokes(plane: Plane) -> Plane:
    """How far each sample stands out from what lies round it. Unlike an opening, a median leaves corners alone."""
    return np.asarray(cv2.absdiff(plane, cv2.medianBlur(plane, 5)), np.uint8)


def _colour_jumps(picture: Picture, before: Picture) -> NDArray[np.bool_]:
    """The blocks where strokes came or went that show in colour alone, as red digits do on brown."""
    side = QP_BLOCK // 2
    jumped = np.maximum(cv2.absdiff(picture.u, before.u), cv2.absdiff(picture.v, before.v)) > _COLOUR_LEVELS
    for luma in (picture.y, before.y) if jumped.any() else ():
        jumped &= cv2.morphologyEx(tile_means(luma, 2), cv2.MORPH_GRADIENT, _NEIGHBOURS) < 2 * MIN_CONTRAST
    if jumped.any():
        place = window(grown(Box(*cv2.boundingRect(jumped.view(np.uint8))), 2, 2))
        strokes = [_strokes(plane[place]) for plane in (*picture[1:], *before[1:])]
        jumped[place] &= np.maximum.reduce(strokes) > _COLOUR_LEVELS
        jumped &= cv2.boxFilter(jumped.view(np.uint8), -1, (side + 1, side + 1), normalize=False) >= _COLOUR_SAMPLES
    return tile_means(jumped.view(np.uint8) * np.uint8(255), side) > 0


class Split(NamedTuple):
    """A picture, what is left of it for the codec, and the characters in that."""

    picture: Picture
    rest: Picture
    letters: list[Letter]


class Guard:
    """Compares each frame with the last one that was sent, since the ground never saw those that were skipped."""

    def __init__(self) -> None:
        self._sent: Split | None = None
        self._latest: Split | None = None

    def keep(self) -> None:
        self._sent = self._latest

    def ceilings(self, found: Found, frame: Split, *, key: bool) -> tuple[Ceilings, Ceilings]:
        """For all text that is left in `rest`, and for the news alone. The old characters count too: they must go."""
        last = None if key else self._sent
        self._latest = _, rest, letters = frame
        earlier = last.letters if last else []
        ceilings, news = np.full((2, *qp_map_shape(rest.width, rest.height)), MAX_QP, np.int16)
        for ours, others in ((letters, earlier), (earlier, letters)):
            for letter in ours:
                place, ceiling = window(letter.box), _ceiling(letter.contrast)
                # What the codec gets can change where the screen does not, when a glyph stops being redrawn.
                moved = last is None or 3 * cv2.norm(rest.y[place], last.rest.y[place], cv2.NORM_INF) > letter.contrast
                if not (moved or found.changed[place].any()):
                    continue
                blocks = tuple(slice(side.start // QP_BLOCK, (side.stop - 1) // QP_BLOCK + 1) for side in place)
                is_news = last is None or (letter.character in _IN_NUMBERS and not letter.goes_on_in(others))
                for plane in (ceilings, news) if is_news else (ceilings,):
                    np.minimum(plane[blocks], ceiling, out=plane[blocks])
        if last is not None and found.filmed:
            np.minimum(news, _ceiling(2 * _JUMP_LEVELS), out=news, where=_jumps(rest.y, last.rest.y))
        elif last is not None:
            np.minimum(news, _COLOUR_QP, out=news, where=_colour_jumps(frame.picture, last.picture))
        return ceilings, news
