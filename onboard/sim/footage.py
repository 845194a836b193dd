"""What an aircraft in live play sees and knows at any moment: a simulated scene, or a recorded flight in a loop."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from onboard.errors import InputError
from onboard.flights import open_flight
from onboard.frame import Frame, Video
from onboard.pose import Pose
from onboard.sim.display import Display
from onboard.sim.flight import Flight

_KEPT_POSES = 1000


class Footage(Protocol):
    video: Video

    def frame_after(self, seconds: float) -> Frame:
        """The first frame later than this. The times that are asked for only rise."""

    def pose_at(self, seconds: float) -> Pose | None:
        """What the navigation says. Any thread may ask."""

    def close(self) -> None: ...


class Simulated:
    def __init__(self, scene: Flight | Display) -> None:
        self.video = scene.video
        self._scene = scene

    def frame_after(self, seconds: float) -> Frame:
        # Frame times are rounded to the microsecond.
        return self._scene.frame(max(math.floor((seconds + 1e-6) * self.video.fps) + 1, 0))

    def pose_at(self, seconds: float) -> Pose | None:
        return self._scene.ins_pose(seconds) if isinstance(self._scene, Flight) else None

    def close(self) -> None:
        """Nothing is held open."""


class Replayed:
    """Its navigation holds the pose of the nearest frame."""

    def __init__(self, path: Path, telemetry: Path | None = None) -> None:
        self._path, self._telemetry = path, telemetry
        self._source = open_flight(path, telemetry=telemetry)
        self.video = self._source.video
        self._frames = self._looped()
        self._poses: deque[tuple[int, Pose | None]] = deque(maxlen=_KEPT_POSES)

    def frame_after(self, seconds: float) -> Frame:
        return next(frame for frame in self._frames if frame.time_us > round(seconds * 1e6))

    def pose_at(self, seconds: float) -> Pose | None:
        return min(self._poses.copy(), key=lambda known: abs(known[0] - seconds * 1e6), default=(0, None))[1]

    def close(self) -> None:
        self._frames.close()
        self._source.close()

    def _looped(self) -> Generator[Frame, None, None]:
        start_us = 0
        while True:
            time_us = None
            for frame in self._source:
                time_us = start_us + frame.time_us
                self._poses.append((time_us, frame.pose))
                yield replace(frame, time_us=time_us)
            if time_us is None:
                raise InputError(f"{self._path} has no frame that can be read; give another recording")
            start_us = time_us + round(1e6 / self.video.fps)
            self._source.close()
            self._source = open_flight(self._path, telemetry=self._telemetry)
