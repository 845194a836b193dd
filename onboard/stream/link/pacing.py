"""Holds packets back so that the link is never offered more than its rate."""

from __future__ import annotations

import math
from collections import deque

# No second carries over 110 % of the rate, and no five seconds over 102 %: what rate control itself keeps to.
_WINDOWS = ((1.0, 1.1), (5.0, 1.02))
_LATE_S = 0.01  # A caller that wakes this late has not lost its turn.
DEFAULT_BURST = 4.0


class Meter:
    """Sums amounts over the last `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._entries: deque[tuple[float, int]] = deque()
        self._sum = 0

    def add(self, amount: int, now: float) -> None:
        self._sum = self.total(now) + amount
        self._entries.append((now + self.seconds, amount))

    def total(self, now: float) -> int:
        while self._entries and self._entries[0][0] <= now:
            self._sum -= self._entries.popleft()[1]
        return self._sum

    def rate(self, now: float) -> float:
        return self.total(now) / self.seconds

    def falls_to(self, level: float) -> float:
        """When the sum will be down to this level, or to nothing."""
        left, when = self._sum, -math.inf
        for expiry, amount in self._entries:
            if left <= level:
                break
            left, when = left - amount, expiry
        return when


class Pacer:
    """A queue that empties at `burst` times the rate at most, which lets a key frame through in a fraction of its time.

    `bitrate` may change at any time; None sends at once. `header` is what the network adds to each packet, in bytes.
    """

    def __init__(self, bitrate: int | None, header: int = 0, burst: float = DEFAULT_BURST) -> None:
        self.bitrate = bitrate
        self.header = header
        self._burst = burst
        self._queue: deque[tuple[bytes, int]] = deque()
        self._queued = 0
        self._free_at = -math.inf
        # They count microseconds of link, so that what went at a higher rate does not block a lower one.
        self._meters = [(Meter(seconds), 1e6 * seconds * share) for seconds, share in _WINDOWS]

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def backlog(self) -> float:
        """The seconds of link that are waiting."""
        return 8 * self._queued / self.bitrate if self.bitrate else 0.0

    def put(self, packet: bytes, tag: int = 0) -> None:
        self._queue.append((packet, tag))
        self._queued += len(packet) + self.header

    def next_at(self) -> float:
        """When the next packet may go."""
        if not self._queue or self.bitrate is None:
            return -math.inf if self._queue else math.inf
        cost_us = self._cost_us(self._queue[0][0])
        return max(self._free_at, *(meter.falls_to(room_us - cost_us) for meter, room_us in self._meters))

    def due(self, now: float) -> list[tuple[bytes, int]]:
        """Takes out the packets that may go now, each with its tag."""
        going = []
        while self.next_at() <= now:
            going.append(self._queue.popleft())
            packet = going[-1][0]
            self._queued -= len(packet) + self.header
            for meter, _ in self._meters:
                meter.add(self._cost_us(packet), now)
            self._free_at = max(self._free_at, now - _LATE_S) + self._cost_us(packet) / 1e6 / self._burst
        return going

    def _cost_us(self, packet: bytes) -> int:
        return math.ceil(8e6 * (len(packet) + self.header) / self.bitrate) if self.bitrate else 0
