"""The aircraft's end: cuts messages into packets, adds repairs, paces them, and reads the ground's reports."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from onboard.errors import StreamError
from onboard.stream.link.envelope import Kind, Unwrapper, Wrapper, overhead
from onboard.stream.link.fec import MAX_SYMBOL, ROWS, WINDOW, Repair, parity
from onboard.stream.link.pacing import Meter, Pacer
from onboard.stream.link.wire import DATA_HEAD, MAX_OFFSET, REPAIR_HEAD, Data, Message, Report, Topic, pack_repair

DEFAULT_MTU = 1280
DEFAULT_FEC = 25
# A symbol of this much stream keeps the window near 1.5 s and the wait for a repair near 0.1 s.
_SYMBOL_S = 0.03
_MIN_SYMBOL = 64
_PAYLOAD_SHARE = 0.65  # Of the wire rate, until it has been measured.
_SYMBOL_HYSTERESIS = 1.4
_FLUSH_AFTER_S = (0.1, 0.4)  # When the stream pauses, its tail gets a repair after each of these.
_HEADER_SHARE = 0.15  # On a thin link, short messages wait for company so that headers take no more than this.
_MESSAGE_HEAD = 2
_KEPT_TIMES = 4096


class Heard(NamedTuple):
    """A report, and the round trip in seconds of the packet that it speaks of."""

    report: Report
    round_trip: float | None


class LinkSender:
    """`fec` is the bytes of repair for each hundred of data, headers included. `mtu` counts the network's header."""

    def __init__(
        self, pacer: Pacer, *, fec: float = DEFAULT_FEC, mtu: int = DEFAULT_MTU, key: bytes | None = None
    ) -> None:
        self.pacer = pacer
        self._share = fec / 100
        self._key = key
        self._reports = Unwrapper(key)
        self._overhead = pacer.header + overhead(sealed=key is not None)
        self._largest = min(mtu - self._overhead - REPAIR_HEAD, MAX_SYMBOL)
        self._waiting: list[Message] = []
        self._cut_at = -math.inf
        self._symbol = self._symbol_for(_PAYLOAD_SHARE * pacer.bitrate / 8 if pacer.bitrate else math.inf)
        self._flow = Meter(3.0)
        self._first_send: float | None = None
        self._credit = 0.0
        self._row = 0
        self._flushes: list[float] = []
        self._begin_session()

    def _begin_session(self) -> None:
        self._wrapper = Wrapper(self._key)
        self._offset = 0
        self._window = bytearray()
        self._sent_at: deque[tuple[int, float]] = deque(maxlen=_KEPT_TIMES)

    def _symbol_for(self, bytes_a_second: float) -> int:
        if not self._share:
            return self._largest
        return round(min(max(bytes_a_second * _SYMBOL_S, _MIN_SYMBOL), self._largest))

    def capacity(self, bitrate: int, messages: float) -> int:
        """The bits a second that fit in `messages` messages a second, once headers and repairs are paid for."""
        room, head = bitrate / 8 / (1 + self._share), self._overhead + DATA_HEAD
        messages = min(messages, 1 / self._gathering(bitrate))
        # A message leaves its last packet half empty on average, and takes a packet however short it is.
        symbol = self._symbol_for(_PAYLOAD_SHARE * bitrate / 8)
        long = (room - messages * head / 2) / (1 + head / symbol)
        return max(0, round(8 * (min(long, room - messages * head) - messages * _MESSAGE_HEAD)))

    def _gathering(self, bitrate: int) -> float:
        """The least time between short packets."""
        return 8 * (self._overhead + DATA_HEAD) / (_HEADER_SHARE * bitrate)

    def send(self, message: Message, now: float) -> None:
        message.check_size()
        last = self._waiting[-1] if self._waiting else None
        if last and last.topic == message.topic == Topic.RECORDS and last.channel == message.channel:
            message = message._replace(data=self._waiting.pop().data + message.data)
        self._waiting.append(message)
        if now >= self._cut_at or sum(len(each.data) for each in self._waiting) >= self._symbol:
            self._cut(now)

    def _cut(self, now: float) -> None:
        data, self._waiting = b"".join(message.packed() for message in self._waiting), []
        if self._offset + len(data) >= MAX_OFFSET:
            self._begin_session()
        self._fit_symbol(len(data), now)
        for at in range(0, len(data), self._symbol):
            self._send_piece(Data(self._offset, at == 0, data[at : at + self._symbol]))
        gathering = self._gathering(self.pacer.bitrate) if self.pacer.bitrate else 0.0
        self._cut_at = now + gathering
        self._flushes = [self._cut_at + wait for wait in _FLUSH_AFTER_S] if self._share else []

    def restart_window(self) -> None:
        """Stops repairing what was sent so far. Once the ground has given up on a gap, it can use no repair over it."""
        self._window.clear()

    def due(self, now: float) -> list[bytes]:
        """The packets to put on the link now."""
        if self._waiting and now >= self._cut_at:
            self._cut(now)
        if self._flushes and self._flushes[0] <= now:
            del self._flushes[0]
            if self._window and self._credit > -self._repair_cost():  # The next data pays this back.
                self._send_repair()
        going = self.pacer.due(now)
        self._sent_at.extend((end, now) for _, end in going if end)
        return [packet for packet, _ in going]

    def next_at(self) -> float:
        """When `due` may next have something."""
        return min(self.pacer.next_at(), self._cut_at if self._waiting else math.inf, *self._flushes)

    def hear(self, packet: bytes, now: float) -> Heard | None:
        """Reads a packet from the ground. A report names its session, so an earlier flight's cannot be replayed."""
        opened = self._reports.unwrap(packet)
        if opened is None or opened.kind != Kind.REPORT:
            return None
        try:
            report = Report.unpacked(opened.body, len(self._wrapper.session))
        except StreamError:
            return None
        if report.session != self._wrapper.session:
            return None
        at = bisect_left(self._sent_at, (report.newest,))
        known = at < len(self._sent_at) and self._sent_at[at][0] == report.newest
        return Heard(report, max(0.0, now - self._sent_at[at][1] - report.held_ms / 1000) if known else None)

    def _fit_symbol(self, size: int, now: float) -> None:
        self._flow.add(size, now)
        if self._first_send is None:
            self._first_send = now
        if now - self._first_send >= self._flow.seconds:
            wanted = self._symbol_for(self._flow.rate(now))
            if not 1 / _SYMBOL_HYSTERESIS < wanted / self._symbol < _SYMBOL_HYSTERESIS:
                self._symbol = wanted

    def _send_piece(self, piece: Data) -> None:
        self._offset += len(piece.data)
        packet = self._wrapper.wrap(Kind.DATA if self._share else Kind.BARE, piece.packed())
        self.pacer.put(packet, self._offset)
        self._window += piece.data
        del self._window[: -WINDOW * self._symbol]
        self._credit += self._share * (len(packet) + self.pacer.header)
        while self._credit >= self._repair_cost():
            self._send_repair()

    def _repair_cost(self) -> int:
        return self._overhead + REPAIR_HEAD + self._symbol

    def _send_repair(self) -> None:
        start = self._offset - len(self._window)
        row = parity(bytes(self._window), start, self._symbol, self._row)
        self.pacer.put(self._wrapper.wrap(Kind.REPAIR, pack_repair(Repair(start, self._offset, self._row, row))))
        self._row = (self._row + 1) % ROWS
        self._credit -= self._repair_cost()
