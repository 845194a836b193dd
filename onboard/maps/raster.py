"""A piece of remembered ground, be it a tile, a window of tiles or a whole frame, and its file format."""

from __future__ import annotations

import struct
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Picture, plane_sizes
from onboard.kernels.warp import Samples

Mask = NDArray[np.bool_]

LEVEL = 16  # Samples have four fractional bits.
CELL = 8  # Ground is known or unknown in squares of this many pixels.
_HEAD = struct.Struct("<4sHHBB")
_MAGIC = b"OFR1"


def cells(width: int, height: int) -> tuple[int, int]:
    return -(-height // CELL), -(-width // CELL)


def is_grey(picture: Picture) -> bool:
    return all(plane.min() == plane.max() == NEUTRAL for plane in (picture.u, picture.v))


def halved(plane: NDArray[np.integer]) -> NDArray[np.int32]:
    """The rounded mean of each 2x2 block. An odd edge repeats."""
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, ((0, plane.shape[0] % 2), (0, plane.shape[1] % 2)), mode="edge")
    rows = np.add(plane[::2], plane[1::2], dtype=np.int32)
    return np.asarray(rows[:, ::2] + rows[:, 1::2] + 2 >> 2)


@dataclass(frozen=True, eq=False)
class Raster:
    """Luma, and 4:2:0 chroma unless the ground is grey. `known` says which cells were really seen."""

    planes: tuple[Samples, ...]
    known: Mask

    @property
    def width(self) -> int:
        return int(self.planes[0].shape[1])

    @property
    def height(self) -> int:
        return int(self.planes[0].shape[0])

    @property
    def nbytes(self) -> int:
        return sum(plane.nbytes for plane in self.planes)

    @classmethod
    def whole(cls, *planes: Samples) -> Raster:
        return cls(planes, np.ones(cells(*planes[0].shape[::-1]), np.bool_))

    @classmethod
    def from_picture(cls, picture: Picture) -> Raster:
        planes = picture[:1] if is_grey(picture) else picture
        return cls.whole(*(np.multiply(plane, LEVEL, dtype=np.int16) for plane in planes))

    @classmethod
    def unknown(cls, width: int, height: int, *, colour: bool) -> Raster:
        sizes = plane_sizes(width, height)[: 3 if colour else 1]
        planes = tuple(np.full((h, w), NEUTRAL * LEVEL, np.int16) for w, h in sizes)
        return cls(planes, np.zeros(cells(width, height), np.bool_))

    def paste(self, piece: Raster, x: int, y: int) -> None:
        """Copies in a piece that fits, at whole cells."""
        for plane, part, step in zip(self.planes, piece.planes, (1, 2, 2), strict=False):
            plane[y // step :, x // step :][: part.shape[0], : part.shape[1]] = part
        self.known[y // CELL :, x // CELL :][: piece.known.shape[0], : piece.known.shape[1]] = piece.known

    def halved(self) -> Raster:
        known = halved(self.known * np.int32(4)) == 4
        return Raster(tuple(halved(plane).astype(np.int16) for plane in self.planes), known)

    def picture(self) -> Picture:
        planes = [np.clip(plane / LEVEL + 0.5, 0, 255).astype(np.uint8) for plane in self.planes]
        return Picture.from_grey(planes[0]) if len(planes) == 1 else Picture(*planes)

    def to_bytes(self, dropped_bits: int) -> bytes:
        """The file's bytes, with this many of the fractional bits rounded away."""
        body = [np.packbits(self.known).tobytes()]
        for plane in self.planes:
            coarse = (np.minimum(plane, 32767 - LEVEL) + (1 << dropped_bits >> 1)) >> dropped_bits
            steps = np.diff(coarse, axis=1, prepend=np.int16(0))
            folded = (steps << 1 ^ steps >> 15).astype("<u2").view(np.uint8)
            body += [folded[:, ::2].tobytes(), folded[:, 1::2].tobytes()]
        packer = zlib.compressobj(strategy=zlib.Z_RLE)  # As small as the default on pictures, and far faster.
        head = _HEAD.pack(_MAGIC, self.width, self.height, len(self.planes), dropped_bits)
        return head + packer.compress(b"".join(body)) + packer.flush()

    @classmethod
    def from_bytes(cls, data: bytes) -> Raster:
        """Raises ValueError if the bytes are not a raster."""
        try:
            magic, width, height, count, dropped_bits = _HEAD.unpack_from(data)
            sizes, (rows, columns) = plane_sizes(width, height)[:count], cells(width, height)
            at = -(-rows * columns // 8)
            length = at + sum(2 * w * h for w, h in sizes)
            body = np.frombuffer(zlib.decompressobj().decompress(data[_HEAD.size :], length + 1), np.uint8)
        except (struct.error, zlib.error) as error:
            raise ValueError("not a raster") from error
        if magic != _MAGIC or count not in (1, 3) or dropped_bits > 4 or len(body) != length or not width * height:
            raise ValueError("not a raster")
        known = np.unpackbits(body[:at], count=rows * columns).reshape(rows, columns).astype(np.bool_)
        planes = []
        for w, h in sizes:
            low, high = body[at : at + 2 * w * h].reshape(2, h, w)
            folded = np.left_shift(high, 8, dtype=np.uint16) | low
            steps = (folded >> 1 ^ -(folded & 1)).view(np.int16)
            planes.append(np.cumsum(steps, axis=1, dtype=np.int16) << dropped_bits)
            at += 2 * w * h
        return cls(tuple(planes), known)
