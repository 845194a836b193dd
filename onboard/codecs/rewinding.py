"""Takes back a P picture, which no stock encoder can do, by coding everything since the last key again."""

from __future__ import annotations

from typing import NamedTuple

from onboard.codecs.base import CodecSetup
from onboard.codecs.opening import open_encoder
from onboard.codecs.x264 import X264
from onboard.codecs.x265 import X265
from onboard.frame import Picture, Plane

_MAX_PIXELS = 130_000_000  # 200 MB of pictures: 60 frames of 1080p.


class _Step(NamedTuple):
    picture: Picture
    qp_map: Plane
    data: bytes


class RewindingEncoder:
    """Each `encode` is a trial, which the next one replaces unless `keep` is called.

    With `rewinds` off, or when it cannot rewind, a trial that is not kept makes the next picture a key.
    """

    def __init__(self, setup: CodecSetup, choice: str, *, rewinds: bool) -> None:
        self.setup = setup
        self._encoder = open_encoder(setup, choice)
        self._rewinds = rewinds and isinstance(self._encoder, X264 | X265)
        self._steps: list[_Step] | None = [] if self._rewinds else None
        self._trial: _Step | None = None
        self._started = False

    @property
    def name(self) -> str:
        return self._encoder.name

    @property
    def can_rewind(self) -> bool:
        return bool(self._steps)

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        key = key or not self._started or (self._trial is not None and not self._rewind())
        if key and self._rewinds:
            self._restart()
        self._trial = _Step(picture, qp_map, self._encoder.encode(picture, qp_map, key=key))
        return self._trial.data

    def keep(self) -> None:
        assert self._trial is not None
        if self._steps is not None:
            self._steps.append(self._trial)
            if len(self._steps) * self._trial.picture.y.size > _MAX_PIXELS:
                self._steps = None
        self._trial, self._started = None, True

    def _restart(self) -> None:
        """An encoder remembers things across a key, so only a new one can be relied on to repeat itself."""
        if self._steps is not None and len(self._steps) == 1 and self.setup.codec == "h264":
            # Two H.264 keys in a row must be numbered differently, which a new encoder would not do.
            self._steps = None
        elif self._started or self._trial is not None:
            self._reopen()
            self._steps = []

    def _reopen(self) -> None:
        self._encoder.close()
        self._encoder = open_encoder(self.setup, "software")

    def _rewind(self) -> bool:
        if not self._steps:
            return False
        self._reopen()
        replayed = (self._encoder.encode(step.picture, step.qp_map, key=not at) for at, step in enumerate(self._steps))
        return all(data == step.data for data, step in zip(replayed, self._steps, strict=True))

    def close(self) -> None:
        self._encoder.close()
