"""Flies the demo: camera and autopilot into the daemon, UDP on loopback to the ground station and its page."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from onboard.coding import Coding
from onboard.daemon.config import Config, LinkConfig, MavlinkConfig, SourceConfig
from onboard.daemon.service import Daemon
from onboard.daemon.stages import Mailbox
from onboard.frame import Frame, Picture, Text, Video, psnr, squared_error
from onboard.ground.station import Station
from onboard.ground.web import PageServer
from onboard.modes.base import Coded, Decoded
from onboard.sim.autopilot import Autopilot
from onboard.sim.demo.plain import PlainH265
from onboard.sim.footage import Footage
from onboard.sim.live import Clock, LiveAutopilot, in_time, open_mavlink
from onboard.sim.source import SimSource
from onboard.sim.worker import Worker

_ANY_PORT = "udp://127.0.0.1:0"
_LEAD_S = 1.5  # For the daemon to find the autopilot and ask for its messages.
_KEPT_FRAMES = 150
_ARRIVAL_S = 2.0
_RATE_CHANGE = 0.15
_CAPTION_FRAMES = 30


class Taken(NamedTuple):
    """A frame that the daemon coded, and the bytes of its records."""

    frame: Frame
    size: int


@dataclass
class Flown:
    """The first frames of the flight, and what the ground showed for them by capture time. The counts are for all."""

    taken: list[Taken] = field(default_factory=list)
    shown: dict[int, Picture] = field(default_factory=dict)
    coded: int = 0
    received: int = 0
    posed: int = 0
    ages: deque[float] = field(default_factory=lambda: deque(maxlen=1000))
    texts: tuple[Text, ...] = ()


class _Rival(Worker):
    """Shows plain H.265 on the page, at whatever rate the daemon's encoder has been given."""

    def __init__(self, video: Video, keyint: int, page: PageServer, bitrate: Callable[[], int]) -> None:
        super().__init__("plain H.265", self._compare)
        self.inbox: Mailbox[Picture] = Mailbox(4)
        self._video, self._keyint, self._page, self._bitrate = video, keyint, page, bitrate
        self._open: tuple[int, PlainH265] | None = None
        self._recent: deque[tuple[int, float]] = deque(maxlen=_CAPTION_FRAMES)

    def _compare(self) -> None:
        if (picture := self.inbox.get()) is None:
            return
        bitrate = self._bitrate()
        if self._open is None or abs(bitrate / self._open[0] - 1) > _RATE_CHANGE:
            self._open = bitrate, PlainH265.at_rate(self._video, self._keyint, bitrate)
        shown, size = self._open[1].code(picture)
        self._recent.append((size, squared_error(picture, shown)))
        sizes, errors = zip(*self._recent, strict=True)
        kbit = 8 * sum(sizes) * float(self._video.fps) / len(sizes) / 1000
        self._page.compare(shown, self._video, f"Plain H.265: {kbit:.0f} kbit/s, {psnr(errors):.1f} dB")


class Demo:
    """Everything runs while it is entered. `flown` is complete once it has been left."""

    def __init__(self, footage: Footage, coding: Coding, bitrate: int, web: str) -> None:
        self.flown = Flown()
        self._footage, self._coding, self._bitrate, self._web = footage, coding, bitrate, web

    def __enter__(self) -> Demo:
        footage, video = self._footage, self._footage.video
        footage.frame_after(-1)  # The first frame takes longest to draw.
        with ExitStack() as stack:
            self._station = stack.enter_context(Station(_ANY_PORT, on_frame=self._on_frame))
            self.page = stack.enter_context(PageServer(self._station, self._web))
            stack.callback(self._land)
            config = Config(
                sources=(SourceConfig(input="sim", coding=self._coding),),
                link=LinkConfig(url=str(self._station.address), bitrate=self._bitrate),
                mavlink=MavlinkConfig(url=_ANY_PORT),
            )
            self.clock = Clock(_LEAD_S)
            source = SimSource(video, in_time(footage, self.clock))
            self._daemon = Daemon(config, open_source=lambda _: source, on_coded=self._on_coded)
            self._rival = _Rival(video, self._coding.keyint, self.page, self._video_bitrate)
            port = stack.enter_context(closing(open_mavlink(str(self._daemon.mavlink_address))))
            self._workers = [self._rival, LiveAutopilot(Autopilot(footage.pose_at), port, self.clock)]
            for worker in self._workers:
                stack.enter_context(worker)
            stack.enter_context(self._daemon)
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def fly(self, seconds: float, until: Callable[[], bool]) -> None:
        self._daemon.wait(seconds, until)
        for worker in self._workers:
            worker.check()

    def status(self) -> dict[str, Any]:
        return self._daemon.status()

    def _video_bitrate(self) -> int:
        return int(self.status()["link"]["video_bitrate"])

    def _on_coded(self, _channel: int, frame: Frame, pieces: list[Coded]) -> None:
        video = self._footage.video
        frame = replace(frame, picture=frame.picture.resized(video.width, video.height))
        if len(self.flown.taken) < _KEPT_FRAMES:
            self.flown.taken.append(Taken(frame, sum(len(coded.data) for coded in pieces)))
        self.flown.coded += 1
        self._rival.inbox.put(frame.picture)

    def _on_frame(self, _channel: int, decoded: Decoded) -> None:
        flown, video = self.flown, self._footage.video
        if len(flown.shown) < _KEPT_FRAMES:
            flown.shown[decoded.frame.time_us] = decoded.frame.picture.resized(video.width, video.height)
        if (age := self._station.age(decoded)) is not None:
            flown.ages.append(age)
        flown.posed += decoded.frame.pose is not None and decoded.frame.pose.position is not None
        flown.texts = decoded.texts or flown.texts
        flown.received += 1

    def _land(self) -> None:
        """Waits for the last frames to be decoded."""
        waited = Clock()
        while self.flown.received < self.flown.coded and waited() < _ARRIVAL_S:
            time.sleep(0.02)
