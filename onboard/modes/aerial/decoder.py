"""Aerial mode's ground side."""

from __future__ import annotations

from pathlib import Path

from onboard.codecs.virtual_decoder import VirtualDecoder
from onboard.errors import StreamError
from onboard.frame import Frame, Picture
from onboard.kernels import Kernels
from onboard.modes.aerial.history import History, rounded
from onboard.modes.aerial.payload import Payload, checksum, unpack
from onboard.modes.base import Decoded
from onboard.stream.records import Record


class AerialDecoder:
    """A `Decoder`. `conforming` is passed to the `VirtualDecoder`."""

    def __init__(self, kernels: Kernels, map_folder: Path | None = None, *, conforming: bool | None = None) -> None:
        self._kernels = kernels
        self._conforming = conforming
        self._codecs: dict[str, VirtualDecoder] = {}
        self._last: Payload | None = None
        self._history: History | None = None

    def decode(self, record: Record) -> list[Decoded]:
        if len(record.stamps) != 1:
            raise StreamError("an aerial record holds more than one frame")
        if record.key:
            self._last = self._history = None
        reference = self._advance(record) if record.payload else None
        if self._history is None:
            raise StreamError("a frame repeats one that never came")
        (stamp,), size = record.stamps, (record.video.width, record.video.height)
        frame = Frame(self._history.picture.resized(*size), stamp.time_us, stamp.pose)
        return [Decoded(stamp.index, frame, record.video, repeated=not record.payload, prediction=reference)]

    def finish(self) -> list[Decoded]:
        return []

    def _advance(self, record: Record) -> Picture | None:
        """Decodes a frame into the history, and gives the reference that it was predicted from."""
        payload = unpack(record.payload, self._last, record.video)
        run, predicted, reference = payload.run, None, None
        if self._history is not None and payload.recipe is not None:
            predicted = self._history.predict(payload.recipe)
            reference = rounded(self._kernels, predicted)
        if run.codec not in self._codecs:
            self._codecs[run.codec] = VirtualDecoder(run.codec, conforming=self._conforming)
        picture = self._codecs[run.codec].decode(payload.data, reference).fitted(run.width, run.height)
        if checksum(picture) != payload.check:
            raise StreamError("a decoded frame differs from the encoder's")
        self._last, self._history = payload, History(self._kernels, picture, predicted, run.doubt)
        return reference
