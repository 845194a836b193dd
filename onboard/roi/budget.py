"""How much of the link each frame may take. Costs are in seconds of link, as in the bucket."""

from __future__ import annotations

import math

import numpy as np

from onboard.roi.bucket import PEAK, Bucket
from onboard.roi.rhythm import Rhythm

# These are shares of a window.
_LIVE_BURST = 0.15  # More would delay the picture, and swing the mean over ten seconds by more than 1 %.
_FILE_BURST = 0.45  # A file has no delay, and its end is known.
_FIRST_BURST = 0.3  # The first key has an empty window behind it.
_LIVE_KEY = 0.3  # The most that a key may take at the coarsest QP.
_FILE_KEY = 0.4, 0.6  # The same, where keys fall unevenly among the windows and where they fall evenly.
_SETTLING = 0.7  # The time in which an error in the bucket's level is made good.
_MARGIN = 0.025  # Left free in every window for the errors of the frames to come.
_STARVED = 0.03  # So far above its path at the coarsest QP, the level is brought down by skipping.
_FAR_BEHIND = 0.8
_LEAD = 0.15  # A surplus is easy to shed and a shortfall slow to make up, so a file runs ahead until near its end.

_GIVE = 0.85  # An anchor and the plain frames round it may each be pressed to this share of their size.
_CATCH_UP = 0.3  # An anchor may grow by this share to make up a shortfall.
_MOST_BURST = 0.75  # Of the time between anchors.
_SLIGHT = 1 / 3  # Of a plain frame's cost. To skip a frame that is smaller gains too little.


