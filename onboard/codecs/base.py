"""The one interface behind which x264, x265 and the VCU stand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from onboard.coding import MAX_QP
from onboard.frame import Picture, Plane, Video

QP_BLOCK = 16


def qp_map_shape(width: int, height: int) -> tuple[int, int]:
    return -(-height // QP_BLOCK), -(-width // QP_BLOCK)


def flat_qp_map(width: int, height: int, qp: int) -> Plane:
    return np.full(qp_map_shape(width, height), qp, np.uint8)


def split_qp_map(qp_map: Plane, width: int, height: int) -> tuple[int, NDArray[np.float32]]:
    """The picture's QP, which is the commonest in the map, and each block's offset from it."""
    if qp_map.shape != qp_map_shape(width, height) or qp_map.max() > MAX_QP:
        raise ValueError(f"a QP map must hold 0 to {MAX_QP} for each {QP_BLOCK}x{QP_BLOCK} block")
    base = int(np.bincount(qp_map.ravel()).argmax())
    return base, np.ascontiguousarray(qp_map, np.float32) - np.float32(base)


@dataclass(frozen=True)
class CodecSetup:
    """How to open an encoder. `video` gives the coded size, which is even, and the labels for the stream.

    `paired`: frames will alternate between a virtual reference and a real picture, so use one reference and no
    weighted prediction. `refresh`: frames for a wave of intra blocks to cross the picture, or 0 for none.
    `flat`: every QP map will hold one value, which lets an encoder save the bits and time that maps cost.
    `graphics`: the pictures are drawn, not filmed, so use the tools that suit sharp edges.
    """

    video: Video
    codec: str = "h265"
    preset: str = "medium"
    paired: bool = False
    refresh: int = 0
    flat: bool = False
    graphics: bool = False


class VideoEncoder(Protocol):
    """Codes each picture at once, as an IDR if `key` and otherwise as a P picture. Raises `DeviceError` if it can't."""

    @property
    def name(self) -> str: ...

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        """An Annex B access unit; an IDR comes with its parameter sets. `qp_map` has a QP for each 16x16 block."""

    def close(self) -> None: ...
