"""The VCU's QP table. Nothing on the board checks one, and a short one is read past its end, so all checks are here."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import QP_BLOCK
from onboard.coding import MAX_QP
from onboard.frame import Plane

_BLOCK = {"h264": 16, "h265": 32}
_HEADER_BYTES = 64
_ALIGNMENT = 128
_QP_BITS, _INTRA, _ZERO_VECTOR = 0x3F, 0x40, 0x80


def table_shape(codec: str, width: int, height: int) -> tuple[int, int]:
    return -(-height // _BLOCK[codec]), -(-width // _BLOCK[codec])


def block_qps(qp_map: Plane, codec: str) -> Plane:
    """A QP for each of the VCU's blocks: the finest of those that it covers, so that no region is short-changed."""
    step = _BLOCK[codec] // QP_BLOCK
    rows = np.minimum.reduceat(qp_map, range(0, qp_map.shape[0], step), axis=0)
    return np.asarray(np.minimum.reduceat(rows, range(0, qp_map.shape[1], step), axis=1), np.uint8)


def pack_table(
    qps: NDArray[np.integer],
    shape: tuple[int, int],
    *,
    relative: bool = False,
    intra: NDArray[np.bool_] | bool = False,
    zero_vector: NDArray[np.bool_] | bool = False,
) -> bytes:
    """The payload of an `omx-alg/load-qp` event. The flags force a block to be intra, or to have no motion."""
    low, high = (-32, 31) if relative else (0, MAX_QP)
    if qps.shape != shape or qps.min() < low or qps.max() > high:
        raise ValueError(f"a QP table must hold {low} to {high} for each of {shape[1]}x{shape[0]} blocks")
    if np.logical_and(intra, zero_vector).any():
        raise ValueError("a block cannot be both intra and without motion")
    blocks = (qps.astype(np.int16) & _QP_BITS | intra * _INTRA | zero_vector * _ZERO_VECTOR).astype(np.uint8)
    return bytes(_HEADER_BYTES) + blocks.tobytes() + bytes(-blocks.size % _ALIGNMENT)
