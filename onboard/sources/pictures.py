"""Folders of pictures, and single ones."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import av

from onboard.errors import InputError
from onboard.frame import MAX_PIXELS, Frame, check_size
from onboard.sources.base import Source
from onboard.sources.decoding import DEFAULT_FPS
from onboard.sources.pixels import Converter, Orientation, describe_video, fit_tone, has_counts
from onboard.sources.tiff import decode_tiff
from onboard.textfile import read_bytes

if TYPE_CHECKING:
    from PIL.Image import Exif, Image

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm", ".pnm")
# FFmpeg's decoder for each of Pillow's formats. Pillow reads the headers; FFmpeg keeps a JPEG's own YUV samples.
_DECODERS = {"JPEG": "mjpeg", "PNG": "png", "BMP": "bmp", "WEBP": "webp", "PPM": "ppm"}
_ORIENTATION_TAG = 0x0112
_TONE_SAMPLES = 16
_MAX_FILE_BYTES = 8 * MAX_PIXELS + 10_000_000  # Uncompressed 16-bit RGBA, and its metadata.


def natural_key(path: Path) -> tuple[list[tuple[str, float]], str]:
    """Sorts `frame2` before `frame10` whatever the case, and a time of `7.25` before one of `7.5`."""
    if re.fullmatch(r"\d{9,}\.\d+", path.stem, re.ASCII):
        return [("", float(path.stem))], path.name
    parts = re.findall(r"(\D*)(\d*)", path.stem.casefold(), re.ASCII)
    return [(text, int(digits or -1)) for text, digits in parts[:-1]], path.name


def list_pictures(folder: Path) -> list[Path]:
    try:
        found = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror}; check its rights") from error
    return sorted((path for path in found if path.is_file()), key=natural_key)


@contextmanager
def picture_header(path: Path) -> Iterator[tuple[Image, Exif]]:
    """A picture's header and EXIF, with no pixel decoded."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow remarks on odd EXIF and on large sizes, which are checked here.
        try:
            # Given a path, Pillow maps a plain TIFF into memory, and then garbles one that lies on its side.
            with path.open("rb") as file, Image.open(file, formats=[*_DECODERS, "TIFF"]) as image:
                check_size(image.width, image.height, str(path))
                yield image, Image.Image.getexif(image)  # PNG's own method would decode the picture.
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is past the limit of 8192 a side and 35 megapixels; scale it down") from error
        except InputError:
            raise
        except (OSError, ValueError, SyntaxError) as error:
            raise InputError(f"{path} is not a picture, or is damaged; remove it or copy it again") from error


class _Entry(NamedTuple):
    path: Path
    kind: str
    size: tuple[int, int]
    orientation: Orientation


def _entry(path: Path) -> _Entry:
    with picture_header(path) as (image, exif):
        upright = image.format == "TIFF"  # Pillow turns these itself.
        orientation = Orientation() if upright else Orientation.from_exif(exif.get(_ORIENTATION_TAG))
        size = (image.height, image.width) if orientation.swap else image.size
        return _Entry(path, image.format or "", size, orientation)


def _decode(entry: _Entry) -> av.VideoFrame:
    if entry.kind == "TIFF":
        with picture_header(entry.path) as (image, tags):
            return decode_tiff(entry.path, image, tags)
    decoder = cast(av.VideoCodecContext, av.CodecContext.create(_DECODERS.get(entry.kind, "mjpeg"), "r"))
    decoder.options = {"err_detect": "explode", "max_pixels": str(2 * MAX_PIXELS)}
    decoder.thread_count = 1
    try:
        packet = av.Packet(read_bytes(entry.path, "picture", _MAX_FILE_BYTES))
        return [*decoder.decode(packet), *decoder.decode(None)][0]
    except (av.FFmpegError, IndexError) as error:
        raise InputError(f"{entry.path} is cut short or damaged; remove it or copy it again") from error


class Pictures(Source):
    """Pictures of one size and depth, at the default frame rate."""

    def __init__(self, files: Sequence[Path], frames: int | None = None) -> None:
        self._entries = [_entry(path) for path in files[:frames]]
        first = self._entries[0]
        for entry in self._entries:
            if entry.size != first.size:
                sizes = ["{} is {}x{}".format(each.path.name, *each.size) for each in (first, entry)]
                raise InputError(f"{first.path.parent} mixes sizes: {' and '.join(sizes)}; keep one size in a folder")
        decoded = _decode(first)
        tone = fit_tone(self._spread_frames()) if has_counts(decoded) else None
        super().__init__(describe_video(decoded, first.orientation, DEFAULT_FPS, Fraction(1), tone), len(self._entries))
        self.files, self.total = tuple(files), len(files)

    def close(self) -> None:
        """Nothing is held open between pictures."""

    def _spread_frames(self) -> Iterator[av.VideoFrame]:
        last = len(self._entries) - 1
        places = {round(step * last / (_TONE_SAMPLES - 1)) for step in range(_TONE_SAMPLES)}
        return filter(has_counts, (_decode(self._entries[place]) for place in places))

    def _frames(self) -> Iterator[Frame]:
        converter = Converter(self.video)
        for index, entry in enumerate(self._entries):
            decoded = _decode(entry)
            if has_counts(decoded) != (self.video.tone is not None):
                raise InputError(
                    f"{entry.path.parent} mixes 8-bit and 16-bit pictures, at {entry.path.name}; part them"
                )
            yield converter.convert(decoded, entry.orientation, round(index * 1_000_000 / self.video.fps))
