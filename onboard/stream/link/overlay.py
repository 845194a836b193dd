"""What the encoder decided for a frame, for the ground page to draw. It is sent only while someone is looking."""

from __future__ import annotations

import base64
from typing import NamedTuple

import numpy as np

from onboard.errors import StreamError
from onboard.frame import Box, Plane
from onboard.stream.link.wire import pack_note, unpack_note

_MAX_COLUMNS = 80


class Overlay(NamedTuple):
    regions: tuple[Box, ...]
    qp_map: Plane

    def packed(self) -> bytes:
        step = -(-max(self.qp_map.shape) // _MAX_COLUMNS)
        cells = self.qp_map[::step, ::step]
        qps = base64.b16encode(cells.astype(np.uint8).tobytes()).decode()
        regions = [[int(value) for value in box] for box in self.regions]
        return pack_note({"regions": regions, "columns": cells.shape[1], "qps": qps})

    @classmethod
    def unpacked(cls, data: bytes) -> Overlay:
        note = unpack_note(data)
        try:
            regions = tuple(Box(*map(int, box)) for box in note["regions"])
            qp_map = np.frombuffer(base64.b16decode(note["qps"]), np.uint8).reshape(-1, note["columns"])
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise StreamError("an overlay is malformed") from error
        if not qp_map.size or max(qp_map.shape) > _MAX_COLUMNS:
            raise StreamError("an overlay's QP map has an impossible size")
        return cls(regions, qp_map)
