"""A TIFF's pixels, through Pillow. FFmpeg refuses tags that it does not know, and garbles tiles without a word."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import av
import numpy as np

from onboard.errors import InputError

if TYPE_CHECKING:
    from PIL.Image import Exif, Image

_PLACE_AND_LENGTH_TAGS = (273, 279), (324, 325)  # Of strips, and of tiles.


def _last_byte(tags: Exif) -> int:
    ends = (np.add(tags[places], tags.get(lengths, 0)) for places, lengths in _PLACE_AND_LENGTH_TAGS if places in tags)
    return max((int(each.max()) for each in ends), default=0)


def decode_tiff(path: Path, image: Image, tags: Exif) -> av.VideoFrame:
    """The picture, upright."""
    if _last_byte(tags) > path.stat().st_size:  # libtiff would find out too, but print a line of its own.
        raise InputError(f"{path} is cut short; remove it or copy it again")
    if image.mode in ("1", "L", "LA"):
        return av.VideoFrame.from_ndarray(np.array(image.convert("L")), format="gray")
    if not image.mode.startswith(("I", "F")):
        return av.VideoFrame.from_ndarray(np.array(image.convert("RGB")), format="rgb24")
    samples = np.asarray(image)
    if image.mode == "F" or samples.min() < 0 or samples.max() > np.iinfo(np.uint16).max:
        raise InputError(f"{path} holds floating-point, negative or 32-bit samples; convert them to 16-bit counts")
    return av.VideoFrame.from_ndarray(samples.astype("<u2"), format="gray16le")
