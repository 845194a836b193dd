"""A simulated cockpit display, which knows the text that it shows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from onboard.frame import Frame, Picture, Text, Video
from onboard.sim.display_canvas import Canvas, Colour, Point

_WHITE, _BLACK, _GREY = (255, 255, 255), (0, 0, 0), (44, 48, 56)
_GREEN, _YELLOW, _CYAN = (40, 220, 70), (250, 220, 40), (90, 225, 245)
_SKY, _GROUND = (40, 112, 200), (116, 72, 30)
_MIDDLE = (330, 270)
_PAGE_SECONDS = 6
_PAGES = (("EGT", 1310, 45), ("CHT", 365, 18))
_BT601 = 6


@dataclass(frozen=True, kw_only=True)
class Display:
    """A flight display beside an engine panel that changes page. `noise` is a capture card's, as a sigma."""

    size: tuple[int, int] = (960, 540)
    fps: float = 24
    noise: float = 0.0
    seed: int = 0

    @property
    def video(self) -> Video:
        return Video(*self.size, Fraction(self.fps).limit_denominator(1001), colorspace=_BT601)

    def frames(self, count: int | None = None) -> Iterator[Frame]:
        return map(self.frame, itertools.islice(itertools.count(), count))

    def frame(self, index: int) -> Frame:
        picture = self._drawn(index).picture()
        if self.noise:
            grain = np.random.default_rng([self.seed, index]).normal(0, self.noise, picture.y.shape)
            picture = Picture(np.clip(np.rint(picture.y + grain), 0, 255).astype(np.uint8), picture.u, picture.v)
        return Frame(picture, round(index * 1e6 / self.fps))

    def texts(self, index: int) -> list[Text]:
        """The strings that a frame shows."""
        return self._drawn(index).texts

    def _drawn(self, index: int) -> Canvas:
        canvas, seconds = Canvas(*self.size), index / self.fps
        _attitude(canvas, roll=18 * math.sin(seconds / 3), pitch=4 * math.sin(seconds / 2.2))
        _tape(canvas, left=14, value=112 + 16 * math.sin(seconds / 4), step=10)
        _tape(canvas, left=550, value=3480 + 420 * math.sin(seconds / 7), step=100)
        _status(canvas, seconds)
        _engine(canvas, seconds)
        return canvas


def _attitude(canvas: Canvas, roll: float, pitch: float) -> None:
    cos, sin = math.cos(math.radians(roll)), math.sin(math.radians(roll))

    def turned(across: float, degrees: float) -> Point:
        down = 9 * (pitch - degrees)
        return _MIDDLE[0] + across * cos + down * sin, _MIDDLE[1] - across * sin + down * cos

    canvas.box((0, 0), (660, 540), _SKY)
    canvas.polygon([turned(-900, 0), turned(900, 0), turned(900, -90), turned(-900, -90)], _GROUND)
    canvas.line(turned(-900, 0), turned(900, 0), _WHITE)
    for degrees in (-10, -5, 5, 10):
        half = 26 if degrees % 10 else 56
        canvas.line(turned(-half, degrees), turned(half, degrees), _WHITE)
    canvas.circle(_MIDDLE, 170, _WHITE)
    for left in (220, 370):
        canvas.box((left, 268), (left + 70, 273), _YELLOW)
    canvas.box((660, 0), (960, 540), _BLACK)


def _tape(canvas: Canvas, left: int, value: float, step: int) -> None:
    canvas.box((left, 60), (left + 96, 480), _GREY)
    for mark in range((int(value) // step - 4) * step, (int(value) // step + 5) * step, step):
        y = _MIDDLE[1] + (value - mark) * 56 / step
        if 74 < y < 466 and abs(y - _MIDDLE[1]) > 32:
            canvas.box((left + 4, y), (left + 18, y + 2), _WHITE)
            canvas.text(str(mark), (left + 56, y + 7), 20, _WHITE)
    canvas.box((left, 250), (left + 96, 290), _BLACK)
    canvas.text(str(round(value)), (left + 48, 281), 30, _WHITE)


def _status(canvas: Canvas, seconds: float) -> None:
    minutes, second = divmod(37 * 60 + 52 + int(seconds), 60)
    canvas.box((0, 0), (660, 40), _BLACK)
    canvas.text("ALT HOLD", (70, 28), 20, _GREEN)
    canvas.text(f"HDG {round(128 - 54 * math.cos(seconds / 3)):03}", (330, 29), 24, _WHITE)
    canvas.text(f"{(14 + minutes // 60) % 24:02}:{minutes % 60:02}:{second:02} UTC", (570, 28), 20, _CYAN)
    canvas.text("Baro 29.92", (596, 516), 18, _WHITE)
    canvas.text(f"GS {round(118 + 15 * math.sin(seconds / 4.2))} kt", (62, 516), 18, _WHITE)


def _dial(canvas: Canvas, centre: Point, name: str, reading: str, share: float) -> None:
    def at(turn: float, radius: float) -> Point:
        return centre[0] - radius * math.cos(math.pi * turn), centre[1] - radius * math.sin(math.pi * turn)

    for tick in range(13):
        canvas.line(at(tick / 12, 50), at(tick / 12, 60), _GREEN if tick < 10 else _YELLOW, 2)
    canvas.line(centre, at(share, 44), _WHITE, 2)
    canvas.text(reading, (centre[0], centre[1] + 42), 38, _WHITE)
    canvas.text(name, (centre[0], centre[1] + 66), 16, _CYAN)


def _bar(canvas: Canvas, left: int, name: str, value: float, share: float) -> None:
    canvas.text(name, (left + 20, 232), 16, _CYAN)
    for segment in range(20):
        colour: Colour = _GREEN if segment < 20 * share else _GREY
        canvas.box((left + 4, 414 - 9 * segment), (left + 36, 419 - 9 * segment), colour)
    canvas.text(str(round(value)), (left + 20, 446), 18, _WHITE)


def _engine(canvas: Canvas, seconds: float) -> None:
    power = math.sin(seconds / 5)
    _dial(canvas, (738, 96), "RPM", str(round(2380 + 190 * power)), 0.66 + 0.15 * power)
    _dial(canvas, (882, 96), "Fuel flow", f"{9.4 + 1.7 * power:.1f}", 0.5 + 0.2 * power)
    name, usual, swing = _PAGES[int(seconds / _PAGE_SECONDS) % len(_PAGES)]
    for cylinder in range(4):
        heat = math.sin(seconds / 3 + 1.3 * cylinder)
        _bar(canvas, 682 + 72 * cylinder, f"{name} {cylinder + 1}", usual + swing * heat, 0.65 + 0.2 * heat)
    for left, caption in ((672, "Engine"), (768, "Map"), (864, "Menu")):
        canvas.box((left, 480), (left + 86, 524), (222, 224, 228))
        canvas.text(caption, (left + 43, 508), 19, _BLACK)
