"""Puts one session's byte stream back together, mends its gaps, and cuts it into messages."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from onboard.errors import StreamError
from onboard.stream.link.fec import MAX_SYMBOL, WINDOW, Repair, recover
from onboard.stream.link.wire import Data, Message, take_message

_REPAIR_WAIT_S = 2.0
_REORDER_WAIT_S = 0.05
_HOPELESS_SYMBOLS = WINDOW // 3  # More missing than this would leave the window before enough repairs had come.
_MAX_GAPS = 64
_HISTORY = WINDOW * MAX_SYMBOL


@dataclass(frozen=True)
class _Gap:
    span: range
    since: float


class Reassembly:
    """`newest` is how far the stream has got, `received` the bytes that came in data packets, `repaired` the others."""

    def __init__(self) -> None:
        self.newest = 0
        self.received = 0
        self.repaired = 0
        self._data = bytearray()  # The stream's last bytes, up to `newest`, with zeros in the gaps.
        self._gaps: list[_Gap] = []
        self._repairs: deque[Repair] = deque(maxlen=WINDOW)
        self._symbol = MAX_SYMBOL
        self._wait = _REPAIR_WAIT_S
        self._firsts: set[int] = set()
        self._taken = 0
        self._whole_from = 0  # No gap was given up after here.
        self._covered_from = 0  # No later repair will reach further back.
        self._partial: bytearray | None = bytearray()  # None from a loss until the next message begins.
        self._out: list[Message | None] = []

    @property
    def _base(self) -> int:
        return self.newest - len(self._data)

    def add_data(self, piece: Data, now: float, *, protected: bool) -> None:
        self._wait = _REPAIR_WAIT_S if protected else _REORDER_WAIT_S
        self._extend(piece.offset, now)
        self._extend(piece.offset + len(piece.data), now)
        if piece.first and piece.offset >= self._taken:
            self._firsts.add(piece.offset)
        self.received += self._fill(piece.offset, piece.data)
        if any(piece.offset < repair.end for repair in self._repairs):
            self._mend()

    def add_repair(self, repair: Repair, now: float) -> None:
        self._symbol, self._covered_from = len(repair.parity), max(self._covered_from, repair.start)
        self._extend(repair.end, now)
        self._repairs.append(repair)
        self._mend()

    def take(self, now: float) -> list[Message | None]:
        """The messages that are now whole, in order, with None wherever some were lost."""
        while self._gaps and self._is_hopeless(now):
            self._give_up()
        self._hand_on(self._gaps[0].span.start if self._gaps else self.newest)
        del self._data[: max(0, self._taken - _HISTORY - self._base)]
        out, self._out = self._out, []
        return out

    def _extend(self, end: int, now: float) -> None:
        if end <= self.newest:
            return
        self._gaps.append(_Gap(range(self.newest, end), now))
        if end - self.newest > _HISTORY:
            while self._gaps:
                self._give_up()
            self._data.clear()
        else:
            self._data += bytes(end - self.newest)
        self.newest = end

    def _fill(self, offset: int, data: bytes) -> int:
        """Puts bytes into whatever gaps they meet, and says how many were new."""
        gaps, filled = [], 0
        for gap in self._gaps:
            start, stop = max(gap.span.start, offset), min(gap.span.stop, offset + len(data))
            if start >= stop:
                gaps.append(gap)
                continue
            self._data[start - self._base : stop - self._base] = data[start - offset : stop - offset]
            filled += stop - start
            gaps += [
                _Gap(rest, gap.since) for rest in (range(gap.span.start, start), range(stop, gap.span.stop)) if rest
            ]
        self._gaps = gaps
        return filled

    def _mend(self) -> None:
        useful = [repair for repair in self._repairs if self._can_use(repair)]
        self._repairs = deque(useful, WINDOW)
        alike = [repair for repair in useful if len(repair.parity) == self._symbol]
        if alike and not self._is_too_much():
            for offset, data in recover(bytes(self._data), self._base, [gap.span for gap in self._gaps], alike):
                self.repaired += self._fill(offset, data)

    def _can_use(self, repair: Repair) -> bool:
        meets_a_gap = any(gap.span.start < repair.end and repair.start < gap.span.stop for gap in self._gaps)
        return meets_a_gap and repair.start >= max(self._whole_from, self._base)

    def _is_too_much(self) -> bool:
        missing = sum(len(gap.span) for gap in self._gaps)
        return missing > _HOPELESS_SYMBOLS * self._symbol or len(self._gaps) > _MAX_GAPS

    def _is_hopeless(self, now: float) -> bool:
        gap = self._gaps[0]
        passed = gap.span.start < max(self._covered_from, self.newest - _HISTORY)
        return passed or now - gap.since > self._wait or self._is_too_much()

    def _give_up(self) -> None:
        gap = self._gaps.pop(0).span
        self._hand_on(gap.start)
        self._taken = self._whole_from = gap.stop
        self._lose()

    def _lose(self) -> None:
        if self._partial is not None:
            self._out.append(None)
        self._partial = None

    def _hand_on(self, until: int) -> None:
        start, self._taken = self._taken, until
        firsts = {first for first in self._firsts if first < until}
        self._firsts -= firsts
        if self._partial is None:
            if not firsts:
                return
            start, self._partial = max(start, min(firsts)), bytearray()
        self._partial += self._data[start - self._base : until - self._base]
        try:
            while (message := take_message(self._partial)) is not None:
                self._out.append(message)
        except StreamError:
            self._lose()
