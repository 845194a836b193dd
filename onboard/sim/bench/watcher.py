"""Numbers the frames that go to the daemon, and compares each one that the ground shows with what went in."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from onboard.frame import Frame, Picture, squared_error
from onboard.modes.base import Decoded
from onboard.pose import Pose
from onboard.sim.bench import tally
from onboard.sim.footage import Footage
from onboard.sim.live import Clock

_KEPT_BYTES = 200_000_000
# Coding at any QP leaves the mean of a block near what it was. Damage and a wrong reference do not.
_BLOCK, _FAR_LEVELS, _FAR_SHARE = 16, 20, 0.02


@dataclass(frozen=True)
class Shown:
    """A right frame on the ground. Its errors of pose are against the autopilot's, and None where it came with none."""

    at_s: float
    sent_s: float
    error: float
    position_m: float | None
    attitude_deg: float | None


class Watcher:
    """`sent` and `wrong` hold times."""

    def __init__(self, footage: Footage, clock: Clock) -> None:
        self.sent: list[float] = []
        self.shown: list[Shown] = []
        self.wrong: list[float] = []
        self._footage, self._clock = footage, clock
        kept = min(_KEPT_BYTES // (footage.video.width * footage.video.height * 3 // 2), tally.COUNT // 2)
        self._recent: deque[tuple[int, Frame]] = deque(maxlen=kept)
        self._last_number = -1

    def mark(self, frame: Frame) -> Picture:
        number = len(self.sent)
        picture = tally.with_tally(frame.picture, number)
        self.sent.append(self._clock())
        self._recent.append((number, Frame(picture, frame.time_us)))
        return picture

    def see(self, channel: int, decoded: Decoded) -> None:
        if channel or decoded.repeated:  # Another camera's, or one that the stream says is old.
            return
        now_s, video = self._clock(), self._footage.video
        picture = decoded.frame.picture.resized(video.width, video.height)
        read = tally.read_tally(picture)
        number, source = next((each for each in self._recent.copy() if each[0] % tally.COUNT == read), (-1, None))
        if source is None or number <= self._last_number or _differs(source.picture, picture):
            self.wrong.append(now_s)
            return
        self._last_number = number
        errors = _pose_errors(decoded.frame.pose, self._footage.pose_at(source.time_us / 1e6))
        self.shown.append(Shown(now_s, self.sent[number], squared_error(source.picture, picture), *errors))


def _differs(source: Picture, shown: Picture) -> bool:
    size = source.width // _BLOCK, source.height // _BLOCK
    means = (cv2.resize(picture.y, size, interpolation=cv2.INTER_AREA) for picture in (source, shown))
    return bool(np.mean(np.asarray(cv2.absdiff(*means)) > _FAR_LEVELS) > _FAR_SHARE)


def _pose_errors(got: Pose | None, given: Pose | None) -> tuple[float | None, float | None]:
    metres = degrees = None
    if got and given and got.position and given.position:
        metres = math.hypot(*given.position.offset_to(got.position), (got.height or 0) - (given.height or 0))
    if got and given and got.camera and given.camera:
        degrees = 2 * math.degrees(math.acos(min(abs(float(got.camera.quaternion() @ given.camera.quaternion())), 1)))
    return metres, degrees
