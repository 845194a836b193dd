"""Codes a picture as a stock P picture whose one reference is built by the caller, and never sent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, qp_map_shape
from onboard.codecs.direct import DirectEncoder, direct_works, smallest_block
from onboard.codecs.opening import open_encoder
from onboard.codecs.paired import PairedEncoder
from onboard.codecs.x265 import X265
from onboard.frame import Picture, Plane, Video

_MIN_SIDE = 64


@dataclass(frozen=True)
class Attempt:
    """One coding of a picture: the bytes to send, and what a decoder will get from them."""

    data: bytes
    picture: Picture
    parameter_sets: tuple[bytes, ...]


class VirtualEncoder:
    """Takes pictures of the video's size, whatever that is. A picture may be coded several times; `keep` one."""

    def __init__(self, video: Video, codec: str = "h265", preset: str = "medium", choice: str = "auto") -> None:
        # Whole blocks only: cropping would hide part of the reference from the decoder's side.
        block = 16 if codec == "h264" else smallest_block(preset)
        width, height = (max(-(-side // block) * block, _MIN_SIDE) for side in (video.width, video.height))
        self._setup = CodecSetup(Video(width, height, video.fps), codec, preset, paired=True, flat=True)
        self._choice = choice
        self._way = self._open()
        self._sets_sent: tuple[bytes, ...] = ()

    @property
    def name(self) -> str:
        return self._way.name

    def _open(self) -> DirectEncoder | PairedEncoder:
        encoder = open_encoder(self._setup, self._choice)
        if isinstance(encoder, X265) and direct_works():
            encoder.close()
            return DirectEncoder(self._setup)
        return PairedEncoder(encoder, self._setup.codec)

    def encode(self, picture: Picture, reference: Picture | None, qp_map: Plane, *, key: bool) -> Attempt:
        """With no reference the picture is an IDR. With `key` it carries all else that a new decoder needs."""
        if self._setup.flat and qp_map.min() != qp_map.max():
            self._way.close()
            self._setup = replace(self._setup, flat=False)
            self._way = self._open()
        codec, size = self._setup.codec, (self._setup.video.width, self._setup.video.height)
        rows, columns = qp_map_shape(*size)
        qp_map = np.pad(qp_map, ((0, rows - qp_map.shape[0]), (0, columns - qp_map.shape[1])), mode="edge")
        padded = None if reference is None else reference.fitted(*size)
        units, decoded = self._way.encode(picture.fitted(*size), padded, qp_map)
        sets = tuple(unit for unit in units if nal.is_parameter_set(unit, codec))
        if not key and sets == self._sets_sent:
            units = [unit for unit in units if unit not in sets]
        return Attempt(nal.compact(nal.join(units), codec), decoded.fitted(picture.width, picture.height), sets)

    def keep(self, attempt: Attempt) -> None:
        """Says that this attempt is the one that is sent."""
        self._sets_sent = attempt.parameter_sets

    def close(self) -> None:
        self._way.close()
