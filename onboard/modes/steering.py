"""Decides each frame for the standard, aerial and screen modes: key or not, skipped or not, its size and QP map."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from onboard.codecs.base import qp_map_shape
from onboard.coding import DEFAULT_QP, Coding
from onboard.errors import InputError
from onboard.frame import Box, Frame, Picture, Plane, Video, plane_sizes
from onboard.pose import Floats
from onboard.roi.complexity import ComplexityMeter
from onboard.roi.control import RateControl
from onboard.roi.forecast import Job
from onboard.roi.ladder import Ladder
from onboard.roi.regions import Regions
from onboard.roi.weights import Offsets, qp_map, roi_offsets, with_shoulders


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
    """For each frame call `schedule`; unless that skips it, `plan` and then `retry` until it is content; then `spent`.

    `resizable` says that the mode can code a smaller picture.
    """

    def __init__(self, video: Video, coding: Coding, *, resizable: bool = True) -> None:
        self._video, self._coding = video, coding
        self._regions = Regions(video, coding.roi)
        self._meter = ComplexityMeter()
        self._ladder = Ladder(video.width, video.height, resizable=resizable)
        self._size = self._ladder.size
        self._control: RateControl | None = None
        self._index = 0
        self._to_key: float = 0
        self._slot: Slot | None = None
        self._plan: Plan | None = None
        self._job: Job | None = None
        if coding.ratio is not None:
            self.set_bitrate(max(1, round(8 * raw_bytes(video) * video.fps / coding.ratio)))
        elif coding.bitrate is not None:
            self.set_bitrate(coding.bitrate)

    @property
    def bitrate(self) -> int | None:
        return None if self._control is None else self._control.bitrate

    def status(self) -> dict[str, str]:
        """What has given way to hold the rate, and why a region is missing."""
        status = {"roi": fault} if (fault := self._regions.fault) else {}
        if self._control is None:
            return status
        share, (width, height) = self._ladder.sent_share, self._size
        frames = "every frame" if share == 1 else f"{share:.0%} of the frames"
        return status | {"rate": f"{frames}, {'full size' if width == self._video.width else f'{width}x{height}'}"}

    def set_bitrate(self, bitrate: int) -> None:
        if not bitrate > 0:
            raise InputError(f"a bit rate of {bitrate} can carry nothing; give one such as 300k")
        if self._control is None:
            keyint = None if self._coding.intra_refresh else self._coding.keyint
            frames = None if self._index else self._video.frames
            self._control = RateControl(bitrate, float(1 / self._video.fps), keyint, frames)
            self._to_key = 0
        self._control.bitrate = bitrate

    def set_roi(self, roi: Sequence[str]) -> None:
        """Replaces the regions. These spellings may come from the network, so they cannot name a file."""
        self._regions.replace(roi)

    def request_key(self) -> None:
        self._to_key = 0

    def force_key(self) -> None:
        """Says that the mode will code the scheduled frame as a key."""
        assert self._slot is not None
        self._slot = replace(self._slot, key=True)
        self._to_key = 0

    def schedule(self, frame: Frame) -> Slot:
        if self._slot is None:
            key, skip = self._to_key <= 0, False
            if self._control is not None:
                self._control.begin(frame.time_us)
                skip = self._control.budget.starved(key=key)
            self._slot = Slot(key and not skip, skip, *self._size)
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
        """`picture` is what is coded, if not the frame's own, and `prediction` what it will be predicted from.

        `motion` takes the last coded picture's pixels to this one's. `side_bytes` are sent along with the picture.
        `novelty` is a grid over the picture that reaches 1 where it clearly differs from what was seen there before.
        """
        slot = self.schedule(frame)
        shape = qp_map_shape(*((slot.width, slot.height) if picture is None else (picture.width, picture.height)))
        scale = slot.width / self._video.width, slot.height / self._video.height
        regions = self._regions.find(frame, self._index, motion if scale == (1, 1) else None, novelty)
        offsets: Offsets | None = None if block_offsets is None else block_offsets.astype(np.int16)
        if regions:
            favour = roi_offsets(regions, scale, shape, self._coding.roi_weight)
            favour = with_shoulders(favour) if self._coding.codec == "h265" else favour
            offsets = favour if offsets is None else offsets + favour
        qp: float = (DEFAULT_QP if self._coding.qp is None else self._coding.qp) + qp_offset
        if self._control is not None:
            luma = (picture or frame.picture).y
            complexity = self._meter.measure(luma, None if prediction is None else prediction.y, shape)
            complexity = complexity.unpredicted() if slot.key and prediction is None else complexity
            self._job = Job(slot.key, complexity, offsets, qp_offset, 8 * side_bytes)
            qp = self._control.choose(self._job)
        self._plan = Plan(slot.key, False, slot.width, slot.height, round(qp), qp_map(qp, offsets, shape), regions)
        return self._plan

    def retry(self, size: int, *, undoable: bool = True) -> Plan | None:
        """None if the frame may be sent at this many bytes. Else what to do: code it again, resize it or skip it.

        A P picture that is not `undoable` can only give way to a key.
        """
        control, plan, job, bits = self._control, self._plan, self._job, 8 * size
        if control is None or plan is None or job is None or plan.skip:
            return None
        control.undoable = control.undoable if plan.key else undoable
        if not plan.key and not undoable:
            if not control.worth_a_key(bits):
                return None
            control.study(bits)
            self.force_key()
            self._job = replace(job, key=True, complexity=job.complexity.unpredicted())
            return self._replan(replace(plan, key=True), control.choose(self._job), job.offsets)
        if (qp := control.retry(bits)) is not None:
            return self._replan(plan, qp, job.offsets)
        if plan.key and control.at_coarsest:
            self._ladder.fit_key(bits / control.bitrate / control.budget.most_key)
        if self._ladder.size == self._size and (control.fits(bits) or control.budget.must_send):
            return None
        control.study(bits)
        resized = self._follow_ladder(control)
        self._slot = Slot(resized, not resized, *self._size)
        self._plan = replace(plan, key=resized, skip=not resized, width=self._size[0], height=self._size[1])
        return self._plan

    def _replan(self, plan: Plan, qp: float, offsets: Offsets | None) -> Plan:
        rows, columns = plan.qp_map.shape
        self._plan = replace(plan, qp=round(qp), qp_map=qp_map(qp, offsets, (rows, columns)))
        return self._plan

    def _follow_ladder(self, control: RateControl) -> bool:
        """Takes up the ladder's size, and says whether that is a change."""
        if self._ladder.size == self._size:
            return False
        control.resized(math.prod(self._ladder.size) / math.prod(self._size))
        self._size, self._to_key = self._ladder.size, 0
        return True

    def spent(self, size: int) -> None:
        """Ends the frame. `size` counts every byte that is sent for it."""
        slot, control = self._slot, self._control
        assert slot is not None
        if slot.key:
            self._to_key = math.inf if self._coding.intra_refresh else self._coding.keyint
        self._to_key -= 1
        if control is not None:
            control.end(8 * size, skipped=slot.skip)
            if not slot.skip:
                self._meter.keep()
            budget, qp = control.budget, None if slot.skip else control.base_qp
            self._ladder.note(qp, budget.least_key / budget.most_key, budget.bucket.frames)
            self._follow_ladder(control)
        self._index += 1
        self._slot = self._plan = self._job = None
