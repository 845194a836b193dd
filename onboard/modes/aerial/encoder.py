"""Aerial mode's airborne side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onboard.codecs.virtual import VirtualEncoder
from onboard.coding import DEFAULT_QP, Coding
from onboard.frame import Frame, Picture, Video, squared_error
from onboard.kernels import open_kernels
from onboard.modes.aerial.choosing import Chooser
from onboard.modes.aerial.emphasis import emphasis
from onboard.modes.aerial.history import History, Planes, doubt_for, rounded
from onboard.modes.aerial.payload import Payload, Run, checksum, pack
from onboard.modes.base import Coded
from onboard.modes.steering import Plan, Slot, Steering
from onboard.motion import pose_prior
from onboard.pose import Floats
from onboard.stream.records import RecordWriter
from onboard.stream.stamps import Stamp


@dataclass(frozen=True)
class _Sent:
    """The last frame that was coded. Its picture is the camera's, at the coded size."""

    frame: Frame
    payload: Payload
    history: History
    since_fresh: int
    tracked: bool


@dataclass(frozen=True)
class _Draft:
    """A frame before the codec has seen it. `motion` takes its pixels to the last frame's."""

    payload: Payload
    motion: Floats | None
    predicted: Planes | None = None
    reference: Picture | None = None
    since_fresh: int = 0


class AerialEncoder:
    """An `Encoder`."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._kernels = open_kernels(coding.kernels)
        self._chooser = Chooser(self._kernels, coding.motion)
        self._steering = Steering(video, coding)
        self._writer = RecordWriter("aerial", video)
        self._size = video.width, video.height
        self._codec = self._open_codec()
        self._sent: _Sent | None = None
        self._qp = DEFAULT_QP if coding.qp is None else coding.qp
        self._index = self._key_index = 0

    def encode(self, frame: Frame) -> list[Coded]:
        stamp, coded = Stamp(self._index, frame.time_us, frame.pose), None
        while coded is None:
            slot = self._steering.schedule(frame)
            coded = self._repeat(frame, stamp) if slot.skip else self._code(frame, stamp, slot)
        self._steering.spent(len(coded.data))
        self._index += 1
        return [coded]

    def finish(self) -> list[Coded]:
        self._codec.close()
        self._kernels.close()
        return [Coded(self._writer.end(), key=False, stamps=())]

    def request_key(self) -> None:
        self._steering.request_key()

    def set_bitrate(self, bitrate: int) -> None:
        self._steering.set_bitrate(bitrate)

    def set_roi(self, roi: Sequence[str]) -> None:
        self._steering.set_roi(roi)

    def backends(self) -> dict[str, str]:
        kernels = self._kernels.backends()
        return {
            "encoder": self._codec.name,
            "warp": kernels["warp"],
            "match": kernels["match"],
            **self._steering.status(),
        }

    def _open_codec(self) -> VirtualEncoder:
        coding = self._coding
        return VirtualEncoder(Video(*self._size, self._video.fps), coding.codec, coding.preset, coding.encoder)

    def _repeat(self, frame: Frame, stamp: Stamp) -> Coded:
        assert self._sent is not None
        error = self._error(frame, self._sent.history.picture)
        return Coded(self._writer.write([stamp], b"", key=False), False, (stamp,), (error,))

    def _error(self, frame: Frame, decoded: Picture) -> float:
        return squared_error(frame.picture, decoded.resized(self._video.width, self._video.height))

    def _code(self, frame: Frame, stamp: Stamp, slot: Slot) -> Coded | None:
        """None if the rate calls for skipping the frame after all, or for another size."""
        if self._size != (slot.width, slot.height):
            self._codec.close()
            self._size = slot.width, slot.height
            self._codec = self._open_codec()
        scaled = replace(frame, picture=frame.picture.resized(*self._size))
        draft = self._draft(scaled, None if slot.key else self._sent)
        to_key = self._coding.keyint - 1 - (0 if slot.key else self._index - self._key_index)
        extra = emphasis(draft.motion, *self._size, draft.since_fresh, max(to_key, 0))
        plan: Plan | None = self._steering.plan(
            frame,
            motion=None if draft.motion is None else np.linalg.inv(draft.motion).astype(np.float64),
            prediction=draft.reference,
            picture=scaled.picture,
            qp_offset=extra.frame,
            block_offsets=extra.blocks,
            side_bytes=self._writer.size([stamp], len(self._packed(draft.payload, slot)), key=slot.key),
        )
        while plan is not None:
            if plan.skip or self._size != (plan.width, plan.height):
                return None
            taken, attempt = plan, self._codec.encode(scaled.picture, draft.reference, plan.qp_map, key=slot.key)
            payload = replace(draft.payload, check=checksum(attempt.picture), data=attempt.data)
            packed = self._packed(payload, slot)
            plan = self._steering.retry(self._writer.size([stamp], len(packed), key=slot.key))
        self._codec.keep(attempt)
        history = History(self._kernels, attempt.picture, draft.predicted, payload.run.doubt)
        self._sent = _Sent(scaled, payload, history, draft.since_fresh, tracked=draft.motion is not None)
        self._qp, self._key_index = taken.qp - extra.frame, self._index if slot.key else self._key_index
        data = self._writer.write([stamp], packed, key=slot.key)
        return Coded(data, slot.key, (stamp,), (self._error(frame, attempt.picture),), taken.qp_map, taken.regions)

    def _draft(self, frame: Frame, last: _Sent | None) -> _Draft:
        """Builds the reference for a frame of the coded size. There is no `last` for a key."""
        motion = self._motion(frame)
        if last is None:
            run = Run(self._coding.codec, *self._size, doubt_for(self._qp))
            return _Draft(Payload(run, None, 0, b""), motion)
        recipe = self._chooser.choose(frame.picture.y, last.history, motion, self._qp)
        predicted = last.history.predict(recipe)
        # A cut starts a new picture that later frames build on. Sky or water, with no motion for long, does not.
        since_fresh = 0 if motion is None and last.tracked else last.since_fresh + 1
        payload = replace(last.payload, recipe=recipe, data=b"")
        return _Draft(payload, motion, predicted, rounded(self._kernels, predicted), since_fresh)

    def _packed(self, payload: Payload, slot: Slot) -> bytes:
        return pack(payload, None if slot.key or self._sent is None else self._sent.payload, self._video)

    def _motion(self, frame: Frame) -> Floats | None:
        if self._sent is None or self._sent.frame.picture.y.shape != frame.picture.y.shape or self._coding.keyint == 1:
            return None
        last, camera = self._sent.frame, self._video.camera and self._video.camera.resized(*self._size)
        return self._chooser.motion(frame.picture.y, last.picture.y, pose_prior(camera, frame.pose, last.pose))
