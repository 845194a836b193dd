"""Draws the strings of a text-only link as a screen."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import cv2
import numpy as np

from onboard.frame import Picture, Plane, Text, Video
from onboard.screen.lettering import lettering
from onboard.screen.marks import window

BLACK, STALE, FRESH = 16, 96, 235
_STALE_US = 5_000_000  # how long a string stays after it was last known to be right
_MAX_HEIGHT = 160
_MAX_PIXELS = 1 << 18
_SIZE_FOR_HEIGHT = 1.4


@functools.lru_cache(maxsize=1024)
def _drawn(text: str, width: int, height: int, level: int) -> Plane:
    coverage = lettering(text, min(max(round(height * _SIZE_FOR_HEIGHT), 8), 48))[0]
    height = min(height, _MAX_HEIGHT)
    sized = cv2.resize(coverage, (min(width, _MAX_PIXELS // height), height), interpolation=cv2.INTER_AREA)
    drawn = np.asarray(cv2.convertScaleAbs(sized, None, (level - BLACK) / 255, BLACK), np.uint8)
    if level == STALE:
        drawn[height // 2] = STALE
    return drawn


class TextScreen:
    """White is what the display shows in this very frame. What it showed earlier is grey and struck through."""

    def __init__(self) -> None:
        self._last_right: dict[Text, int] = {}

    def draw(self, video: Video, texts: Sequence[Text], time_us: int, *, whole: bool) -> Picture:
        """With `whole`, the texts are all that the display shows, so nothing older is left."""
        luma = np.full((video.height, video.width), BLACK, np.uint8)
        known = {} if whole else self._last_right
        candidates = [(text, time_us, FRESH) for text in texts]
        candidates += [(text, at, STALE) for text, at in known.items() if 0 <= time_us - at < _STALE_US]
        self._last_right = {}
        for text, at, level in candidates:
            drawn = _drawn(text.text, text.box.w, text.box.h, level)
            place = luma[window(text.box)][: drawn.shape[0], : drawn.shape[1]]
            if level == FRESH or place.max(initial=BLACK) == BLACK:
                np.maximum(place, drawn[: place.shape[0], : place.shape[1]], out=place)
                self._last_right.setdefault(text, at)
        return Picture.from_grey(luma)
