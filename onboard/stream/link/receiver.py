"""The ground's end: packets in, messages out, and reports to send back."""

from __future__ import annotations

import math

from onboard.errors import StreamError
from onboard.stream.link.envelope import Kind, Packet, Unwrapper, Wrapper
from onboard.stream.link.reassembly import Reassembly
from onboard.stream.link.wire import Data, Message, Report, unpack_repair

_TAKEOVER_S = 0.3  # Another sender is followed only when the present one has been silent this long.
_MAX_HELD_MS = (1 << 15) - 1


class LinkReceiver:
    """Follows one sender at a time. `stream` has the counts of its `session`, and `heard_at` its last packet's time."""

    def __init__(self, key: bytes | None = None) -> None:
        self.packets = Unwrapper(key)
        self.stream = Reassembly()
        self.session: bytes | None = None
        self.heard_at = -math.inf
        self._wrapper = Wrapper(key)
        self._advanced_at = 0.0

    def feed(self, packet: bytes, now: float) -> list[Message | None]:
        """The messages that this packet completes, with None wherever some were lost."""
        opened = self.packets.unwrap(packet)
        if opened is None or opened.kind == Kind.REPORT:
            return []
        changed: list[Message | None] = []
        if opened.session != self.session:
            if now - self.heard_at < _TAKEOVER_S:
                return []
            self.session, self.stream, changed = opened.session, Reassembly(), [None]
        try:
            self._add(opened, now)
        except StreamError as error:
            self.packets.refused[str(error)] += 1
        self.heard_at = now
        return changed + self.stream.take(now)

    def poll(self, now: float) -> list[Message | None]:
        """Call this while nothing arrives: it gives up on gaps that have waited too long."""
        return self.stream.take(now)

    def report(self, now: float, *, keys: int = 0, overlays: bool = False, command: bytes = b"") -> bytes:
        """A packet for the sender. There must be a `session`."""
        assert self.session is not None
        held_ms = min(round(1000 * (now - self._advanced_at)), _MAX_HELD_MS)
        report = Report(self.session, self.stream.newest, self.stream.received, held_ms, keys, overlays, command)
        return self._wrapper.wrap(Kind.REPORT, report.packed())

    def _add(self, packet: Packet, now: float) -> None:
        before = self.stream.newest
        if packet.kind == Kind.REPAIR:
            self.stream.add_repair(unpack_repair(packet.body), now)
        else:
            self.stream.add_data(Data.unpacked(packet.body), now, protected=packet.kind == Kind.DATA)
        if self.stream.newest > before:
            self._advanced_at = now
