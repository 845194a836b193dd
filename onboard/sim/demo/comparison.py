"""What the ground showed against plain H.265 of the same size, as figures and as a picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from onboard.avframes import to_rgb
from onboard.frame import NEUTRAL, Picture, Plane, Video, psnr, squared_error
from onboard.sim.demo.flying import Flown
from onboard.sim.demo.plain import Clip, plain_of_size

_GAP, _BAR, _ZOOM = 8, 36, 3
_PAPER, _INK, _FRAME = (22, 27, 34), (236, 240, 245), (255, 214, 64)


class Side(NamedTuple):
    name: str
    pictures: list[Picture]
    errors: list[float]
    bitrate: float

    @property
    def psnr(self) -> float:
        return psnr(self.errors)


@dataclass(frozen=True)
class Comparison:
    video: Video
    sources: list[Picture]
    plain: Side
    overfly: Side


def compare(flown: Flown, video: Video, keyint: int) -> Comparison:
    """Every byte of Overfly's records counts, poses too. For a frame that never came, the last one stays up."""
    sources, shown = [taken.frame.picture for taken in flown.taken], []
    latest = Picture.from_grey(np.full((video.height, video.width), NEUTRAL, np.uint8))
    for taken in flown.taken:
        latest = flown.shown.get(taken.frame.time_us, latest)
        shown.append(latest)
    seconds = (flown.taken[-1].frame.time_us - flown.taken[0].frame.time_us) / 1e6 + 1 / video.fps

    def side(name: str, clip: Clip) -> Side:
        return Side(name, clip.pictures, list(map(squared_error, sources, clip.pictures)), 8 * clip.size / seconds)

    ours = Clip(shown, sum(taken.size for taken in flown.taken))
    plain = plain_of_size(video, keyint, sources, ours.size)
    return Comparison(video, sources, side("Plain H.265", plain), side("Overfly", ours))


def side_by_side(comparison: Comparison) -> Image.Image:
    """The frame at which Overfly's lead is the median one, over a closer look at the camera's finest detail."""
    video, sides = comparison.video, (comparison.plain, comparison.overfly)
    leads = [psnr([ours]) - psnr([plain]) for plain, ours in zip(*(side.errors for side in sides), strict=True)]
    number = int(np.argsort(leads)[len(leads) // 2])
    width = 2 * video.width + 3 * _GAP
    across, down = (width - 4 * _GAP) // 3 // _ZOOM, video.height // 2 // _ZOOM
    left, top = _busiest(comparison.sources[number].y, across, down)
    sheet = Image.new("RGB", (width, 2 * _BAR + video.height + _ZOOM * down + _GAP), _PAPER)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)

    def place(image: Image.Image, caption: str, x: int, y: int) -> None:
        draw.text((x, y + _BAR // 2), caption, _INK, font, "lm")
        sheet.paste(image, (x, y + _BAR))

    pictures = {"Camera": comparison.sources[number], **{side.name: side.pictures[number] for side in sides}}
    images = {name: Image.fromarray(to_rgb(picture, video)) for name, picture in pictures.items()}
    for column, (name, image) in enumerate(images.items()):
        close = image.crop((left, top, left + across, top + down))
        x = _GAP + column * (width - 2 * _GAP - _ZOOM * across) // 2
        place(close.resize((_ZOOM * across, _ZOOM * down), Image.Resampling.BICUBIC), name, x, _BAR + video.height)
    for column, side in enumerate(sides):
        ImageDraw.Draw(images[side.name]).rectangle((left, top, left + across, top + down), outline=_FRAME)
        caption = f"{side.name}: {side.bitrate / 1000:.1f} kbit/s, {side.psnr:.1f} dB"
        place(images[side.name], caption, _GAP + column * (video.width + _GAP), 0)
    return sheet


def _busiest(luma: Plane, across: int, down: int) -> tuple[int, int]:
    """The left and top of the window with the most edges."""
    edges = np.square(cv2.Laplacian(cv2.GaussianBlur(luma, (0, 0), 1), cv2.CV_32F))
    sums = cv2.boxFilter(edges, -1, (across, down), anchor=(0, 0))[: len(luma) - down, : luma.shape[1] - across]
    left, top = cv2.minMaxLoc(sums)[3]
    return left, top
