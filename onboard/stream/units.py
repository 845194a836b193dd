"""What the standard containers and packetisers take."""

from __future__ import annotations

from typing import Protocol

from onboard.errors import InputError
from onboard.stream.stamps import Stamp

CLOCK_HZ = 90_000
# The most ticks from one picture to the next. FFmpeg's MP4 has 31 bits for it, and MPEG-TS's 33-bit clock wraps round.
LONGEST_STEP = {".mp4": (1 << 31) - 2, ".ts": (1 << 32) - 1}


def check_step(suffix: str, ticks: int, hertz: int) -> None:
    if ticks > LONGEST_STEP.get(suffix, ticks):
        raise InputError(f"{suffix} cannot hold a gap of {ticks / hertz:.0f} s between frames; write .mkv instead")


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

    def step(self, unit: AccessUnit) -> int:
        """The ticks since the last picture."""
        return self.peek(unit) - self._last

    def tick(self, unit: AccessUnit) -> int:
        self._last = self.peek(unit)
        if self._start_us is None:
            self._start_us = unit.stamps[0].time_us
        return self._last