class Budget:
    """`keyint` is None if keys come only on request. `frames` is how many will come, where that is known.

    `least_key` and `least` are what a key and a P picture cost at the coarsest QP. `pressed` says that the last
    P picture had that QP, and `just_pressed` that the last picture of either kind had. Keep them up to date.
    """

    def __init__(self, period: float, keyint: int | None, frames: int | None) -> None:
        self.bucket = Bucket(period)
        self.least_key = self.least = 0.0
        self.pressed = self.just_pressed = False
        self._behind = 0.0
        self._periodic = keyint is not None
        self._rhythm = Rhythm(keyint or 1, frames)
        self._room = self.bucket.room()
        self._skipped: int | None = None

    def begin(self, time_us: int) -> None:
        self.bucket.drain(time_us)
        self._room = self.bucket.room()

    def end(self, cost: float, *, skipped: bool) -> None:
        self._behind += (self.shortfall(cost) / self.bucket.span - self._behind) * min(2 / self.bucket.frames, 1)
        self.bucket.fill(cost)
        self._skipped = (self._skipped or 0) + 1 if skipped else 0
        self._rhythm.advance()

    @property
    def live(self) -> bool:
        return self._rhythm.left is None

    @property
    def must_send(self) -> bool:
        """Whether waiting would make no more room."""
        return self._skipped is None or self._skipped >= self.bucket.frames - 1

    @property
    def room(self) -> float:
        """The most that this frame can cost without overfilling its window."""
        return float(self._room[0])

    @property
    def most_key(self) -> float:
        """What a key may cost at the coarsest QP. A larger one leaves the windows no slack to hold the mean with."""
        uneven, even = _FILE_KEY
        return (_LIVE_KEY if self.live else min(max(self._slack, uneven), even)) * self.bucket.span

    @property
    def _slack(self) -> float:
        """The largest burst, as a share of a window, that leaves the fullest window some room to spare."""
        return (PEAK - 1 - 1.6 * _MARGIN) / max(self._rhythm.overhang(self.bucket.frames), 1e-6)

    @property
    def plain(self) -> float:
        """What a frame that is not an anchor costs on average."""
        return self.bucket.period - self._rhythm.burst / self._rhythm.spacing

    @property
    def horizon(self) -> int:
        """How many frames, from this one on, the plans cover."""
        return min(self.bucket.frames, self._rhythm.left or self.bucket.frames)

    def limit(self, *, key: bool) -> float:
        """The most that this frame may cost, so that the frames after it fit at the coarsest QP."""
        needs = min(self.least, _SLIGHT * self.plain) * np.arange(self.horizon)
        if self._periodic and not key:
            needs[max(self._rhythm.to_key, 1) :] += self.least_key
        return float(np.min(self._room[: self.horizon] - needs))

    def starved(self, *, key: bool) -> bool:
        """Whether the frame would not fit even at the coarsest QP."""
        bucket, least = self.bucket, self.least_key if key else self.least
        if self._skipped is None or not (key or (self.pressed and least > _SLIGHT * self.plain)):
            return False
        in_debt = bucket.level - bucket.period > (0 if key else self._path(0)) + _STARVED * bucket.span
        if in_debt and least > self.plain and (self.just_pressed or not key):
            return True
        return not self.must_send and least > (self.room if key else self.limit(key=False))

    def shortfall(self, cost: float) -> float:
        """How far below its path the level would be after a frame of this cost."""
        return self._path(0) + self.bucket.period - self.bucket.level - cost

    def _path(self, ahead: int) -> float:
        left = self._rhythm.left
        lead = 0 if left is None else min(_LEAD * self.bucket.span, (left - 1 - ahead) * self.bucket.period / 10)
        return lead + self._rhythm.level(ahead)

    def place(self, *, key: bool, key_cost: float | None) -> bool:
        """Says whether this frame is an anchor. `key_cost` is what a key would cost at the plain frames' QP."""
        rhythm = self._rhythm
        if key:
            rhythm.restart(self.bucket.frames)
        if not self._periodic or rhythm.spacing <= 1:
            return key and not self._periodic
        wanted = self._wanted_burst(key_cost)
        if self._skipped is None:
            rhythm.burst = wanted
        elif self.horizon == self.bucket.frames:  # Near the end, the path must hold still.
            rhythm.burst += (wanted - rhythm.burst) * min(1, 2 / self.bucket.frames)
        return key or (rhythm.is_anchor and rhythm.burst > 0)

    def _wanted_burst(self, key_cost: float | None) -> float:
        bucket, rhythm = self.bucket, self._rhythm
        most = min(_LIVE_BURST if self.live else _FILE_BURST, self._slack) * bucket.span
        # Smaller anchors leave the windows more room in which to make up a shortfall.
        most *= min(max(1 - (self._behind - _MARGIN) / _FAR_BEHIND, 0.5), 1)
        wanted = min(most, _FIRST_BURST * bucket.span if key_cost is None else key_cost - self.plain)
        wanted = max(wanted, self.least_key / _GIVE - self.plain, 0)
        return min(wanted, _MOST_BURST * min(rhythm.spacing, bucket.frames) * bucket.period)

    def anchor_cost(self) -> float:
        bucket, rhythm, frames = self.bucket, self._rhythm, self.horizon
        wanted = self.plain + rhythm.burst
        wanted += min(max(self.shortfall(wanted), 0), _CATCH_UP * rhythm.burst)
        later = rhythm.anchors_ahead(frames) * rhythm.burst * self._periodic
        if self._skipped is None:
            wanted = max(wanted, _FIRST_BURST * frames * bucket.period)
        else:
            wanted += 0 if self._periodic else _LIVE_BURST * bucket.span
            later = later + _GIVE * self.plain * np.arange(frames)
        if rhythm.left is not None:
            wanted = min(wanted, rhythm.left * bucket.period - bucket.level - (rhythm.left - 1) * self.plain / 2)
        return max(min(wanted, float(np.min(self._room[:frames] - later))), bucket.period / 2)

    def plain_cost(self, weight: float, *, undoable: bool) -> float:
        """What each plain frame should cost from here on, if this one takes `weight` times that."""
        bucket, rhythm, frames = self.bucket, self._rhythm, self.horizon
        anchors = rhythm.anchors_ahead(frames)
        end = min(round(_SETTLING * bucket.frames), frames - 1)
        for_level = bucket.period + (self._path(end) - bucket.level - anchors[end] * rhythm.burst) / (end + 1)
        # Where a picture can be coded again, the margin is given up to make a shortfall good.
        margin = _MARGIN * (min(max(1 - self._behind / _LEAD, 0), 1) if undoable else 1)
        reserved = anchors * max(_GIVE * rhythm.burst, min(rhythm.burst, self.least_key)) + margin * bucket.span
        # The nearest windows are left to `limit`: they would jolt the QP with every error of a second ago.
        for_windows = ((self._room[:frames] - reserved) / (np.arange(frames) + weight))[2:]
        return max(float(np.min(for_windows, initial=math.inf).clip(max=for_level)), bucket.period / 10)
