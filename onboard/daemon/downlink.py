"""Puts coded frames on the link, within its rate: as Overfly's own packets, or as standard streams."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from onboard.daemon.address import Address
from onboard.daemon.config import MIN_BITRATE, Config, LinkConfig
from onboard.daemon.packetports import PacketPort, header_bytes
from onboard.daemon.ports import Port, open_port
from onboard.daemon.stages import POLL_S, Shift
from onboard.frame import Video
from onboard.modes.base import Coded, Encoder
from onboard.modes.standard import StandardEncoder
from onboard.stream.link.envelope import read_key
from onboard.stream.link.following import RateFollower
from onboard.stream.link.pacing import Meter, Pacer
from onboard.stream.link.sender import LinkSender
from onboard.stream.link.wire import Message, Report, Topic
from onboard.stream.live import MAX_DATAGRAM, Packetiser, open_packetiser

_SHOWN_S = 2.0
_BACK_CHANNEL_S = 3.0
_NOTE_SHARE = {Topic.STATUS: 0.015, Topic.OVERLAY: 0.04}  # Of the rate, at most.
_SLACK = 0.98  # So that the pacer seldom has to hold a packet back.


class Downlink:
    """By itself, the link of a daemon that only records. Any thread may call it, and none is ever made to wait."""

    def __init__(self, config: LinkConfig, fec: float = 0.0) -> None:
        self.on_report: Callable[[Report], None] = lambda report: None
        self.urls: list[str] = []
        self._config = config
        self._fec = fec
        self._ports: list[Port] = []
        self._changed = threading.Condition()
        self._follower = RateFollower(config.limit or 0, fec)
        self._pacer = Pacer(config.limit, header_bytes(config.address) if config.address else 0, config.burst)
        self._sent = Meter(_SHOWN_S)
        self._bytes = self._packets = self._unsent = 0
        self._reported_at = self._active_at = -math.inf
        self._overlays = False

    @property
    def limit(self) -> int | None:
        return self._follower.limit or None

    @property
    def target(self) -> int | None:
        """The limit, or less while the link will not bear it."""
        return self._pacer.bitrate

    @property
    def backlog(self) -> float:
        return self._pacer.backlog

    @property
    def fault(self) -> str | None:
        return next((port.fault for port in self._ports if port.fault), None)

    @property
    def is_two_way(self) -> bool:
        return time.monotonic() - self._reported_at < _BACK_CHANNEL_S

    @property
    def wants_overlays(self) -> bool:
        return self._overlays and self.is_two_way

    def is_idle(self, seconds: float) -> bool:
        return time.monotonic() - self._active_at > seconds and not self._has_queued()

    def set_limit(self, bitrate: int) -> None:
        with self._changed:
            self._follower.limit = bitrate
            self._pacer.bitrate = self._follower.bitrate

    def adapt(self, now: float, radio_free: int | None) -> None:
        with self._changed:
            if radio_free is not None:
                self._follower.hear_radio(radio_free, now)
            self._follower.update(now)
            if self.limit and self._config.adapt:
                self._pacer.bitrate = self._follower.bitrate

    def video_bitrate(self, frames_a_second: float) -> int | None:
        """What is left for the encoders together."""
        return self.target and max(MIN_BITRATE, round(_SLACK * self._capacity(self.target, frames_a_second)))

    def attach(self, channel: int, encoder: Encoder, video: Video) -> None:
        """Says which encoder will feed a channel from now on."""

    def send(self, channel: int, coded: Coded) -> float:
        """Queues a coded frame, and says how many seconds of the link it takes."""
        with self._changed:
            before = self.backlog
            self._queue(channel, coded)
            cost = self.backlog - before
            self._flush()
        return cost

    def send_note(self, topic: Topic, channel: int, note: bytes) -> float:
        """Queues a note, and says how many seconds should pass before the next of its kind."""
        return math.inf

    def heal(self) -> None:
        """Says that a key frame is coming because the ground lost something."""

    def work(self, shift: Shift) -> None:
        """Sends packets as their times come."""
        while shift.goes_on():
            with self._changed:
                self._transmit(time.monotonic())
                self._changed.wait(min(POLL_S, max(self._next_at() - time.monotonic(), 0.001)))

    def listen(self, shift: Shift) -> None:
        """Keeps the ports open."""
        while self._ports and shift.goes_on():
            for port in self._ports:
                port.read(POLL_S)

    def drain(self, seconds: float) -> None:
        """Waits until what is queued has gone."""
        until = time.monotonic() + seconds
        while time.monotonic() < until and self._has_queued():
            time.sleep(0.01)

    def status(self) -> dict[str, Any]:
        now = time.monotonic()
        with self._changed:
            bitrate = round(8 * self._sent.rate(now))
        loss = self._follower.loss if self.is_two_way else None
        counts = {"bytes": self._bytes, "packets": self._packets, "unsent": self._unsent}
        rates = {"limit": self.limit, "target": self.target, "bitrate": bitrate}
        return {**rates, **counts, "loss": loss and round(loss, 3), "fault": self.fault}

    def close(self) -> None:
        for port in self._ports:
            port.close()

    def _has_queued(self) -> bool:
        with self._changed:
            return self._next_at() < math.inf

    def _queue(self, channel: int, coded: Coded) -> None:
        """With no link, it goes nowhere."""

    def _capacity(self, bitrate: int, frames_a_second: float) -> float:
        return bitrate

    def _next_at(self) -> float:
        return self._pacer.next_at()

    def _transmit(self, now: float) -> None:
        for packet, channel in self._pacer.due(now):
            self._count(packet, self._ports[channel].write(packet), now)

    def _count(self, packet: bytes, written: bool, now: float) -> None:
        size = len(packet) + self._pacer.header if written else 0
        self._sent.add(size, now)
        self._active_at = now
        self._bytes += size
        self._packets += written
        self._unsent += not written

    def _flush(self) -> None:
        self._transmit(time.monotonic())
        self._changed.notify()


class _RecordLink(Downlink):
    def __init__(self, config: LinkConfig, address: Address) -> None:
        super().__init__(config, 0.0 if address.scheme == "tcp" else config.fec)  # TCP mends its own losses.
        key = read_key(config.key) if config.key else None
        self._sender = LinkSender(self._pacer, fec=self._fec, mtu=config.mtu, key=key)
        self._port = PacketPort(address, listen=False)
        self._ports = [self._port.port]

    def send_note(self, topic: Topic, channel: int, note: bytes) -> float:
        with self._changed:
            self._sender.send(Message(topic, channel, note), time.monotonic())
            self._flush()
        return 8 * len(note) / (_NOTE_SHARE.get(topic, 1) * self.target) if self.target else 0.0

    def heal(self) -> None:
        with self._changed:
            self._sender.restart_window()

    def listen(self, shift: Shift) -> None:
        while shift.goes_on():
            for packet, _ in self._port.read(POLL_S):
                with self._changed:
                    if (heard := self._sender.hear(packet, time.monotonic())) is None:
                        continue
                    self._follower.hear(heard)
                self._reported_at, self._overlays = time.monotonic(), heard.report.overlays
                self.on_report(heard.report)

    def _queue(self, channel: int, coded: Coded) -> None:
        self._sender.send(Message(Topic.RECORDS, channel, coded.data), time.monotonic())

    def _capacity(self, bitrate: int, frames_a_second: float) -> float:
        notes = _NOTE_SHARE[Topic.STATUS] + self.wants_overlays * _NOTE_SHARE[Topic.OVERLAY]
        return max(0.0, self._sender.capacity(bitrate, frames_a_second + 1) - notes * bitrate)

    def _next_at(self) -> float:
        return self._sender.next_at()

    def _transmit(self, now: float) -> None:
        for packet in self._sender.due(now):
            self._count(packet, self._port.write(packet), now)


class _StandardLink(Downlink):
    """Each source has a port of its own, two above the last, as RTP leaves the odd ones to RTCP."""

    def __init__(self, config: LinkConfig, address: Address, codecs: list[str]) -> None:
        super().__init__(config)
        addresses = [replace(address, port=address.port + 2 * channel) for channel in range(len(codecs))]
        self.urls = [str(each) for each in addresses]
        self._ports = [open_port(each, listen=False) for each in addresses]
        self._scheme, self._codecs = address.scheme, codecs
        self._packetisers: dict[int, Packetiser] = {}

    def attach(self, channel: int, encoder: Encoder, video: Video) -> None:
        assert isinstance(encoder, StandardEncoder)
        if channel not in self._packetisers:  # One for the whole run keeps the stream's counters unbroken.
            self._packetisers[channel] = open_packetiser(self._scheme, video, self._codecs[channel])
        encoder.count_as(self._packetisers[channel].size)

    def _queue(self, channel: int, coded: Coded) -> None:
        for packet in self._packetisers[channel].packets(coded):
            self._pacer.put(packet, channel)

    def _capacity(self, bitrate: int, frames_a_second: float) -> float:
        packets = bitrate / 8 / MAX_DATAGRAM + frames_a_second * 0.7  # A frame's last datagram is short.
        return max(bitrate - 8 * self._pacer.header * packets, bitrate / 2)


def open_downlink(config: Config) -> Downlink:
    address = config.link.address
    if address is None:
        return Downlink(config.link)
    if config.standard:
        return _StandardLink(config.link, address, [source.coding.codec for source in config.sources])
    return _RecordLink(config.link, address)
