"""Aerial mode's ground side."""

from __future__ import annotations

from pathlib import Path

from onboard.codecs.virtual_decoder import VirtualDecoder
from onboard.errors import StreamError
from onboard.frame import Frame, Picture
from onboard.kernels import Kernels
from onboard.maps import Map, MapError, open_map
from onboard.maps.memory import Memory
from onboard.modes.aerial.history import History, Planes, ground_of, lit, rounded
from onboard.modes.aerial.payload import Payload, Run, checksum, unpack
from onboard.modes.base import Decoded
from onboard.stream.records import Record


class AerialDecoder:
    """A `Decoder`. `conforming` is passed to the `VirtualDecoder`."""

    def __init__(self, kernels: Kernels, map_folder: Path | None = None, *, conforming: bool | None = None) -> None:
        self._kernels = kernels
        self._map_folder = map_folder
        self._atlas: Map | None = None
        self._memory: Memory | None = None
        self._conforming = conforming
        self._codecs: dict[str, VirtualDecoder] = {}
        self._last: Payload | None = None
        self._history: History | None = None

    def decode(self, record: Record) -> list[Decoded]:
        if len(record.stamps) != 1:
            raise StreamError("an aerial record holds more than one frame")
        if record.key:
            self._last = self._history = self._memory = None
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
        payload = unpack(record.payload, self._last, record.video, self._memory.guesses if self._memory else None)
        run = payload.run
        if self._memory is None:
            size = run.width, run.height
            self._memory = Memory(self._kernels, size, self._map_for(run), full_range=record.video.full_range)
        predicted = self._predict(payload, self._memory)
        reference = None if predicted is None else rounded(self._kernels, predicted)
        if run.codec not in self._codecs:
            self._codecs[run.codec] = VirtualDecoder(run.codec, conforming=self._conforming)
        picture = self._codecs[run.codec].decode(payload.data, reference).fitted(run.width, run.height)
        if checksum(picture) != payload.check:
            raise StreamError("a decoded frame differs from the encoder's")
        self._memory.remember(ground_of(picture, payload.recipe.overlay), payload.blend, payload.recipe.corners)
        self._last, self._history = payload, History(self._kernels, picture, predicted, run.doubt)
        return reference

    def _predict(self, payload: Payload, memory: Memory) -> Planes | None:
        recipe, history = payload.recipe, self._history
        ground = history and history.behind(recipe.overlay)
        if payload.blend is not None:
            fused = memory.fuse(payload.blend, ground.moved(recipe) if ground else None)
            planes = lit(self._kernels, fused, recipe.light)
        elif ground:
            planes = ground.predict(recipe)
        else:
            return None
        return history.overlaid(planes, recipe.overlay) if history else planes

    def _map_for(self, run: Run) -> Map | None:
        if run.map is None:
            return None
        if self._map_folder is None:
            raise MapError(f"the stream needs the map {run.map}; give its folder with --map")
        if self._atlas is None or not self._atlas.name.startswith(run.map):
            self._atlas = open_map(self._map_folder, run.map)
        return self._atlas
