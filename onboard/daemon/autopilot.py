"""Carries the MAVLink node's bytes over a port, and shares what it knows with the other stages."""

from __future__ import annotations

import threading
from collections.abc import Callable
from pathlib import Path

from onboard.daemon.address import parse_address
from onboard.daemon.capture import now_us
from onboard.daemon.config import MavlinkConfig
from onboard.daemon.ports import open_port
from onboard.daemon.stages import POLL_S, Mailbox, Shift
from onboard.pose import Attitude, Pose
from onboard.telemetry.camera_protocol import CameraActions
from onboard.telemetry.node import MavlinkNode
from onboard.telemetry.signing import Signing
from onboard.textfile import read_text

_SAVE_S = 1.0


def read_signing(config: MavlinkConfig, state_folder: Path | None) -> Signing | None:
    if config.key is None:
        return None
    secret = read_text(config.key, "MAVLink key file", 4096).strip()
    return Signing(secret, state_folder and state_folder / "signing.json")


class AutopilotLink:
    """`state` is the vehicle's, as of the last tenth of a second. If `patient`, it waits for a port that is busy."""

    def __init__(
        self, config: MavlinkConfig, camera: CameraActions, state_folder: Path | None, *, patient: bool
    ) -> None:
        assert config.url is not None
        self._signing = signing = read_signing(config, state_folder)
        mount = Attitude(config.mount_yaw, config.mount_pitch, config.mount_roll)
        self._node = MavlinkNode(camera, system=config.system, component=config.component, mount=mount, signing=signing)
        self._state_folder = state_folder
        self._lock = threading.Lock()
        self._errands: Mailbox[Callable[[], None]] = Mailbox(32)
        self.state = self._node.state(now_us())
        address = parse_address(config.url)
        self.port = open_port(address, listen=address.scheme == "udp", patient=patient)

    def pose_at(self, time_us: int) -> Pose | None:
        with self._lock:
            return self._node.pose_at(time_us)

    def warn(self, text: str) -> None:
        self._errands.put(lambda: self._node.warn(text, now_us()))

    def photo_taken(self, name: str | None, pose: Pose | None) -> None:
        self._errands.put(lambda: self._node.photo_taken(name, pose, now_us()))

    def keep_signing_state(self, shift: Shift) -> None:
        """Apart from `work`, because it waits for the disk."""
        if self._signing is not None and self._state_folder is not None:
            self._state_folder.mkdir(parents=True, exist_ok=True)
            while shift.goes_on(_SAVE_S):
                self._signing.save()
            self._signing.save()

    def work(self, shift: Shift) -> None:
        while shift.goes_on():
            arrivals = self.port.read_from(POLL_S / 2)
            now = now_us()
            with self._lock:
                for data, peer in arrivals:
                    self._node.receive(data, now, peer)
                while (errand := self._errands.get(0)) is not None:
                    errand()
                frames, self.state = self._node.poll(now), self._node.state(now)
            for frame in frames:
                self.port.write(frame)
