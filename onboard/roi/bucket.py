"""The leaky bucket, and the limit on every one-second window.

Sizes are in seconds of link (bits over the bit rate), so that the rate can change at any frame.
"""

from __future__ import annotations

import math
import statistics
from collections import deque

import numpy as np

from onboard.pose import Floats

PEAK = 1.098  # No window carries more than this share of the rate: 110 %, less a little for a file's own header.
_MIN_WINDOW_FRAMES = 4  # Under 4 frames a second the window is longer than a second.
_MAX_WINDOW_FRAMES = 240
_MAX_CREDIT = 0.8  # Of a window. What an idle link did not carry cannot all be made up later.
_STALL = 4  # A gap this many times the usual one says nothing of the frames to come.
_STEADY = 0.03  # A frame rate that changes by less than this share is only jitter.


class Bucket:
    """`level` is what has been sent beyond the rate so far, and `period` the usual time between frames."""

    def __init__(self, period: float) -> None:
        self.period = period
        self.level = 0.0
        self._age = 0.0
        self._last_us: int | None = None
        self._gaps = deque([period], maxlen=16)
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
            usual = statistics.median_low(self._gaps)
            period = statistics.fmean(gap for gap in self._gaps if gap < _STALL * usual)
            if abs(period / self.period - 1) > _STEADY:
                self.period = period
            self._age += gap
            self.level = max(self.level - gap, -_MAX_CREDIT * self.span)
        self._last_us = time_us
        while self._sent and self._sent[0][0] < self._age - self.span:
            self._sent.popleft()

    def fill(self, cost: float) -> None:
        self.level += cost
        self._sent.append((self._age, cost))

    def room(self) -> Floats:
        """For each n, the most that this frame and the n after it may cost together."""
        times, costs = np.array([*self._sent, (self._age, 0.0)]).T
        starts = self._age - self.span + (np.arange(self.frames) + 0.5) * self.period
        since = np.cumsum(costs[::-1])[::-1]
        # At 12.5 frames a second, the 13 frames that a second can hold must still fit in it.
        limit = max(PEAK * min(self.span, 1), self.span * (1 + PEAK) / 2) if self.span < 1.1 else PEAK * self.span
        return np.asarray(limit - since[np.searchsorted(times, starts)], np.float64)
