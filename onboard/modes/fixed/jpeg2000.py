"""One 16-bit grey picture to and from a JPEG 2000 codestream, by OpenJPEG as Pillow carries it."""

from __future__ import annotations

import io

import numpy as np
from PIL import Image, Jpeg2KImagePlugin

from onboard.errors import StreamError
from onboard.frame import Counts

_LEVELS = 5
_COMMENT = " "  # OpenJPEG always writes one, and its own takes 33 bytes.
_UNCOUNTED_BYTES = 16  # OpenJPEG's rate leaves out the tile's header and the end marker.


def _save(picture: Counts, **options: object) -> bytes:
    out = io.BytesIO()
    levels = min(_LEVELS, min(picture.shape).bit_length() - 1)
    Image.fromarray(picture).save(out, "JPEG2000", no_jp2=True, num_resolutions=levels + 1, comment=_COMMENT, **options)
    return out.getvalue()


def compress_exactly(picture: Counts) -> bytes:
    return _save(picture)


def compress(picture: Counts, limit: int) -> bytes | None:
    """The best 9/7 codestream of at most `limit` bytes, or None if its headers alone are more."""
    target, margin = limit - _UNCOUNTED_BYTES, 1
    while target > 0:
        # At a rate of 1 or less OpenJPEG sets no limit at all.
        data = _save(picture, irreversible=True, quality_layers=[max(picture.nbytes / target, 1.001)])
        if len(data) <= limit:
            return data
        target, margin = target - (len(data) - limit) - margin, 4 * margin
    return None


def expand(data: bytes, shape: tuple[int, int]) -> Counts:
    """Decodes a codestream, which must hold a picture of this many rows and columns."""
    try:
        with Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(data)) as image:
            if (image.mode, image.size) != ("I;16", shape[::-1]):
                raise StreamError("a group's picture is not of the size that its header states")
            return np.asarray(image, np.uint16)
    except (OSError, SyntaxError, ValueError) as error:
        raise StreamError(f"a group's JPEG 2000 picture does not decode ({error})") from error
