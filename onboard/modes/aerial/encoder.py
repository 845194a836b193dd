"""Aerial mode's airborne side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onboard.codecs.virtual import Attempt, VirtualEncoder
from onboard.coding import DEFAULT_QP, Coding
from onboard.frame import Frame, Picture, Video, squared_error
from onboard.kernels import open_kernels
from onboard.modes.aerial.choosing import Chooser
from onboard.modes.aerial.emphasis import emphasis
from onboard.modes.aerial.history import History, rounded
from onboard.modes.aerial.payload import MAX_DOUBT, Payload, Run, checksum, pack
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
        self._index = self._key_index = self._since_fresh = 0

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
        picture, last = frame.picture.resized(*self._size), None if slot.key else self._sent
        motion = self._motion(replace(frame, picture=picture))
        if last is None:
            doubt = min(max((self._qp - 16) // 7, 0), MAX_DOUBT)
            payload = Payload(Run(self._coding.codec, *self._size, doubt), None, 0, b"")
            predicted = reference = None
        else:
            recipe = self._chooser.choose(picture.y, last.history, motion, self._qp).recipe
            payload, predicted = replace(last.payload, recipe=recipe, data=b""), last.history.predict(recipe)
            reference = rounded(self._kernels, predicted)
        since_fresh = 0 if last is None or (motion is None and self._since_fresh > 8) else self._since_fresh + 1
        to_key = self._coding.keyint - 1 - (0 if slot.key else self._index - self._key_index)
        extra = emphasis(motion, *self._size, since_fresh, max(to_key, 0))
        plan: Plan | None = self._steering.plan(
            frame,
            motion=None if motion is None else np.linalg.inv(motion),
            prediction=reference,
            picture=picture,
            qp_offset=extra.frame,
            block_offsets=extra.blocks,
            side_bytes=self._record_size(stamp, payload, last),
        )
        while plan is not None:
            if plan.skip or self._size != (plan.width, plan.height):
                return None
            taken, attempt = plan, self._codec.encode(picture, reference, plan.qp_map, key=slot.key)
            payload = replace(payload, check=checksum(attempt.picture), data=attempt.data)
            packed = pack(payload, last and last.payload, self._video)
            plan = self._steering.retry(self._writer.size([stamp], len(packed), key=slot.key))
        self._codec.keep(attempt)
        history = History(self._kernels, attempt.picture, predicted, payload.run.doubt)
        self._sent = _Sent(replace(frame, picture=picture), payload, history)
        self._qp, self._since_fresh = taken.qp - extra.frame, since_fresh
        self._key_index = self._index if slot.key else self._key_index
        data = self._writer.write([stamp], packed, key=slot.key)
        return Coded(data, slot.key, (stamp,), (self._error(frame, attempt.picture),), taken.qp_map, taken.regions)

    def _record_size(self, stamp: Stamp, payload: Payload, last: _Sent | None) -> int:
        packed = pack(payload, last and last.payload, self._video)
        return self._writer.size([stamp], len(packed), key=last is None)

    def _motion(self, frame: Frame) -> Floats | None:
        if self._sent is None or self._sent.frame.picture.y.shape != frame.picture.y.shape or self._coding.keyint == 1:
            return None
        last, camera = self._sent.frame, self._video.camera and self._video.camera.resized(*self._size)
        return self._chooser.motion(frame.picture.y, last.picture.y, pose_prior(camera, frame.pose, last.pose))
