"""The ground station: listens to the link, feeds each channel's decoder, and talks back."""

from __future__ import annotations

import contextlib
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from onboard.daemon.address import SCHEMES, Address, parse_address
from onboard.daemon.packetports import PacketPort, header_bytes
from onboard.daemon.stages import Mailbox, Shift, Stage
from onboard.errors import DeviceError, InputError, StreamError
from onboard.ground.datagrams import is_standard
from onboard.ground.feed import Decoding, Feed, FrameHook
from onboard.ground.standard import StandardReceiver
from onboard.kernels import open_kernels
from onboard.maps import open_map
from onboard.modes.base import Decoded
from onboard.modes.receiving import Receiver
from onboard.stream.link.overlay import Overlay
from onboard.stream.link.pacing import Meter
from onboard.stream.link.receiver import LinkReceiver
from onboard.stream.link.wire import Message, Topic, pack_note, unpack_note

_READ_S = 0.05
_LOST_S = 1.5
_GONE_S = 10.0
_SHOWN_S = 2.0
_REPORT_S, _SLOW_REPORT_S = 0.2, 1.0
_REPORT_BITS = 8 * 50 / 0.05  # Reports take at most 5 % of the rate, as many radios share it between both ways.
_ANSWER_S = 5.0
_MAX_COMMAND = 900
_OVERLAY_S = 2.0
_KEPT_OFFSETS = 30
_STANDARD_UNFRAMED = (
    "a standard stream is arriving, which is taken only on udp:// or rtp://; use those, or another mode"
)
_STANDARD_UNKEYED = "a standard stream is arriving, which cannot be encrypted; drop --key, or use another mode"


