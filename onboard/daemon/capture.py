"""Reads one source for as long as the daemon runs: paces a file, reopens a camera, and notices a frozen one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onboard.daemon.config import SourceConfig
from onboard.daemon.devices import steady_name
from onboard.daemon.stages import Notice, Shift
from onboard.errors import DeviceError, InputError, OverflyError
from onboard.flights import choose_camera, open_flight
from onboard.frame import Frame, Picture, Video
from onboard.pose import Pose
from onboard.sim.source import is_sim, open_sim_source
from onboard.sources import Source, is_live

_REOPEN_S = 0.5
_FROZEN_REOPEN_S, _LONGEST_FROZEN_S = 3.0, 30.0  # How long a camera may stay frozen once it has been reopened.
_MAX_LAG_US = 250_000  # A file that falls further behind its clock than this goes on from where it is.
_STALLED_S = 1.0

Opener = Callable[[SourceConfig], Source]


def now_us() -> int:
    return time.monotonic_ns() // 1000


def open_configured(config: SourceConfig) -> Source:
    if is_sim(config.input):
        source = open_sim_source(config.input)
        if config.camera is not None:
            choose_camera(source.video, camera_file=config.camera)  # A bad file is refused here as it is in flight.
            source.warn(f"the simulator has its own lens, so {config.camera} is not used")
        return source
    return open_flight(
        config.input, telemetry=config.telemetry, focal=config.focal, fov=config.fov, camera_file=config.camera
    )


class Shot(NamedTuple):
    """A frame with the description of its source, which may differ once a camera has come back."""

    video: Video
    frame: Frame


class Thinner:
    """Passes an even share of frames."""

    def __init__(self) -> None:
        self._owed = 1.0

    def passes(self, share: float) -> bool:
        passed = self._owed >= 1 - 1e-9
        self._owed += share - passed
        return passed


class Capture:
    """Calls `deliver(shot, fresh)` for each frame. A frozen camera's frames are not `fresh`.

    A file is opened at once, so that a bad one is refused. A camera may yet appear, so `work` waits for it.
    """

    def __init__(
        self,
        config: SourceConfig,
        opener: Opener,
        pose_at: Callable[[int], Pose | None],
        deliver: Callable[[Shot, bool], None],
    ) -> None:
        self.captured = 0
        self.posed = 0
        self.ended = False
        self.notice = Notice()
        self._config = config
        self._opener = opener
        self._pose_at = pose_at
        self._deliver = deliver
        self._live = is_live(config.input)
        self._fault: str | None = None
        self._last: Frame | None = None
        self._changed_us = 0
        self._frozen = False
        self._opened = None if self._live else opener(config)
        self.video = None if self._opened is None else self._opened.video

    @property
    def state(self) -> str:
        """Judged by the frames that really came."""
        if self.ended or self._frozen:
            return "ended" if self.ended else "frozen"
        if self._last is None or self.video is None or self._fault:
            return "waiting"
        return "live" if (now_us() - self._last.time_us) / 1e6 < _STALLED_S + 2 / self.video.fps else "waiting"

    @property
    def fault(self) -> str | None:
        return "the picture is frozen; reopening the camera" if self._frozen and not self._fault else self._fault

    def work(self, shift: Shift) -> None:
        while not self.ended and shift.goes_on():
            try:
                with self._open() as source:
                    self._play(source, shift)
            except OverflyError as error:
                self._fault = str(error)
                # A file that breaks off will do so again, and must not be recorded over and over.
                hopeless = isinstance(error, InputError) and self._last is None
                self.ended = hopeless or not (self._live or self._config.loop)
                shift.goes_on(0 if self.ended else _REOPEN_S)

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()

    def _open(self) -> Source:
        opened, self._opened = self._opened, None
        if opened is None and not (self._live or self._config.loop):
            raise DeviceError("the file broke off")
        self._config = replace(self._config, input=steady_name(self._config.input))
        try:
            return opened or self._opener(self._config)
        except InputError as error:
            if not self._live or self._last is None or self._config.camera is None:
                raise
            source = self._opener(replace(self._config, camera=None))  # It may have come back in another shape.
            source.warn(f"going on without the camera file: {error}")
            return source

    def _play(self, source: Source, shift: Shift) -> None:
        self.video, opened_us, warned = source.video, now_us(), 0
        for frame in source if self._live else self._paced(source, shift):
            if not shift.goes_on():
                return
            self._take(source.video, frame)
            if len(source.warnings) > warned:
                self.notice.post(source.warnings[warned])
                warned += 1
            # It may only be a still scene, whose recording each reopening interrupts, so the waits grow.
            patience_us = min(max(opened_us - self._changed_us, _FROZEN_REOPEN_S * 1e6), _LONGEST_FROZEN_S * 1e6)
            if self._frozen and now_us() - opened_us > patience_us:
                return
        if self._live:
            raise DeviceError("the stream has ended; waiting for it to return")
        self.ended = not self._config.loop or self._last is None

    def _paced(self, source: Source, shift: Shift) -> Iterator[Frame]:
        """A file's frames, each at its time, on the monotonic clock."""
        offset_us = None
        for frame in source:
            if offset_us is None:
                follows_us = self._last.time_us + round(1e6 / source.video.fps) if self._last else 0
                offset_us = max(now_us(), follows_us) - frame.time_us
            late_us = now_us() - frame.time_us - offset_us
            if late_us > _MAX_LAG_US:
                offset_us += late_us
            shift.goes_on(-late_us / 1e6)
            yield replace(frame, time_us=frame.time_us + offset_us)

    def _take(self, video: Video, frame: Frame) -> None:
        if self._last is not None and frame.time_us <= self._last.time_us:
            frame = replace(frame, time_us=self._last.time_us + 1)
        frame = replace(frame, pose=self._pose_at(frame.time_us) or frame.pose)
        self._watch(frame)
        self._last, self._fault = frame, None
        self.captured += 1
        self.posed += frame.pose is not None
        self._deliver(Shot(video, frame), not self._frozen)

    def _watch(self, frame: Frame) -> None:
        """A sensor's noise never repeats, but a screen's picture may."""
        if self._live and self._config.frozen_s and self._config.coding.mode != "screen":
            if self._last is None or not _same(frame.picture, self._last.picture):
                self._changed_us = frame.time_us
            self._frozen = frame.time_us - self._changed_us > self._config.frozen_s * 1e6


def _same(first: Picture, second: Picture) -> bool:
    return np.array_equal(first.y[::32], second.y[::32]) and np.array_equal(first.y, second.y)
