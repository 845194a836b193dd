"""What the standard containers and packetisers take."""

from __future__ import annotations

from typing import Protocol

from onboard.stream.stamps import Stamp

CLOCK_HZ = 90_000


class AccessUnit(Protocol):
    """One coded picture in Annex B form. A key has its parameter sets."""

    @property
    def data(self) -> bytes: ...

    @property
    def key(self) -> bool: ...

    @property
    def stamps(self) -> tuple[Stamp, ...]: ...


class Clock:
    """Counts ticks from the first picture, and never gives two pictures the same one."""

    def __init__(self, hertz: int = CLOCK_HZ) -> None:
        self._hertz = hertz
        self._start_us: int | None = None
        self._last = -1

    def peek(self, unit: AccessUnit) -> int:
        elapsed_us = 0 if self._start_us is None else unit.stamps[0].time_us - self._start_us
        return max(round(elapsed_us * self._hertz / 1_000_000), self._last + 1)

    def tick(self, unit: AccessUnit) -> int:
        self._last = self.peek(unit)
        if self._start_us is None:
            self._start_us = unit.stamps[0].time_us
        return self._last
