"""Rate control: turns each frame's budget into a QP, and says when a frame must be coded again."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from onboard.coding import DEFAULT_QP, MAX_QP
from onboard.pose import Floats
from onboard.roi.budget import Budget
from onboard.roi.forecast import INTRA_SLOPE, QPS, SLOPE, Forecast, Job, Trend, at, solve

# These are shares of a window.
_HELD = 0.15  # A QP is chosen as if it were held this long, so that a hard frame gets more bits, not a coarser QP.
_COARSE_STEP = 0.02  # Where one QP makes more difference, as in sharpening a still scene, a fraction of one is used.
_KEY_TOLERANCE = 0.07  # An anchor that is further from its budget is coded again.
_BEHIND = 0.15  # A P picture is coded again to make it larger only when a file has fallen this far behind.

# How many of the forecast's typical errors a plain frame and an anchor keep from their limit.
_CAUTION = 1.6, 0.5
_FINAL_CAUTION = 2.2, 2.0  # For P pictures that cannot be coded again.
_LEAST_SPREAD = 0.2
_SLIGHT = 0.3  # Of a frame's time: an error that is not worth learning from.
_MAX_TRIES = 4
_FULL_PATTERN_FRAMES = 24  # In a window of fewer frames, a mode's pattern of QPs would swing the windows too far.


@dataclass
class _Attempt:
    """`target` and `expected` are costs. `fine` allows a fractional QP, and `step` is what one QP costs."""

    job: Job
    anchor: bool
    target: float
    limit: float
    step: float
    fine: bool
    qp: float = 0.0
    expected: float = 0.0
    tries: int = 0
    last: tuple[float, int] | None = None

    def slope(self, mean_qp: float, bits: int) -> float:
        """The fall in ln(bits) for a step of QP: as the last two tries show it, or else as forecast."""
        if self.last is not None and self.last[0] != mean_qp:
            return min(max(math.log(bits / self.last[1]) / (self.last[0] - mean_qp), 0.08), 1)
        return INTRA_SLOPE if self.job.complexity.intra else min(max(SLOPE, self.step / self.expected), 0.5)

    def set_qp(self, qp: float) -> None:
        low, high = self.job.qp_range
        qp = min(max(qp, low), high)
        self.qp = qp if self.fine and max(low, 2) < qp < MAX_QP - 1 else round(qp)


class RateControl:
    """For each frame: `begin`; unless it is skipped, `choose` and `retry`; then `end`.

    `base_qp` is the QP of plain frames outside the regions. `undoable` says whether a P picture can be coded
    again. See `Budget` for `keyint` and `frames`.
    """

    def __init__(self, bitrate: int, period: float, keyint: int | None, frames: int | None) -> None:
        self.bitrate = bitrate
        self.base_qp = float(DEFAULT_QP)
        self.undoable = False
        self.budget = Budget(period, keyint, frames)
        self._forecast, self._trend = Forecast(), Trend()
        self._attempt: _Attempt | None = None
        self._was_fine = False
        self._mean_weight = self._anchor_bias = 1.0
        self._aimed = self._got = 4 * period

    def begin(self, time_us: int) -> None:
        self.budget.begin(time_us)
        self._update_least()

    def resized(self, share: float) -> None:
        """Says that the pictures will have this share of the pixels that they had."""
        self._forecast.least_key_bits *= min(share, 1)
        self._forecast.least_bits *= min(share, 1)
        self._trend = Trend()
        self._update_least()

    def _update_least(self) -> None:
        self.budget.least_key = self._forecast.least_key_bits / self.bitrate
        self.budget.least = self._forecast.least_bits / self.bitrate

    def choose(self, job: Job) -> float:
        """The QP for the picture's blocks that have no offset."""
        budget, later = self.budget, self._trend.bits()
        key_cost = None
        if later is not None:
            key_cost = at(solve(later - budget.plain * self.bitrate), self._forecast.intra_bits(job)) / self.bitrate
        anchor = budget.place(key=job.key, key_cost=key_cost)
        costs, limit = self._forecast.bits(job) / self.bitrate, budget.limit(key=job.key)
        caution = 0.1 if job.key and anchor else (_CAUTION if self.undoable else _FINAL_CAUTION)[anchor]
        safe = limit / math.exp(caution * max(self._forecast.spread(job), _LEAST_SPREAD))
        if anchor:
            costs = costs if job.complexity.intra else costs * self._anchor_bias
            target = min(budget.anchor_cost(), safe)
            qp = solve(costs - target)
        else:
            qp, target = self._plain_qp(job, costs, costs if later is None else later / self.bitrate)
            qp = max(qp, solve(costs - safe))
        if not self.undoable:
            qp = max(qp, solve(self._forecast.worst_bits(job) / self.bitrate - limit))
        step = at(qp - 0.5, costs) - at(qp + 0.5, costs)
        # A key alone is no reason to make an encoder turn its maps on.
        fine = step > _COARSE_STEP * budget.bucket.span and (self._was_fine or not job.complexity.intra)
        self._was_fine |= fine
        self._attempt = attempt = _Attempt(job, anchor, target, limit, step, fine)
        attempt.set_qp(qp)
        attempt.expected = at(attempt.qp, costs)
        return attempt.qp

    def _plain_qp(self, job: Job, costs: Floats, later: Floats) -> tuple[float, float]:
        """The QP, and the cost that it aims at. `later` is what the frames after this one will cost."""
        budget = self.budget
        offset = self._offset(job)
        self._mean_weight += (math.exp(-SLOPE * offset) - self._mean_weight) / 12
        weight = math.exp(-SLOPE * offset) / self._mean_weight
        # Whatever bias the forecasts have had lately is aimed off for.
        each = budget.plain_cost(weight, undoable=self.undoable) * min(max(self._aimed / self._got, 0.75), 1.6)
        held = min(_HELD * budget.bucket.frames, budget.horizon - 1)
        self.base_qp = solve(np.interp(QPS + offset, QPS, costs) + held * later - (weight + held) * each)
        return self.base_qp + offset, weight * each

    def _offset(self, job: Job) -> float:
        return job.qp_offset * min(1, self.budget.bucket.frames / _FULL_PATTERN_FRAMES)

    @property
    def at_coarsest(self) -> bool:
        return self._attempt is not None and self._attempt.qp >= self._attempt.job.qp_range[1]

    def fits(self, bits: int) -> bool:
        assert self._attempt is not None
        return bits / self.bitrate <= (self.budget.room if self.at_coarsest else self._attempt.limit)

    def worth_a_key(self, bits: int) -> bool:
        """Whether a P picture that cannot be coded again overfills its window, so that a key must take its place."""
        return bits / self.bitrate > self.budget.room and not self.budget.must_send

    def retry(self, bits: int) -> float | None:
        """Another QP for a picture that came out at this size, or None if no other would be better."""
        attempt, cost = self._attempt, bits / self.bitrate
        assert attempt is not None
        if self.fits(bits) and not self._missed(attempt, cost):
            return None
        job, tried = attempt.job, attempt.qp
        target = min(attempt.target if attempt.anchor else math.inf, (0.95 if attempt.anchor else 0.8) * attempt.limit)
        mean_qp, coded = at(tried, job.mean_qps), max(bits - job.side_bits, 1)
        steps = math.log(coded / max(target * self.bitrate - job.side_bits, 1)) / attempt.slope(mean_qp, coded)
        qp = solve(mean_qp + steps - job.mean_qps) + (0 if attempt.fine else 0.3)
        if not self.fits(bits):
            qp = math.inf if attempt.tries >= _MAX_TRIES else max(qp, tried + (0.2 if attempt.fine else 1))
        attempt.set_qp(qp)
        if attempt.qp == tried:
            return None
        self._study(attempt, tried, bits)
        attempt.tries, attempt.last = attempt.tries + 1, (mean_qp, coded)
        return attempt.qp

    def _missed(self, attempt: _Attempt, cost: float) -> bool:
        """Whether an anchor that fits is still too far from its budget."""
        budget, span = self.budget, self.budget.bucket.span
        if not attempt.anchor or attempt.tries > 1:
            return False
        if cost > attempt.target:
            return attempt.job.key and cost > attempt.target + _KEY_TOLERANCE * span
        wanted = attempt.job.key or (not budget.live and budget.shortfall(cost) > _BEHIND * span)
        return wanted and cost < attempt.target - _KEY_TOLERANCE * span

    def study(self, bits: int) -> None:
        """Learns from the picture as last tried, which came out at this size."""
        assert self._attempt is not None
        self._study(self._attempt, self._attempt.qp, bits)

    def _study(self, attempt: _Attempt, qp: float, bits: int) -> None:
        if attempt.anchor and not attempt.tries and not attempt.job.complexity.intra:
            error = bits / self.bitrate / attempt.expected
            self._anchor_bias = min(max(self._anchor_bias * error**0.4, 0.6), 2)
        self._forecast.study(attempt.job, qp, bits, _SLIGHT * self.budget.bucket.period * self.bitrate)
        self._update_least()

    def end(self, bits: int, *, skipped: bool) -> None:
        attempt, self._attempt = self._attempt, None
        self.budget.end(bits / self.bitrate, skipped=skipped)
        if skipped or attempt is None:
            return
        job, frames = attempt.job, max(self.budget.bucket.frames, 8)
        self._study(attempt, attempt.qp, bits)
        self._forecast.follow(job, attempt.qp)
        self.budget.just_pressed = attempt.qp >= job.qp_range[1]
        if not job.key:
            self.budget.pressed = self.budget.just_pressed
        if job.complexity.cut:
            self._trend = Trend()
        elif not attempt.anchor:
            self._trend.add(job, attempt.qp - self._offset(job), bits, memory=1 - 2.5 / frames)
            if attempt.qp > job.qp_range[0]:  # At the finest QP, to aim higher gains nothing.
                self._aimed += attempt.target - self._aimed / frames
                self._got += bits / self.bitrate - self._got / frames
