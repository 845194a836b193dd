"""Aerial mode's airborne side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onboard.codecs.virtual import Attempt, VirtualEncoder
from onboard.coding import DEFAULT_QP, Coding
from onboard.frame import Frame, Picture, Video, squared_error
from onboard.kernels import open_kernels
from onboard.maps import open_map
from onboard.modes.aerial.drafting import Draft, Drafter
from onboard.modes.aerial.emphasis import Emphasis, emphasis
from onboard.modes.aerial.payload import checksum
from onboard.modes.base import Coded
from onboard.modes.steering import Plan, Slot, Steering
from onboard.stream.records import RecordWriter
from onboard.stream.stamps import Stamp

_MAX_INSISTS = 2


class AerialEncoder:
    """An `Encoder`."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._atlas = None if coding.map is None else open_map(coding.map)
        self._kernels = open_kernels(coding.kernels)
        self._steering = Steering(video, coding)
        self._writer = RecordWriter("aerial", video)
        self._size = video.width, video.height
        self._codec, self._drafter = self._open()
        self._shown: Picture | None = None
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
            **({"map": self._atlas.status()} if self._atlas else {}),
            **self._steering.status(),
        }

    def _open(self) -> tuple[VirtualEncoder, Drafter]:
        """The parts that work at the coded size."""
        coding = self._coding
        codec = VirtualEncoder(Video(*self._size, self._video.fps), coding.codec, coding.preset, coding.encoder)
        return codec, Drafter(self._kernels, self._video, coding, self._size, self._atlas)

    def _repeat(self, frame: Frame, stamp: Stamp) -> Coded:
        assert self._shown is not None
        error = self._error(frame, self._shown)
        return Coded(self._writer.write([stamp], b"", key=False), False, (stamp,), (error,), skipped=1)

    def _error(self, frame: Frame, decoded: Picture) -> float:
        return squared_error(frame.picture, decoded.resized(self._video.width, self._video.height))

    def _code(self, frame: Frame, stamp: Stamp, slot: Slot) -> Coded | None:
        """None if the rate calls for skipping the frame after all, or for another size."""
        if self._size != (slot.width, slot.height):
            self._codec.close()
            self._size = slot.width, slot.height
            self._codec, self._drafter = self._open()
        picture = frame.picture.resized(*self._size)
        draft = self._drafter.draft(replace(frame, picture=picture), self._qp, key=slot.key)
        to_key = self._coding.keyint - 1 - (0 if slot.key else self._index - self._key_index)
        extra = emphasis(draft.motion, *self._size, draft.since_fresh, max(to_key, 0))
        plan: Plan | None = self._plan(frame, stamp, slot, draft, extra)
        while plan is not None:
            if plan.skip or self._size != (plan.width, plan.height):
                return None
            taken, attempt = self._attempt(draft, plan, key=slot.key)
            payload = replace(draft.payload, check=checksum(attempt.picture), data=attempt.data)
            packed = self._drafter.packed(draft, payload)
            plan = self._steering.retry(self._writer.size([stamp], len(packed), key=slot.key))
        self._codec.keep(attempt)
        self._drafter.keep(draft, payload, attempt.picture)
        self._shown, self._qp = attempt.picture, taken.qp - extra.frame
        self._key_index = self._index if slot.key else self._key_index
        data = self._writer.write([stamp], packed, key=slot.key)
        return Coded(data, slot.key, (stamp,), (self._error(frame, attempt.picture),), taken.qp_map, taken.regions)

    def _attempt(self, draft: Draft, plan: Plan, *, key: bool) -> tuple[Plan, Attempt]:
        """Codes the frame, and again more finely wherever the codec passed over a change since the maps."""
        attempt = self._codec.encode(draft.frame.picture, draft.reference, plan.qp_map, key=key)
        for _ in range(_MAX_INSISTS):
            if draft.changes is None or (finer := draft.changes.insisted(attempt.picture, plan.qp_map)) is None:
                break
            plan = replace(plan, qp_map=finer)
            attempt = self._codec.encode(draft.frame.picture, draft.reference, finer, key=key)
        return plan, attempt

    def _plan(self, frame: Frame, stamp: Stamp, slot: Slot, draft: Draft, extra: Emphasis) -> Plan:
        changes = draft.changes
        return self._steering.plan(
            frame,
            motion=None if draft.motion is None else np.linalg.inv(draft.motion).astype(np.float64),
            prediction=draft.reference,
            picture=draft.frame.picture,
            qp_offset=extra.frame,
            block_offsets=changes.offsets(self._qp + extra.frame, extra.blocks) if changes else extra.blocks,
            side_bytes=self._writer.size([stamp], len(self._drafter.packed(draft, draft.payload)), key=slot.key),
            novelty=changes.novelty if changes else None,
        )
