"""What the simulated display draws on. Places are given on a 960x540 page, which is stretched to the picture."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from onboard.frame import Box, Picture, Text
from onboard.screen.lettering import lettering

Colour = tuple[int, int, int]
Point = tuple[float, float]

_PAGE = (960, 540)
_FRACTION_BITS = 4


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        self.texts: list[Text] = []
        self._size = width, height
        self._rgb = np.zeros((height + height % 2, width + width % 2, 3), np.uint8)
        self._stretch = width / _PAGE[0], height / _PAGE[1]
        self._zoom = min(self._stretch)

    def _pixel(self, point: Point, fraction_bits: int = 0) -> tuple[int, int]:
        x, y = (round(value * stretch * 2**fraction_bits) for value, stretch in zip(point, self._stretch, strict=True))
        return x, y

    def box(self, corner: Point, opposite: Point, colour: Colour) -> None:
        right, bottom = self._pixel(opposite)
        cv2.rectangle(self._rgb, self._pixel(corner), (right - 1, bottom - 1), colour, cv2.FILLED)

    def polygon(self, corners: Sequence[Point], colour: Colour) -> None:
        points = np.array([self._pixel(corner, _FRACTION_BITS) for corner in corners], np.int32)
        cv2.fillConvexPoly(self._rgb, points, colour, cv2.LINE_8, _FRACTION_BITS)

    def line(self, start: Point, end: Point, colour: Colour, width: int = 1) -> None:
        ends = self._pixel(start, _FRACTION_BITS), self._pixel(end, _FRACTION_BITS)
        cv2.line(self._rgb, *ends, colour, width, cv2.LINE_AA, _FRACTION_BITS)

    def circle(self, centre: Point, radius: float, colour: Colour) -> None:
        fine_radius = round(radius * self._zoom * 2**_FRACTION_BITS)
        cv2.circle(self._rgb, self._pixel(centre, _FRACTION_BITS), fine_radius, colour, 1, cv2.LINE_AA, _FRACTION_BITS)

    def text(self, text: str, middle_of_baseline: Point, size: int, colour: Colour) -> None:
        coverage, ascent = lettering(text, max(round(size * self._zoom), 4))
        middle, baseline = self._pixel(middle_of_baseline)
        box = Box(max(middle - coverage.shape[1] // 2, 0), max(baseline - ascent, 0), *coverage.shape[::-1])
        behind = self._rgb[box.y : box.y + box.h, box.x : box.x + box.w]
        share = coverage[: behind.shape[0], : behind.shape[1], None] / 255
        behind[:] = np.rint(behind + share * (np.array(colour) - behind))
        self.texts.append(Text(text, box, 1.0))

    def picture(self) -> Picture:
        luma, red, blue = cv2.split(cv2.cvtColor(self._rgb, cv2.COLOR_RGB2YCrCb))
        u, v = (
            cv2.convertScaleAbs(cv2.resize(plane, None, None, 0.5, 0.5, cv2.INTER_AREA), None, 224 / 255, 15.6)
            for plane in (blue, red)
        )
        planes = cv2.convertScaleAbs(luma, None, 219 / 255, 16), u, v
        return Picture(*(np.asarray(plane, np.uint8) for plane in planes)).fitted(*self._size)
