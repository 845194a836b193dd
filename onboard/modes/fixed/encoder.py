"""Fixed mode's encoder: holds frames until their group ends, then writes it as one record of an exact size."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from fractions import Fraction

from onboard.coding import Coding
from onboard.errors import InputError
from onboard.frame import Frame, Video, squared_error
from onboard.kernels import open_kernels
from onboard.modes.base import Coded
from onboard.modes.fixed.budget import Budget
from onboard.modes.fixed.decoder import Key, checksum
from onboard.modes.fixed.grouping import Group, Grouper
from onboard.modes.fixed.mosaic import most_frames
from onboard.modes.fixed.packing import Packer
from onboard.modes.fixed.planes import Kind, frame_of
from onboard.motion import MotionEstimator
from onboard.stream.records import MAX_BODY, MAX_STAMPS, RecordWriter
from onboard.stream.stamps import Stamp


class FixedEncoder:
    """No frame is held for more than `coding.keyint` frames."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self.set_roi(coding.roi)
        self._video = video
        self._preset = coding.preset
        self._longest = min(coding.keyint, MAX_STAMPS, most_frames(video, Kind.COLOUR))
        self._budget = Budget(video, coding, self._longest)
        self._kernels = open_kernels(coding.kernels)
        self._grouper = Grouper(video, MotionEstimator(self._kernels, coding.motion))
        self._writer = RecordWriter("fixed", video)
        # Frames wait here until enough have come after them to make a group, so that the last is never too short.
        self._waiting: deque[Frame] = deque()
        self._stamps: deque[Stamp] = deque()
        self._earnings: deque[Fraction] = deque()
        self._count = 0
        self._key: Key | None = None

    def encode(self, frame: Frame) -> list[Coded]:
        if self._stamps:
            self._earnings.append(self._budget.earned(frame.time_us - self._stamps[-1].time_us))
        self._stamps.append(Stamp(self._count, frame.time_us, frame.pose))
        self._count += 1
        self._waiting.append(frame)
        shortest, coded = self._budget.shortest, []
        while len(self._waiting) >= shortest:
            if group := self._grouper.add(self._waiting.popleft(), shortest, self._longest - shortest + 1):
                coded.append(self._coded(group))
        return coded

    def finish(self) -> list[Coded]:
        try:
            coded = self._last_groups() if self._stamps else []
        finally:
            self._kernels.close()
        return [*coded, Coded(self._writer.end(), key=False, stamps=())]

    def request_key(self) -> None:
        self._grouper.request_break()

    def set_bitrate(self, bitrate: int) -> None:
        """Holds from the next frame on. A rate too low for the headers is refused, and the old one stays."""
        self._budget.set_bitrate(bitrate)

    def set_roi(self, roi: Sequence[str]) -> None:
        if roi:
            raise InputError("--roi does not work in fixed mode; drop it, or use --mode aerial")

    def backends(self) -> dict[str, str]:
        kernels = self._kernels.backends()
        return {"encoder": "OpenJPEG", "warp": kernels["warp"], "match": kernels["match"]}

    def _last_groups(self) -> list[Coded]:
        self._earnings.append(self._budget.earned(None))
        groups = [self._grouper.add(frame, self._longest, self._longest) for frame in self._waiting]
        coded = [self._coded(group) for group in groups if group]
        # The end record comes out of the last budget, so that the whole stream keeps to its size too.
        ending = RecordWriter("fixed", self._video)
        ending.write([self._stamps[-1]], b"", key=True)
        return [*coded, self._coded(self._grouper.close(followed=False), reserve=len(ending.end()))]

    def _coded(self, group: Group, reserve: int = 0) -> Coded:
        stamps = tuple(self._stamps.popleft() for _ in group.members)
        budget = min(math.floor(sum(self._earnings.popleft() for _ in stamps)) - reserve, MAX_BODY)
        room = self._room(stamps, budget)
        packed = Packer(self._kernels, self._video, group, self._key).pack(room, self._preset) if room > 0 else None
        if packed is None:
            raise InputError(
                f"a budget of {budget + reserve} bytes for {len(stamps)} frame(s) does not hold fixed mode's headers; "
                "lower --ratio, raise --bitrate, or use --mode aerial"
            )
        payload = packed.payload if packed.lossless else packed.payload.ljust(room, b"\0")
        shown = [
            frame_of(planes, packed.kind, self._video, stamp)
            for planes, stamp in zip(packed.frames, stamps, strict=True)
        ]
        self._key = Key(shown[-1], checksum(payload))
        errors = (
            squared_error(member.frame.picture, frame.picture)
            for member, frame in zip(group.members, shown, strict=True)
        )
        return Coded(self._writer.write(stamps, payload, key=True), True, stamps, tuple(errors))

    def _room(self, stamps: Sequence[Stamp], budget: int) -> int:
        """The longest payload whose record is within the budget."""
        room = budget - self._writer.size(stamps, 0, key=True)
        while room > 0 and self._writer.size(stamps, room, key=True) > budget:
            room -= 1
        return room
