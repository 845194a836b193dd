"""Places frames in a video file, whose times must rise whatever the sender's clock does."""

from __future__ import annotations

import sys
import time
from fractions import Fraction

from onboard.stream.units import LONGEST_STEP, check_step

_MATROSKA_TICK_US = 1000
_SLACK_S = 10.0  # More than a live frame can be held up on its way here.


class Timeline:
    """The first frame goes at `start_us`. With none the frames are live, and it goes at 0.

    When a sender starts again, or another takes over with a clock of its own, the times run on without a break.
    """

    def __init__(self, suffix: str, fps: Fraction, start_us: int | None) -> None:
        self._suffix, self._live = suffix, start_us is None
        self._tick_us = _MATROSKA_TICK_US if suffix == ".mkv" else 1
        self._longest_us = LONGEST_STEP.get(suffix, sys.maxsize)
        self.period_us = min(round(1_000_000 / fps), self._longest_us)
        self._origin_us: int | None = None
        self._last_us = (start_us or 0) - self._tick_us
        self._arrived_s = time.monotonic()

    def place(self, time_us: int) -> int:
        if self._origin_us is None:
            self._origin_us = time_us - self._last_us - self._tick_us
        if self._is_a_break(time_us - self._origin_us - self._last_us):
            self._origin_us = time_us - self._last_us - self.period_us
        self._last_us = max(time_us - self._origin_us, self._last_us + self._tick_us)
        self._arrived_s = time.monotonic()
        return self._last_us

    def _is_a_break(self, step_us: int) -> bool:
        """A gap that the file cannot hold is refused, unless the frames are live: that recording must go on."""
        if not self._live:
            check_step(self._suffix, step_us, 1_000_000)
            return step_us < -self.period_us
        waited_us = (time.monotonic() - self._arrived_s + _SLACK_S) * 1e6
        return not -self.period_us <= step_us <= min(self.period_us + waited_us, self._longest_us)
