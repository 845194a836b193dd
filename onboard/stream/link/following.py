"""The rate that the link will bear, from the ground's reports and the radio's buffer."""

from __future__ import annotations

import math
from collections import deque

from onboard.stream.link.sender import Heard

_STEP_S = 0.5
_CUT, _DEEPEST_CUT = 0.8, 0.5
_CLIMB = 1.06  # Each step: from half the rate to all of it in six seconds.
_FLOOR_SHARE = 0.1
_MIN_BITRATE = 2400
_WARY_S, _WARY_CLIMB = 8.0, 1.01  # After a cut, the ceiling is probably still there.
_BASE_LOSS_LIMIT = 0.02
_QUEUE_LIMIT_S = 0.25  # Of round trip beyond the shortest seen: more than a key frame accounts for.
_DRAINING_S = 0.02
_LOSS_STEPS = 6
_TRIP_STEPS = 120
_RADIO_LOW, _RADIO_HIGH = 40, 70  # Percent of the radio's buffer that is free.
_RADIO_FRESH_S = 3.0


class RateFollower:
    """Cuts `bitrate` while the link is congested, and climbs back to `limit` when it is not.

    Loss that the repairs cover is no reason to cut, since a radio loses packets at random at any rate.
    `loss` is the share of bytes that the ground has lately missed, or None with no back channel.
    """

    def __init__(self, limit: int, fec: float) -> None:
        self.limit = limit
        self.loss: float | None = None
        self._share = 1.0
        self._loss_limit = _BASE_LOSS_LIMIT + 0.45 * fec / (100 + fec)
        self._counts: tuple[int, int] | None = None
        self._counted: tuple[int, int] | None = None
        self._losses: deque[float] = deque(maxlen=_LOSS_STEPS)
        self._trips: deque[float] = deque(maxlen=_TRIP_STEPS)
        self._trip = math.inf
        self._radio = (-math.inf, 100)
        self._stepped_at = self._cut_at = -math.inf

    @property
    def bitrate(self) -> int:
        return max(round(self.limit * self._share), min(self.limit, _MIN_BITRATE))

    def hear(self, heard: Heard) -> None:
        self._counts = heard.report.newest, heard.report.received
        if heard.round_trip is not None:
            self._trip = min(self._trip, heard.round_trip)

    def hear_radio(self, free_percent: int, now: float) -> None:
        """Takes RADIO_STATUS's `txbuf`."""
        self._radio = now, free_percent

    def update(self, now: float) -> None:
        if now - self._stepped_at < _STEP_S:
            return
        self._stepped_at = now
        lossy, queueing = self._is_lossy(), self._is_queueing()
        free = self._radio[1] if now - self._radio[0] < _RADIO_FRESH_S else 100
        if lossy or queueing or free < _RADIO_LOW:
            self._cut(now, lossy, queueing)
        elif free >= _RADIO_HIGH and not (self._losses and self._losses[-1] > self._loss_limit):
            self._share = min(self._share * (_CLIMB if now - self._cut_at > _WARY_S else _WARY_CLIMB), 1.0)

    def _cut(self, now: float, lossy: bool, queueing: bool) -> None:
        trip, growth = (self._trips[-1], self._trips[-1] - self._trips[-2]) if queueing else (0.0, 0.0)
        # A cut shows only in reports of what was sent after it, and a queue that is draining needs no other.
        if now - self._cut_at < 2 * _STEP_S + trip or growth < -_DRAINING_S:
            return
        carried = (1 - self._losses[-1] if lossy else 1.0) * (1 - growth / _STEP_S)
        self._share = max(self._share * min(max(carried, _DEEPEST_CUT), _CUT), _FLOOR_SHARE)
        self._cut_at = now
        self._losses.clear()

    def _is_lossy(self) -> bool:
        """Judged by several steps, so that neither a blackout nor bad luck counts."""
        before, self._counted = self._counted, self._counts
        if before is None or self._counts is None:
            return False
        sent, received = self._counts[0] - before[0], self._counts[1] - before[1]
        if sent <= 0 or received < 0:
            return False
        self._losses.append(max(0.0, 1 - received / sent))
        self.loss = sum(self._losses) / len(self._losses)
        recent = list(self._losses)
        heavy = len(recent) >= 2 and min(recent[-2:]) > 2 * self._loss_limit
        lasting = sum(loss > self._loss_limit for loss in recent) >= _LOSS_STEPS - 2
        return heavy or (lasting and recent[-1] > self._loss_limit)

    def _is_queueing(self) -> bool:
        trip, self._trip = self._trip, math.inf
        if trip == math.inf:
            return False
        self._trips.append(trip)
        return trip - min(self._trips) > _QUEUE_LIMIT_S
