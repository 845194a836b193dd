"""The one interface behind which x264, x265 and the VCU stand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from onboard.frame import Picture, Plane, Video

QP_BLOCK = 16


def qp_map_shape(width: int, height: int) -> tuple[int, int]:
    return -(-height // QP_BLOCK), -(-width // QP_BLOCK)


def flat_qp_map(width: int, height: int, qp: int) -> Plane:
    return np.full(qp_map_shape(width, height), qp, np.uint8)


@dataclass(frozen=True)
class CodecSetup:
    """How to open an encoder. `video` gives the coded size, which is even, and the labels for the stream.

    `paired`: frames will alternate between a virtual reference and a real picture, so use one reference and no
    weighted prediction. `refresh`: frames for a wave of intra blocks to cross the picture, or 0 for none.
    """

    video: Video
    codec: str = "h265"
    preset: str = "medium"
    paired: bool = False
    refresh: int = 0


class VideoEncoder(Protocol):
    """Codes each picture at once, as an IDR if `key` and otherwise as a P picture. Raises `DeviceError` if it can't."""

    @property
    def name(self) -> str: ...

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        """An Annex B access unit; an IDR comes with its parameter sets. `qp_map` has a QP for each 16x16 block."""

    def close(self) -> None: ...
