"""Plays an aircraft in real time: its camera as H.264 over the network, and its autopilot on a MAVLink port."""

from __future__ import annotations

import os
import select
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from onboard.coding import Coding
from onboard.daemon.address import parse_address
from onboard.daemon.ports import Port, open_port
from onboard.frame import Frame, Picture
from onboard.modes.standard import StandardEncoder
from onboard.sim.autopilot import Autopilot
from onboard.sim.footage import Footage
from onboard.sim.worker import Worker
from onboard.stream.live import open_packetiser

# Nearly lossless, so that it is the daemon's loss that gets measured.
_CAMERA = Coding(mode="standard", codec="h264", preset="ultrafast", qp=16, encoder="software")
_POLL_S = 0.004
_MOST_LATE_S = 0.1
_BURST, _BURST_GAP_S = 32, 0.001  # Datagrams at a time, so that a large frame cannot overflow a socket's buffer.


class Clock:
    """Seconds into a flight that starts `lead_s` from now."""

    def __init__(self, lead_s: float = 0.0) -> None:
        self._start_s = time.monotonic() + lead_s

    def __call__(self) -> float:
        return time.monotonic() - self._start_s


def in_time(footage: Footage, clock: Clock, pause: Callable[[float], None] = time.sleep) -> Iterator[Frame]:
    """Each frame at its time. A camera that cannot keep up leaves frames out; its clock does not slow."""
    last_s = -1.0
    while True:
        frame = footage.frame_after(max(last_s, clock() - _MOST_LATE_S))
        last_s = frame.time_us / 1e6
        pause(max(last_s - clock(), 0))
        yield Frame(frame.picture, frame.time_us)


class Terminal:
    """The far end of a serial port, as a pseudo-terminal. As on a wire, what nobody reads is lost."""

    def __init__(self) -> None:
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.address = parse_address(f"serial://{os.ttyname(self._far)}?baud=921600")

    def read(self, timeout: float) -> list[bytes]:
        return [os.read(self._near, 4096)] if select.select([self._near], [], [], timeout)[0] else []

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._near, data)

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)


def open_far_end(url: str, schemes: tuple[str, ...]) -> Port:
    """The opposite of what a daemon does with the same address: this sends UDP, and listens for TCP."""
    address = parse_address(url, schemes)
    return open_port(address, listen=address.scheme == "tcp")


def open_mavlink(url: str) -> Port | Terminal:
    return Terminal() if url == "pty" else open_far_end(url, ("udp", "tcp", "serial"))


def open_video(url: str) -> Port:
    return open_far_end(url, ("udp", "tcp", "rtp"))


class LiveAutopilot(Worker):
    def __init__(self, autopilot: Autopilot, port: Port | Terminal, clock: Clock) -> None:
        super().__init__("autopilot", self._exchange)
        self.autopilot = autopilot
        self._port = port
        self._clock = clock

    def _exchange(self) -> None:
        for data in self._port.read(_POLL_S):
            self.autopilot.receive(data, self._clock())
        for message in self.autopilot.due(self._clock()):
            self._port.write(message)


class LiveCamera(Worker):
    """`mark` may alter each picture as it leaves. Until `dark_until_s`, nothing is sent."""

    def __init__(
        self, footage: Footage, port: Port, clock: Clock, mark: Callable[[Frame], Picture] = lambda frame: frame.picture
    ) -> None:
        super().__init__("camera", self._send_frame)
        self.dark_until_s = 0.0
        self._port, self._mark = port, mark
        self._frames = in_time(footage, clock, self.pause)
        keyint = max(round(footage.video.fps / 2), 1)
        self._encoder = StandardEncoder(footage.video, replace(_CAMERA, keyint=keyint))
        self._packetiser = open_packetiser(port.address.scheme, footage.video, _CAMERA.codec)

    def _send_frame(self) -> None:
        frame = next(self._frames)
        self._port.read(0)  # This is when a listening port takes a caller.
        if frame.time_us / 1e6 < self.dark_until_s:
            self._encoder.request_key()
            return
        for coded in self._encoder.encode(Frame(self._mark(frame), frame.time_us)):
            for number, packet in enumerate(self._packetiser.packets(coded), 1):
                self._port.write(packet)
                if number % _BURST == 0:
                    self.pause(_BURST_GAP_S)
