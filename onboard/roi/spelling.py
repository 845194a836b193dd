"""The ways to write a region of interest, as `--roi` takes them."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

from onboard.errors import InputError
from onboard.frame import Box, Video
from onboard.pose import Position

MAX_REGIONS = 64
DEFAULT_RADIUS_M = 15.0
_POINT_SHARE = 0.1  # A picked point gets a square of this share of the picture's shorter side.
_MAX_RADIUS_M = 10_000.0
_MAX_LENGTH = 4096
_NUMBER = re.compile(r"[-+]?(?:\d{1,9}(?:\.\d*)?|\.\d+)")
_SPELLINGS = "X,Y,W,H, track:X,Y[,W,H], geo:LAT,LON, auto or a boxes file"


@dataclass(frozen=True)
class Rectangle:
    """A box that stays put in the picture, or that is `tracked` from the next frame on."""

    box: Box
    tracked: bool = False


@dataclass(frozen=True)
class GroundPoint:
    position: Position
    radius_m: float


@dataclass(frozen=True)
class Automatic:
    """Whatever stands out."""


Roi = Rectangle | GroundPoint | Automatic | Path


def clipped(x: float, y: float, w: float, h: float, video: Video) -> Box | None:
    """The part of a box that is in the picture."""
    left, top = max(round(x), 0), max(round(y), 0)
    right, bottom = min(round(x + w), video.width), min(round(y + h), video.height)
    return Box(left, top, right - left, bottom - top) if right > left and bottom > top else None


def _numbers(text: str) -> list[float] | None:
    words = re.split(r" ?[,;] ?| ", " ".join(text.split()))
    return [float(word) for word in words] if all(map(_NUMBER.fullmatch, words)) else None


def _box(text: str, numbers: list[float] | None, video: Video) -> Box:
    if numbers is None or len(numbers) != 4:
        raise InputError(f"the ROI {text!r} needs four numbers; write X,Y,W,H in pixels, such as 100,80,64,48")
    x, y, w, h = numbers
    if w < 1 or h < 1:
        raise InputError(f"the ROI {text!r} has no area; give a width and a height of at least one pixel")
    box = clipped(x, y, w, h, video)
    if box is None:
        raise InputError(f"the ROI {text!r} is outside the {video.width}x{video.height} picture; give X,Y,W,H in it")
    return box


def _round_point(numbers: list[float] | None, video: Video) -> list[float] | None:
    if numbers is None or len(numbers) != 2:
        return numbers
    side = max(_POINT_SHARE * min(video.width, video.height), 1)
    return [numbers[0] - side / 2, numbers[1] - side / 2, side, side]


def _ground_point(text: str, numbers: list[float] | None, video: Video) -> GroundPoint:
    if numbers is None or len(numbers) not in (2, 3) or abs(numbers[0]) > 90 or abs(numbers[1]) > 180:
        raise InputError(f"the ROI {text!r} is not a place; write geo:LAT,LON or geo:LAT,LON,RADIUS (degrees, metres)")
    lat, lon, radius = [*numbers, DEFAULT_RADIUS_M][:3]
    if not 0 < radius <= _MAX_RADIUS_M:
        raise InputError(f"the ROI {text!r} has a radius out of range; use up to {_MAX_RADIUS_M:g} metres")
    if video.camera is None:
        raise InputError(f"the ROI {text!r} needs the camera's lens; give --fov, --focal or --camera")
    return GroundPoint(Position(lat, lon), radius)


def parse_roi(text: str, video: Video, *, files: bool = True) -> Roi:
    """Reads one spelling. Turn `files` off for text from the network, so that it cannot name a file."""
    if len(text) > _MAX_LENGTH:
        raise InputError(f"{text[:40]!r}... is too long for a region; use {_SPELLINGS}")
    kind, _, rest = text.strip().lower().partition(":")
    if kind == "auto" and not rest:
        return Automatic()
    if kind == "track":
        return Rectangle(_box(text, _round_point(_numbers(rest), video), video), tracked=True)
    if kind == "geo":
        return _ground_point(text, _numbers(rest), video)
    numbers = _numbers(text)
    # Four numbers are always a box, so that no text which passes with `files` off can name a file with it on.
    if files and len(numbers or ()) != 4 and os.path.isfile(text):  # noqa: PTH113 (Path raises on too long a name)
        return Path(text)
    if numbers is None:
        missing = " and there is no such file" if files else ""
        raise InputError(f"{text[:200]!r} is not a region{missing}; use {_SPELLINGS}")
    return Rectangle(_box(text, numbers, video))
