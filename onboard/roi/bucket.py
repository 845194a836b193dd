"""The leaky bucket, and the limit on every one-second window.

Sizes are in seconds of link (bits over the bit rate), so that the rate can change at any frame.
"""

from __future__ import annotations

import math
import statistics
from collections import deque

import numpy as np

from onboard.pose import Floats

PEAK = 1.1  # No window carries more than this share of the rate.
_MIN_WINDOW_FRAMES = 4  # Under 4 frames a second the window is longer than a second.
_MAX_WINDOW_FRAMES = 240
_MAX_CREDIT_S = 0.3  # What an idle link did not carry cannot all be made up later.


class Bucket:
    """`level` is what has been sent beyond the rate so far; `period` the recent time between frames."""

    def __init__(self, period: float) -> None:
        self.period = period
        self.level = 0.0
        self.age = 0.0
        self._last_us: int | None = None
        self._gaps = deque([period], maxlen=9)
        self._sent: deque[tuple[float, float]] = deque(maxlen=2 * _MAX_WINDOW_FRAMES)

    @property
    def frames(self) -> int:
        """How many frames make a window."""
        return min(max(_MIN_WINDOW_FRAMES, math.ceil(1 / self.period - 0.2)), _MAX_WINDOW_FRAMES)

    @property
    def span(self) -> float:
        """The window's length in seconds."""
        return self.frames * self.period

    def drain(self, time_us: int) -> None:
        """Moves on to a frame's time."""
        if self._last_us is not None:
            gap = (time_us - self._last_us) / 1e6 if time_us > self._last_us else self.period
            self._gaps.append(gap)
            usual = statistics.median_low(self._gaps)  # A stall says nothing of the frames to come.
            self.period = statistics.fmean(gap for gap in self._gaps if gap < 4 * usual)
            self.age += gap
            self.level = max(self.level - gap, -_MAX_CREDIT_S * self.span)
        self._last_us = time_us
        while self._sent and self._sent[0][0] < self.age - self.span:
            self._sent.popleft()

    def fill(self, cost: float) -> None:
        self.level += cost
        self._sent.append((self.age, cost))

    def room(self) -> Floats:
        """For each n, the most that this frame and the n after it may cost together."""
        times, costs = np.array([*self._sent, (self.age, 0.0)]).T
        starts = self.age - self.span + (np.arange(self.frames) + 0.5) * self.period
        since = np.cumsum(costs[::-1])[::-1]
        return np.asarray(PEAK * self.span - since[np.searchsorted(times, starts)], np.float64)
