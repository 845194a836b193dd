"""Strings drawn in the font that comes with Pillow: for the text-only screen and the simulated display."""

from __future__ import annotations

import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from onboard.frame import Plane

_font = functools.lru_cache(maxsize=64)(ImageFont.load_default)


@functools.lru_cache(maxsize=2048)
def lettering(text: str, size: int) -> tuple[Plane, int]:
    """The string's coverage at a font size in pixels, cut to its ink, and how far its top is above the baseline."""
    font = _font(size)
    page = Image.new("L", (int(font.getlength(text)) + 2 * size, 3 * size))
    ImageDraw.Draw(page).text((size, 2 * size), text, 255, font, anchor="ls")
    left, top, right, bottom = page.getbbox() or (0, 0, 1, 1)
    return np.array(page)[top:bottom, left:right], 2 * size - top
