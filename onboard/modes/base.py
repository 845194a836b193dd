"""What every mode's encoder and decoder look like to the programs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from onboard.frame import Box, Frame, Picture, Plane, Text, Video
from onboard.stream.records import Record
from onboard.stream.stamps import Stamp


@dataclass(frozen=True)
class Coded:
    """Bytes to store or send as one message: whole records, or in standard mode an Annex B access unit.

    `errors` has each frame's `squared_error` against what the ground will show, where the encoder knows it.
    `qp_map` has a QP for each 16x16 block. `texts` are what a screen showed. `skipped` counts the stamps for
    which nothing new is sent.
    """

    data: bytes
    key: bool
    stamps: tuple[Stamp, ...]
    errors: tuple[float, ...] = ()
    qp_map: Plane | None = None
    regions: tuple[Box, ...] = ()
    texts: tuple[Text, ...] = ()
    skipped: int = 0


@dataclass(frozen=True)
class Decoded:
    """A frame as the ground shows it, at the size that went in. `repeated`: the encoder skipped it to hold the rate."""

    index: int
    frame: Frame
    video: Video
    repeated: bool = False
    texts: tuple[Text, ...] = ()
    prediction: Picture | None = None


class Encoder(Protocol):
    """Made as `Encoder(video, coding)`. It numbers the frames that it is given from 0, and belongs to one thread."""

    def encode(self, frame: Frame) -> list[Coded]: ...

    def finish(self) -> list[Coded]:
        """Gives whatever is held back, then the end record, and frees the encoder."""

    def request_key(self) -> None:
        """Makes a point at which a receiver can start, as soon as the rate allows."""

    def set_bitrate(self, bitrate: int) -> None: ...

    def set_roi(self, roi: Sequence[str]) -> None:
        """Replaces the regions of interest, spelled as for `--roi`."""

    def backends(self) -> dict[str, str]:
        """What runs each stage now, and why if it is a fallback: such as {"encoder": "x265", "warp": "native"}."""


class Decoder(Protocol):
    """Made as `Decoder(kernels, map_folder)`, and fed unbroken runs of records that each start with a key.

    It raises `StreamError` rather than give a picture that may be wrong, and is then fed from the next key on.
    """

    def decode(self, record: Record) -> list[Decoded]: ...

    def finish(self) -> list[Decoded]:
        """Gives whatever is held back."""
