"""One source and all that hangs on it:  capture -> coder -> link,  capture -> recording -> disk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from onboard.daemon.autopilot import AutopilotLink
from onboard.daemon.capture import Capture, Opener, Shot
from onboard.daemon.coder import Coder
from onboard.daemon.config import Config
from onboard.daemon.downlink import Downlink
from onboard.daemon.power_ladder import Rung
from onboard.daemon.recording import Recording
from onboard.daemon.stages import Shift, Stage
from onboard.errors import DeviceError, InputError
from onboard.frame import Frame, Video
from onboard.maps import Map, open_map
from onboard.modes.base import Coded
from onboard.pose import Pose

CodedHook = Callable[[int, Frame, list[Coded]], None]

_PATIENCE_S = 20.0
_SLOW_PATIENCE_S = 300.0  # For a whole group in one call, or gateware in simulation.
_PREFETCH_S = 1.0


class Channel:
    def __init__(
        self,
        number: int,
        config: Config,
        link: Downlink,
        autopilot: AutopilotLink | None,
        opener: Opener,
        on_coded: CodedHook | None,
    ) -> None:
        self.number = number
        self.config = source = config.sources[number]
        self.latest: Shot | None = None
        self._on_coded = on_coded
        self._autopilot = autopilot
        folder, policy = config.archive.folder, config.archive.policy
        self.recording = Recording(folder, source.name, policy, self._photo_taken) if folder else None
        self.coder = Coder(number, source, link, self._coded)
        self.coder.streaming = config.link.url is not None
        self._map = self._open_map()
        self.capture = Capture(source, opener, autopilot.pose_at if autopilot else lambda _: None, self._deliver)
        self.producers = [Stage(f"{source.name} capture", self.capture.work, _PATIENCE_S)]
        if self._map is not None:
            self.producers.append(Stage(f"{source.name} map", self._prefetch))
        slow = source.coding.mode == "fixed" or source.coding.kernels == "fpga-sim"
        self.consumers = [Stage(f"{source.name} encoder", self.coder.work, _SLOW_PATIENCE_S if slow else _PATIENCE_S)]
        if self.recording is not None:  # With no patience: a second thread would only wait for the same disk.
            self.consumers.append(Stage(f"{source.name} archive", self.recording.work))

    @property
    def needs_coder(self) -> bool:
        """A screen is coded even with no link, because that is how its text is read."""
        reads_text = self.config.coding.mode == "screen" and self.recording is not None and self.recording.wanted
        return self.coder.streaming or reads_text or self._on_coded is not None

    @property
    def is_sending(self) -> bool:
        return self.coder.streaming and self.capture.state == "live"

    @property
    def messages_a_second(self) -> float:
        if self.coder.group_seconds:
            return 1 / self.coder.group_seconds
        return float((self.capture.video.fps if self.capture.video else Video.fps) * self.coder.rung.live_share)

    def aimable_video(self) -> Video:
        """The picture that is being sent, if it can have a region of interest."""
        if self.config.coding.mode == "fixed":
            raise InputError("fixed mode has no ROI; use aerial or standard mode")
        if self.coder.video is None:
            raise DeviceError("there is no picture yet; try again when there is")
        return self.coder.video

    def apply(self, rung: Rung) -> None:
        self.coder.rung = rung
        if self.recording is not None:
            self.recording.share = rung.archive_share

    def close_queues(self) -> None:
        self.coder.inbox.close()
        if self.recording is not None:
            self.recording.inbox.close()

    def faults(self) -> list[str]:
        parts = [part for part in (self.capture, self.coder, self.recording) if part is not None]
        return [f"{self.config.name}: {text}" for part in parts for text in (part.fault, part.notice.text) if text]

    def status(self) -> dict[str, Any]:
        capture, coder, video = self.capture, self.coder, self.capture.video
        return {
            "name": self.config.name,
            "mode": self.config.coding.mode,
            "state": capture.state,
            "streaming": coder.streaming,
            "width": video and video.width,
            "height": video and video.height,
            "fps": video and round(float(video.fps), 2),
            "captured": capture.captured,
            "posed": capture.posed,
            "coded": coder.coded,
            "dropped": coder.dropped,
            "spared": coder.spared,
            "psnr": coder.psnr,
            "regions": len(coder.regions),
            "backends": coder.backends,
            "archive": self.recording and self.recording.status(),
        }

    def _open_map(self) -> Map | None:
        """A bad map is refused, unless that would cost a recording."""
        try:
            return open_map(self.config.coding.map) if self.config.coding.map else None
        except (InputError, OSError) as error:
            if self.recording is None:
                raise
            self.coder.drop_map(error)
            return None

    def _deliver(self, shot: Shot, fresh: bool) -> None:
        self.latest = shot if fresh else None
        if self.recording is not None:
            self.recording.offer(shot)
        self.coder.offer(shot, wanted=fresh and self.needs_coder)

    def _coded(self, frame: Frame, pieces: list[Coded]) -> None:
        for coded in pieces:
            if coded.texts and self.recording is not None:
                self.recording.offer_text(coded.stamps[-1].time_us, coded.texts)
        if self._on_coded is not None:
            self._on_coded(self.number, frame, pieces)

    def _photo_taken(self, name: str | None, pose: Pose | None) -> None:
        if self._autopilot is not None:
            self._autopilot.photo_taken(name, pose)

    def _prefetch(self, shift: Shift) -> None:
        """Loads the map's tiles ahead of the aircraft, so that the encoder does not wait for the disk."""
        assert self._map is not None
        earlier = None
        while shift.goes_on(_PREFETCH_S):
            if (shot := self.latest) is not None and shot.frame.pose is not None:
                self._map.prefetch(shot.frame.pose, earlier)
                earlier = shot.frame.pose
            if self._map.warnings:
                self.coder.notice.post(self._map.warnings[-1])
