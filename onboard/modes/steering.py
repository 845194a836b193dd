"""Decides each frame for the standard, aerial and screen modes: key or not, skipped or not, its size and QP map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import qp_map_shape
from onboard.coding import DEFAULT_QP, Coding
from onboard.frame import Box, Frame, Picture, Plane, Video, plane_sizes
from onboard.pose import Floats
from onboard.roi.complexity import ComplexityMeter
from onboard.roi.control import Job, RateControl
from onboard.roi.regions import Regions
from onboard.roi.weights import Offsets, qp_map, roi_offsets


@dataclass(frozen=True)
class Slot:
    """Whether to code a frame, as a key or not, and at what size. The size changes only at a key."""

    key: bool
    skip: bool
    width: int
    height: int


@dataclass(frozen=True)
class Plan(Slot):
    """`qp` holds outside the regions, which are in the source's pixels."""

    qp: int
    qp_map: Plane
    regions: tuple[Box, ...]


def raw_bytes(video: Video) -> int:
    """The size of an uncompressed frame, against which a ratio counts."""
    if video.tone is not None:
        return 2 * video.width * video.height
    return sum(width * height for width, height in plane_sizes(video.width, video.height))


class Steering:
    """For each frame call `schedule` (optional), `plan`, `retry` (optional) and `spent`, in that order."""

    def __init__(self, video: Video, coding: Coding, *, resizable: bool = True) -> None:
        self._video = video
        self._coding = coding
        self._resizable = resizable
        self._regions = Regions(video)
        self._regions.replace(coding.roi)
        self._meter = ComplexityMeter()
        self._control: RateControl | None = None
        self._index = 0
        self._to_key = 0
        self._slot: Slot | None = None
        self._plan: Plan | None = None
        self._offsets: Offsets | None = None
        if coding.ratio is not None:
            self.set_bitrate(max(1, round(8 * raw_bytes(video) * video.fps / coding.ratio)))
        elif coding.bitrate is not None:
            self.set_bitrate(coding.bitrate)

    @property
    def bitrate(self) -> int | None:
        return None if self._control is None else self._control.bitrate

    @property
    def wants_novelty(self) -> bool:
        return False

    def status(self) -> dict[str, str]:
        return {}

    def set_bitrate(self, bitrate: int) -> None:
        if self._control is None:
            self._control = RateControl(bitrate, float(1 / self._video.fps), self._coding.keyint)
        self._control.bitrate = bitrate

    def set_roi(self, roi: Sequence[str]) -> None:
        self._regions.replace(roi)

    def request_key(self) -> None:
        self._to_key = 0

    def force_key(self) -> None:
        """Says that the mode will code the scheduled frame as a key."""
        assert self._slot is not None
        self._slot = replace(self._slot, key=True)

    def schedule(self, frame: Frame) -> Slot:
        if self._slot is None:
            if self._control is not None:
                self._control.bucket.drain(frame.time_us)
            self._slot = Slot(self._to_key <= 0, False, self._video.width, self._video.height)
        return self._slot

    def plan(
        self,
        frame: Frame,
        *,
        motion: Floats | None = None,
        prediction: Picture | None = None,
        picture: Picture | None = None,
        qp_offset: int = 0,
        block_offsets: NDArray[np.integer] | None = None,
        side_bytes: int = 0,
        novelty: NDArray[np.floating] | None = None,
    ) -> Plan:
        slot = self.schedule(frame)
        shape = qp_map_shape(*((slot.width, slot.height) if picture is None else (picture.width, picture.height)))
        regions = self._regions.find(frame, self._index, motion)
        offsets = None if block_offsets is None else block_offsets.astype(np.int16)
        if regions:
            scale = slot.width / self._video.width, slot.height / self._video.height
            favour = roi_offsets(regions, scale, shape, self._coding.roi_weight)
            offsets = favour if offsets is None else offsets + favour
        if self._control is None:
            qp = (DEFAULT_QP if self._coding.qp is None else self._coding.qp) + qp_offset
        else:
            luma = (picture or frame.picture).y
            complexity = self._meter.measure(luma, None if prediction is None else prediction.y, shape)
            to_key = self._coding.keyint if slot.key else self._to_key
            qp = self._control.choose(Job(slot.key, to_key, complexity, offsets, qp_offset, 8 * side_bytes))
        self._offsets = offsets
        self._plan = Plan(slot.key, slot.skip, slot.width, slot.height, qp, qp_map(qp, offsets, shape), regions)
        return self._plan

    def retry(self, size: int, *, undoable: bool = True) -> Plan | None:
        qp = None if self._control is None else self._control.retry(8 * size)
        if qp is None or self._plan is None:
            return None
        self._plan = replace(self._plan, qp=qp, qp_map=qp_map(qp, self._offsets, self._plan.qp_map.shape))
        return self._plan

    def spent(self, size: int, *, key: bool = False) -> None:
        assert self._slot is not None
        if self._control is not None:
            self._control.learn(8 * size)
        self._to_key = (self._coding.keyint if self._slot.key else self._to_key) - 1
        self._index += 1
        self._slot = self._plan = None
