"""Pictures, and what is known about them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.pose import Pose

Plane = NDArray[np.uint8]
Counts = NDArray[np.uint16]

MAX_SIDE = 8192
MAX_PIXELS = 8192 * 4352  # The largest picture of any H.264 or H.265 level.
NEUTRAL = 128


def check_size(width: int, height: int, what: str = "the picture") -> None:
    """Refuses a size past the limit; call it before allocating anything of that size."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
        raise InputError(f"{what} is {width}x{height}, and the limit is 8192 a side and 35 megapixels; scale it down")


class Box(NamedTuple):
    """A rectangle in pixels, from the top left."""

    x: int
    y: int
    w: int
    h: int


class Picture(NamedTuple):
    """8-bit 4:2:0 planes. At an odd size the chroma planes round up. Nobody writes to a picture once it is made."""

    y: Plane
    u: Plane
    v: Plane

    @property
    def width(self) -> int:
        return int(self.y.shape[1])

    @property
    def height(self) -> int:
        return int(self.y.shape[0])

    @classmethod
    def from_grey(cls, luma: Plane) -> Picture:
        chroma = np.full(((luma.shape[0] + 1) // 2, (luma.shape[1] + 1) // 2), NEUTRAL, np.uint8)
        return cls(luma, chroma, chroma)

    def fitted(self, width: int, height: int) -> Picture:
        """Cropped, or extended by repeating the right and bottom edges, to this size."""
        if (width, height) == (self.width, self.height):
            return self
        planes = []
        for plane, (columns, rows) in zip(self, plane_sizes(width, height), strict=True):
            kept = plane[:rows, :columns]
            planes.append(np.pad(kept, ((0, rows - kept.shape[0]), (0, columns - kept.shape[1])), mode="edge"))
        return Picture(*planes)

    def resized(self, width: int, height: int) -> Picture:
        """Scaled to this size. Not bit-exact between machines, so never part of a prediction."""
        if (width, height) == (self.width, self.height):
            return self
        method = cv2.INTER_AREA if width < self.width else cv2.INTER_CUBIC
        pairs = zip(self, plane_sizes(width, height), strict=True)
        return Picture(*(np.asarray(cv2.resize(plane, size, interpolation=method), np.uint8) for plane, size in pairs))


def plane_sizes(width: int, height: int) -> tuple[tuple[int, int], ...]:
    """The width and height of the Y, U and V planes."""
    chroma = ((width + 1) // 2, (height + 1) // 2)
    return (width, height), chroma, chroma


def squared_error(first: Picture, second: Picture) -> float:
    """The mean squared error, with luma and the two chroma planes weighted 6:1:1."""
    y, u, v = (cv2.norm(a, b, cv2.NORM_L2SQR) / a.size for a, b in zip(first, second, strict=True))
    return float(6 * y + u + v) / 8


def psnr(squared_errors: Sequence[float], peak: float = 255) -> float:
    """The PSNR in dB of the mean of some frames' errors, at most 100."""
    return min(100.0, 10 * math.log10(peak**2 / max(sum(squared_errors) / len(squared_errors), 1e-12)))


@dataclass(frozen=True)
class ToneMap:
    """The 16-bit sensor counts that become 0 and 255 in a full-range picture, with a straight line between."""

    low: int
    high: int

    def apply(self, counts: Counts) -> Plane:
        span = max(self.high - self.low, 1)
        return np.clip(((counts.astype(np.int32) - self.low) * 255 + span // 2) // span, 0, 255).astype(np.uint8)


@dataclass(frozen=True)
class Video:
    """What holds for every frame of a source or a stream.

    `fps` is nominal: each frame has its own time. `colorspace` is the H.273 matrix code (1 is BT.709, 6 is BT.601,
    2 is unknown). `aspect` is the shape of a pixel. `tone` is set for 16-bit sources alone.
    `frames` is about how many will come, where that is known; streams do not carry it.
    """

    width: int
    height: int
    fps: Fraction = Fraction(30)
    full_range: bool = False
    colorspace: int = 2
    aspect: Fraction = Fraction(1)
    tone: ToneMap | None = None
    camera: Camera | None = None
    frames: int | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Frame:
    """A picture at a time in microseconds, on a clock that only rises. `counts` are a 16-bit source's raw samples."""

    picture: Picture
    time_us: int
    pose: Pose | None = None
    counts: Counts | None = None


@dataclass(frozen=True)
class Text:
    """A string read from a screen. A character that is not vouched for is `?`."""

    text: str
    box: Box
    confidence: float
