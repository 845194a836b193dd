"""Puts a MAVLink sender's time since boot on our own clock."""

from __future__ import annotations

from collections import deque

_WRAP_MS = 1 << 32
_REORDER_MS = 2000  # A stamp this far behind the newest is late; further behind, the sender has started again.
_STALLED_S = 5.0  # A message that seems this late is timed by a clock that stood still.
_WINDOW_S = 20.0  # Crystals differ by up to 100 ppm, which is 2 ms in this time.
_LONGEST_TRIP_S = 1.0


class _Least:
    """The entry with the least key among those of the last `_WINDOW_S`."""

    def __init__(self) -> None:
        self._entries: deque[tuple[float, float, float]] = deque()

    def add(self, now: float, key: float, value: float) -> None:
        while self._entries and self._entries[-1][1] >= key:
            self._entries.pop()
        self._entries.append((now, key, value))

    def value(self, now: float) -> float | None:
        while self._entries and self._entries[0][0] < now - _WINDOW_S:
            self._entries.popleft()
        return self._entries[0][2] if self._entries else None


class BootClock:
    """The offset comes from the shortest recent TIMESYNC round trip, or else from the least delayed message."""

    def __init__(self) -> None:
        self.reboots = 0
        self._newest_ms: int | None = None
        self._delays, self._trips = _Least(), _Least()

    def round_trip(self, sent: float, theirs: float, now: float) -> None:
        """Takes a TIMESYNC reply: we asked at `sent`, and their clock then read `theirs` seconds."""
        if 0 <= now - sent <= _LONGEST_TRIP_S:
            self._trips.add(now, now - sent, (sent + now) / 2 - theirs)

    def local(self, boot_ms: int, now: float) -> float:
        """When a message that has just arrived was stamped."""
        stamp = self._unwrapped(boot_ms) / 1000
        offset = self._delays.value(now)
        if offset is not None and now - stamp - offset > _STALLED_S:
            self._delays, offset = _Least(), None
        self._delays.add(now, now - stamp, now - stamp)
        offset = now - stamp if offset is None else min(offset, now - stamp)
        synced = self._trips.value(now)
        # No message arrives before it is stamped. Some autopilots answer TIMESYNC from another clock altogether.
        return stamp + (synced if synced is not None and offset - _LONGEST_TRIP_S < synced < offset else offset)

    def _unwrapped(self, boot_ms: int) -> int:
        newest = boot_ms if self._newest_ms is None else self._newest_ms
        step = (boot_ms - newest + _WRAP_MS // 2) % _WRAP_MS - _WRAP_MS // 2
        if step < -_REORDER_MS:
            self.reboots += 1
            self._delays, self._trips = _Least(), _Least()
            newest, step = boot_ms, 0
        self._newest_ms = newest + max(step, 0)
        return newest + step
