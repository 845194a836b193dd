"""Separates ink from background, and says where a picture has changed."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from onboard.frame import Picture, Plane

TILE = 32
_MIN_INK = 12  # luma levels
_CORE_SHARE = 0.42  # of the strongest ink nearby: less joins neighbours, and more breaks thin strokes
_NEARBY = np.ones((5, 5), np.uint8)
_WIDEST_STROKE = 1 / 64  # of the picture's shorter side, and at least 9 px
_TEXTURE_LEVELS = 4
_TEXTURED_SHARE = 0.55
_GENTLE_LEVELS = (2, 20)
_FILMED_SHARE = 0.25
_STEADY_LEVELS = (4, 18)  # the least and the most that a pixel may wander and still count as unchanged


class Ink(NamedTuple):
    """Strokes that are lighter than their background. For dark strokes every plane is of the negative picture.

    `ink` is `luma` less `ground`. `core` is 255 where the ink is strong, and 0 elsewhere.
    """

    dark: bool
    luma: Plane
    ground: Plane
    ink: Plane
    core: Plane


def separate(luma: Plane, *, dark: bool) -> Ink:
    """The background is what is left when everything thinner than the widest stroke is rubbed out."""
    stroke = max(9, round(min(luma.shape) * _WIDEST_STROKE) | 1)
    seen = cv2.bitwise_not(luma) if dark else luma
    ground = cv2.morphologyEx(seen, cv2.MORPH_OPEN, np.ones((stroke, stroke), np.uint8))
    ink = cv2.subtract(seen, ground)
    threshold = cv2.convertScaleAbs(cv2.dilate(ink, _NEARBY), None, _CORE_SHARE)
    threshold = cv2.max(threshold, np.full_like(ink, _MIN_INK))
    planes = seen, ground, ink, cv2.compare(ink, threshold, cv2.CMP_GT)
    return Ink(dark, *(np.asarray(plane, np.uint8) for plane in planes))


def tile_means(plane: Plane, side: int) -> Plane:
    """The mean of each square of this side. Those at the right and bottom are filled up by mirroring."""
    rows, columns = (-(-length // side) for length in plane.shape)
    more = rows * side - plane.shape[0], columns * side - plane.shape[1]
    whole = cv2.copyMakeBorder(plane, 0, more[0], 0, more[1], cv2.BORDER_REFLECT) if any(more) else plane
    return np.asarray(cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA), np.uint8)


def textured_tiles(light: Ink, dark: Ink, noise: int) -> Plane:
    """1 for each tile of natural video, and 0 for each that is drawn or smooth.

    On a drawn screen nearly every pixel is either ink or background. In a texture most lie between the two.
    """
    between = np.minimum(light.ink[::4, ::4], dark.ink[::4, ::4]) > _TEXTURE_LEVELS + noise // 2
    return (tile_means(between.view(np.uint8) * np.uint8(255), TILE // 4) > 255 * _TEXTURED_SHARE).view(np.uint8)


def is_filmed(luma: Plane) -> bool:
    """Whether the picture is natural video. That shades gently nearly everywhere; a drawn one is flat or steps."""
    means = tile_means(luma, 4)
    if min(means.shape) < 2:
        return False
    steps = cv2.absdiff(means[1:, 1:], means[:-1, :-1])
    return bool(
        np.count_nonzero((steps > _GENTLE_LEVELS[0]) & (steps < _GENTLE_LEVELS[1])) > _FILMED_SHARE * steps.size
    )


class ChangeWatch:
    """Compares each pixel with its value when it last counted as changed, so a slow fade is noticed too.

    `noise` is how far a pixel may wander, in levels.
    """

    def __init__(self) -> None:
        self.noise = _STEADY_LEVELS[0]
        self._known: list[Plane] = []

    def changes(self, picture: Picture) -> Plane:
        """255 where luma or colour has changed."""
        if not self._known:
            self._known = [plane.copy() for plane in picture]
            return np.full_like(picture.y, 255)
        steps = [cv2.absdiff(plane, known) for plane, known in zip(picture, self._known, strict=True)]
        sample = steps[0][::16, ::16].ravel()
        usual = int(np.partition(sample, sample.size * 2 // 5)[sample.size * 2 // 5])
        self.noise = min(_STEADY_LEVELS[0] + 4 * usual, _STEADY_LEVELS[1])
        y, u, v = (cv2.threshold(step, self.noise, 255, cv2.THRESH_BINARY)[1] for step in steps)
        for plane, known, moved in zip(picture, self._known, (y, u, v), strict=True):
            cv2.copyTo(plane, moved, known)
        colour = cv2.resize(cv2.max(u, v), None, None, 2, 2, cv2.INTER_NEAREST_EXACT)
        return np.asarray(cv2.max(y, colour[: picture.height, : picture.width]), np.uint8)