class Station:
    """Making one opens the port; entering it starts it.

    `on_frame` and `on_shown` are as for `Feed`. `on_records` has each channel's bytes as they arrive, decodable or not.
    `hears_standard` says that the latest packet was of a standard stream.
    """

    def __init__(
        self,
        url: str,
        *,
        map_folder: Path | None = None,
        key: bytes | None = None,
        kernels: str = "auto",
        on_frame: FrameHook | None = None,
        on_shown: FrameHook | None = None,
        on_records: Callable[[int, bytes], None] | None = None,
    ) -> None:
        address = parse_address(url, (*SCHEMES, "rtp"))
        open_kernels(kernels).close()
        self.map = open_map(map_folder) if map_folder else None
        self.feeds: dict[int, Feed] = {}
        self.hears_standard = False
        self._new_receiver = lambda: Receiver(kernels, map_folder)
        self._hooks = on_frame, on_shown
        self._on_records = on_records
        self._takes_standard = key is None
        self._met_standard = False
        self._link = LinkReceiver(key)
        self._port = PacketPort(address, listen=True)
        self._header = header_bytes(address)
        self._stage = Stage("link", self._listen)
        self._peer: Hashable = None
        self._counts = _Counts()
        self._heard_at = self._reported_at = self._overlays_at = -math.inf
        self._offsets: deque[float] = deque(maxlen=_KEPT_OFFSETS)
        self._offset: float | None = None
        self._air: tuple[float, dict[str, Any] | None] = (-math.inf, None)
        self._commanding = threading.Lock()
        self._command = b""
        self._answers: Mailbox[dict[str, Any]] = Mailbox(16)

    def __enter__(self) -> Station:
        self._stage.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stage.stop()
        self._stage.join(5.0)
        self._port.port.close()
        for feed in self.feeds.values():
            feed.close()

    @property
    def address(self) -> Address:
        return self._port.port.address

    def age(self, decoded: Decoded) -> float | None:
        """The seconds since a frame was captured, less the link's shortest delay, which one end cannot measure."""
        offset = self._offset
        return None if offset is None else max(0.0, time.monotonic() - offset - decoded.frame.time_us / 1e6)

    def want_overlays(self) -> None:
        """Asks the aircraft for regions and QP maps, for the next moments."""
        self._overlays_at = time.monotonic()

    def command(self, command: dict[str, Any]) -> None:
        """Returns when the aircraft has carried it out. Raises `InputError` if it refuses, `DeviceError` if silent."""
        number = secrets.randbits(31)
        if len(packed := pack_note(command | {"id": number})) > _MAX_COMMAND:
            raise InputError("the command is too long for one packet; give fewer regions")
        if self._link.session is None or self.hears_standard:
            raise DeviceError("there is no aircraft to command: nothing has arrived, or its stream is a standard one")
        until = time.monotonic() + _ANSWER_S
        with self._commanding:
            self._command, self._reported_at, answer = packed, -math.inf, None
            while time.monotonic() < until and not (answer and answer.get("id") == number):
                answer = self._answers.get()
            self._command = b""
        if not (answer and answer.get("id") == number):
            raise DeviceError("the aircraft did not answer, so the setting may be unchanged; is the link two-way?")
        if answer.get("error"):
            raise InputError(str(answer["error"]))

    def status(self) -> dict[str, Any]:
        """Described in docs/ground.md."""
        now = time.monotonic()
        silence = now - self._heard_at
        state = "waiting" if math.isinf(silence) else "lost" if silence > _LOST_S else "up"
        refusal = self._refusal() if state != "up" else None
        link = {
            "state": state,
            "silence": None if state == "waiting" else round(silence, 2),
            **self._counts.status,
            "refused": self._link.packets.refused.total(),
            "fault": self._port.port.fault or self._stage.notice.text or refusal,
        }
        channels = [self._feed_status(feed, now) for _, feed in sorted(self.feeds.items())]
        arrived, air = self._air
        return {"link": link, "channels": channels, "air": air, "air_age": air and round(now - arrived, 1)}

    def _refusal(self) -> str | None:
        if self._port.met_ts:
            return _STANDARD_UNFRAMED
        return _STANDARD_UNKEYED if self._met_standard else self._link.packets.reason

    def _feed_status(self, feed: Feed, now: float) -> dict[str, Any]:
        status = {
            "channel": feed.channel,
            "frames": feed.frames,
            "lost": feed.lost,
            "fps": feed.fps,
            "fault": feed.fault,
        }
        if (shown := feed.slot.latest) is None:
            empty = dict.fromkeys(("age", "width", "height", "position", "altitude"))
            return status | empty | {"stale": True, "texts": [], "regions": []}
        video, pose, overlay = shown.decoded.video, shown.decoded.frame.pose, feed.overlay
        captured = None if feed.kind is StandardReceiver else self.age(shown.decoded)  # It has a clock of its own.
        age = max(captured or 0, now - shown.at)
        return status | {
            "age": round(age, 3),
            "stale": age > 1 + float(1 / video.fps) + 3 * feed.group_seconds,
            "width": video.width,
            "height": video.height,
            "texts": [text.text for text in sorted(shown.decoded.texts, key=lambda text: (text.box.y, text.box.x))],
            "regions": overlay.regions if overlay else [],
            "position": pose and pose.position and [pose.position.lat, pose.position.lon],
            "altitude": pose and pose.height,
        }

    def _listen(self, shift: Shift) -> None:
        while shift.goes_on():
            for packet, peer in self._port.read(_READ_S):
                self._take(packet, peer, time.monotonic())
            now = time.monotonic()
            self._route(self._link.poll(now), now)
            self._counts.update(self._link, now)
            self._report(now)

    def _take(self, packet: bytes, peer: Hashable, now: float) -> None:
        if self._takes_standard and now - self._link.heard_at > _LOST_S and is_standard(packet):
            if not self.hears_standard:
                self._new_session()
            self.hears_standard = True
            self._feed(0, StandardReceiver).offer(packet)
        else:
            session, messages = self._link.session, self._link.feed(packet, now)
            if self._link.heard_at != now:
                self._met_standard = not self._takes_standard and is_standard(packet)
                return
            self._port.met_ts = self._met_standard = False
            if self._link.session != session:
                self._new_session()
            self._peer, self.hears_standard = peer, False
            self._route(messages, now)
        self._heard_at = now
        self._counts.add(len(packet) + self._header, now)

    def _new_session(self) -> None:
        self._offsets.clear()
        self._offset, self._air = None, (-math.inf, None)

    def _feed(self, channel: int, new_decoding: Callable[[], Decoding]) -> Feed:
        feed = self.feeds.get(channel)
        if feed is None or feed.kind != new_decoding:
            if feed is not None:
                feed.close()
            feed = Feed(channel, new_decoding, *self._hooks, earlier=feed)
            self.feeds = self.feeds | {channel: feed}  # Replaced whole, as other threads read it.
        return feed

    def _route(self, messages: list[Message | None], now: float) -> None:
        for message in messages:
            if message is None:
                for feed in self.feeds.values():
                    feed.lose()
            elif message.topic == Topic.RECORDS:
                self._feed(message.channel, self._new_receiver).offer(message.data)
                if self._on_records is not None:
                    self._on_records(message.channel, message.data)
            else:
                with contextlib.suppress(StreamError):
                    self._read_note(message, now)

    def _read_note(self, message: Message, now: float) -> None:
        if message.topic == Topic.OVERLAY and message.channel in self.feeds:
            self.feeds[message.channel].set_overlay(Overlay.unpacked(message.data))
        elif message.topic == Topic.ANSWER:
            self._answers.put(unpack_note(message.data))
        elif message.topic == Topic.STATUS:
            note = unpack_note(message.data)
            if isinstance(clock_us := note.get("clock_us"), int) and abs(clock_us) < 1 << 63:
                self._offsets.append(now - clock_us / 1e6)
                self._offset = min(self._offsets)
            if isinstance(note.get("status"), dict):
                self._air = now, note["status"]

    def _report(self, now: float) -> None:
        keys = sum(feed.wants_key << channel for channel, feed in self.feeds.items())
        pause = min(max(_REPORT_BITS / max(self._counts.status["bitrate"], 1), _REPORT_S), _SLOW_REPORT_S)
        if now - self._link.heard_at < _GONE_S and now - self._reported_at >= (_REPORT_S if keys else pause):
            self._reported_at = now
            overlays = now - self._overlays_at < _OVERLAY_S
            self._port.write(self._link.report(now, keys=keys, overlays=overlays, command=self._command), self._peer)


class _Counts:
    """The link's figures. Only the link's thread changes them, and others read `status`."""

    def __init__(self) -> None:
        self.status: dict[str, Any] = {"bitrate": 0, "bytes": 0, "loss": 0.0, "repaired": 0}
        self._bytes = self._repaired = 0
        self._wire, self._sent, self._received = Meter(_SHOWN_S), Meter(_SHOWN_S), Meter(_SHOWN_S)
        self._last: tuple[bytes | None, int, int, int] = (None, 0, 0, 0)

    def add(self, size: int, now: float) -> None:
        self._bytes += size
        self._wire.add(size, now)

    def update(self, link: LinkReceiver, now: float) -> None:
        session, newest, received, repaired = self._last
        self._last = link.session, link.stream.newest, link.stream.received, link.stream.repaired
        if link.session == session:
            self._sent.add(link.stream.newest - newest, now)
            self._received.add(link.stream.received - received, now)
            self._repaired += link.stream.repaired - repaired
        loss = max(0.0, 1 - self._received.total(now) / sent) if (sent := self._sent.total(now)) else 0.0
        bitrate = round(8 * self._wire.rate(now))
        self.status = {"bitrate": bitrate, "bytes": self._bytes, "loss": round(loss, 3), "repaired": self._repaired}
