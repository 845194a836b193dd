"""Hands any mode's decoded pictures on as standard RTP or MPEG-TS, for QGroundControl, VLC and the like."""

from __future__ import annotations

import contextlib
import queue
import threading
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl

from onboard.coding import Coding, parse_bitrate
from onboard.daemon.address import parse_address
from onboard.daemon.ports import open_port, resolve
from onboard.errors import InputError, OverflyError
from onboard.frame import Video
from onboard.modes.base import Decoded
from onboard.modes.standard import StandardEncoder
from onboard.stream.live import open_packetiser

# H.264 is what a ground station expects unless told. At this QP the second coding adds little to the first's loss.
_CODING = Coding(mode="standard", codec="h264", preset="veryfast", qp=18, encoder="software")
_QUEUE_FRAMES = 64  # The fixed mode's frames come a group at a time.
_KEY_GAP_US = 1_000_000  # How long a player that joins waits for a picture.
_LONGEST_GAP_US = 60_000_000


def _coding(query: str) -> Coding:
    coding = _CODING
    for name, value in parse_qsl(query.lower(), keep_blank_values=True):
        if name == "codec":
            coding = replace(coding, codec=value)
        elif name == "bitrate":
            coding = replace(coding, qp=None, bitrate=parse_bitrate(value))
        else:
            raise InputError(f"the relay has no setting {name!r}; write such as rtp://HOST:5600?codec=h265&bitrate=2M")
    return coding


def _field_of_view(video: Video) -> float | None:
    return None if video.camera is None else round(video.camera.fov()[0], 1)


class Relay:
    """Codes and sends on its own thread. If that falls behind, the oldest waiting picture is dropped."""

    def __init__(self, url: str) -> None:
        place, _, query = url.partition("?")
        self._address, self._coding = parse_address(place, ("rtp", "udp")), _coding(query)
        if not self._address.port:
            raise InputError(f"the relay cannot send to port 0 of {place}; give the player's port, such as 5600")
        try:
            resolve(self._address)
        except OSError as error:
            raise InputError(f"the relay's host {self._address.host} is unknown; check it, or give its IP") from error
        self._port = open_port(self._address, listen=False)
        self._waiting: queue.Queue[Decoded | None] = queue.Queue(_QUEUE_FRAMES)
        self._video: Video | None = None
        self._encoder: StandardEncoder  # Opened for the first picture, along with `_video`.
        self._sent = self._dropped = 0
        self._fault: str | None = None
        self._source_us = self._time_us = self._key_us = 0
        self._thread = threading.Thread(target=self._run, name="relay", daemon=True)
        self._thread.start()

    def __enter__(self) -> Relay:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, decoded: Decoded) -> None:
        """Never waits. Call it from one thread."""
        if self._waiting.full():
            with contextlib.suppress(queue.Empty):
                self._waiting.get_nowait()
                self._dropped += 1
        self._waiting.put_nowait(decoded)

    def status(self) -> dict[str, Any]:
        fault = self._fault or self._port.fault
        return {"url": str(self._address), "frames": self._sent, "dropped": self._dropped, "fault": fault}

    def close(self) -> None:
        """Sends what is waiting first."""
        if self._thread.is_alive():
            self._waiting.put(None)
            self._thread.join()
        self._port.close()

    def _run(self) -> None:
        while (decoded := self._waiting.get()) is not None:
            try:
                self._relay(decoded)
                self._sent, self._fault = self._sent + 1, None
            except OverflyError as error:
                self._dropped, self._fault, self._video = self._dropped + 1, str(error), None
        if self._video is not None:
            self._encoder.finish()

    def _open(self, video: Video) -> None:
        if self._video is not None:
            self._encoder.finish()
        coding = replace(self._coding, keyint=max(round(video.fps * _KEY_GAP_US / 1_000_000), 1))
        self._encoder = StandardEncoder(replace(video, frames=None), coding)
        # The player's clock and counters run on through a change of size. Only the lens shows in the KLV.
        if self._video is None or _field_of_view(video) != _field_of_view(self._video):
            self._packetiser = open_packetiser(self._address.scheme, video, coding.codec)
        self._video = video
        self._encoder.count_as(self._packetiser.size)

    def _relay(self, decoded: Decoded) -> None:
        if decoded.video != self._video:
            self._open(decoded.video)
        # The aircraft's clock starts again when it does.
        gap_us, self._source_us = decoded.frame.time_us - self._source_us, decoded.frame.time_us
        self._time_us += gap_us if 0 < gap_us < _LONGEST_GAP_US else round(1_000_000 / decoded.video.fps)
        if self._time_us - self._key_us > 2 * _KEY_GAP_US:
            self._encoder.request_key()
        for coded in self._encoder.encode(replace(decoded.frame, time_us=self._time_us)):
            self._key_us = self._time_us if coded.key else self._key_us
            for packet in self._packetiser.packets(coded):
                self._port.write(packet)
