"""Picks the rung that keeps the draw just under a budget, and the budget that keeps the chip under its limit."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from onboard.daemon.power_ladder import Rung

_SETTLE_S = 0.15  # After a step, the frames under way still belong to the last rung.
_REOPEN_S = 0.6  # A new encoder and its key frame would make the new rung look dearer than it is.
_NO_TIME_TO_WAIT = 1.15  # Of the budget.
_QUICK_S = 0.3  # Enough to see that a step down has left the draw far over the budget.
_FAR_OVER = 1.05
_OVER_S = 1.0  # The budget holds for the mean over this long, so one key frame does not count as a breach.
_CLIMB_S = 2.0
_AIM = 0.94  # Steps aim at this share of the budget. The gap up to the budget is the hysteresis.
_URGENCY = 1.5  # Each step down that was not enough makes the next this much longer.
_MOST_URGENT = 4
_TRIAL_S = 10.0  # A climb that is undone within this time, under the same budget, has failed.
_FIRST_BAR_S, _LONGEST_BAR_S = 60.0, 960.0
_MORE_ROOM = 0.08  # A failed climb is tried again early once this much more of the budget is free.
_ENOUGH_USED = 0.85  # After a failed climb, the rest of the budget is not worth the risk of another.
_MOST_IDLE = 0.9

_HEAT_MARGIN_C = 3.0  # The chip is held this far under its limit, since heat lags behind watts.
_HEAT_ENGAGE_C, _HEAT_RELEASE_C = 3.0, 8.0  # Further below that, the cap starts and ends.
_CUT_PER_C = 0.07
_CUT_PER_C_S = 0.003
_HEAT_CAP_RANGE = (0.8, 1.3)  # Of the present draw, so that the cap cannot wind up while it has no effect.


@dataclass(frozen=True)
class _Climb:
    """A step from one level up to another, with the draw and the budget before it."""

    at_s: float
    lower: int
    upper: int
    watts: float
    budget_w: float


class Governor:
    """Falls as far as the excess calls for, climbs only where the draw should fit, and remembers a failed climb.

    `idle_w` is a guess at the draw with no work, which sizes the steps.
    """

    def __init__(self, ladder: Sequence[Rung], idle_w: float) -> None:
        self.rung = ladder[0]
        self.ladder = ladder
        self._idle_w = idle_w
        self._readings: deque[tuple[float, float]] = deque()
        self._settled_s = -math.inf
        self._falls = 0
        self._climb: _Climb | None = None
        self._failed: _Climb | None = None
        self._bar_s = 0.0

    def update(self, now_s: float, watts: float, budget_w: float | None) -> Rung:
        if now_s >= self._settled_s:
            self._readings.append((now_s, watts))
        while len(self._readings) > 1 and self._readings[1][0] <= now_s - _CLIMB_S:
            self._readings.popleft()
        budget_w = budget_w or math.inf
        quick, recent, steady = (self._mean(now_s, span) for span in (_QUICK_S, _OVER_S, _CLIMB_S))
        # Recorded frames are given up only to an excess that is large or that lasts.
        spared = self.rung.level >= self._last_live and (steady or 0) <= budget_w
        if recent is None:
            if quick is not None and self._falls and not spared and quick > budget_w * _FAR_OVER:
                self._fall(now_s, quick, budget_w)
        elif recent > budget_w * (_FAR_OVER if spared else 1):
            self._fall(now_s, recent, budget_w)
        else:
            self._falls = 0
            if steady is not None:
                self._rise(now_s, max(steady, recent), budget_w)
        return self.rung

    @property
    def _last_live(self) -> int:
        """The lowest level that still records every frame."""
        return max(rung.level for rung in self.ladder if rung.archive_share == 1)

    def _mean(self, now_s: float, span_s: float) -> float | None:
        """The mean draw over this long, once the present rung has been watched for so long."""
        if not self._readings or self._readings[0][0] > now_s - span_s:
            return None
        return fmean(watts for at_s, watts in self._readings if at_s >= now_s - span_s)

    def _affordable(self, watts: float, budget_w: float) -> float:
        """By what factor the work can change, for the draw to land on its aim. The recording gets no margin."""
        aim_w = budget_w * (_AIM if self.rung.archive_share == 1 else 1)
        idle_w = min(self._idle_w, _MOST_IDLE * min(watts, aim_w))
        return (aim_w - idle_w) / max(watts - idle_w, 1e-6)

    def _highest_within(self, cost: float) -> int:
        return next((rung for rung in self.ladder if rung.cost <= cost), self.ladder[-1]).level

    def _fall(self, now_s: float, watts: float, budget_w: float) -> None:
        climb, self._climb = self._climb, None
        if climb and now_s < climb.at_s + _TRIAL_S and budget_w > climb.budget_w * (1 - _MORE_ROOM):
            self._failed, self._bar_s = climb, min(max(2 * self._bar_s, _FIRST_BAR_S), _LONGEST_BAR_S)
            self._step(now_s, climb.lower)  # That rung is known to fit, so its key frame must not hurry another step.
            return
        factor = self._affordable(watts, budget_w) ** (_URGENCY**self._falls)
        # No guess may cost a recorded frame: the last live rung is tried first, and the rest one by one.
        level = min(self._highest_within(self.rung.cost * factor), max(self._last_live, self.rung.level + 1))
        self._falls = min(self._falls + 1, _MOST_URGENT)
        self._step(now_s, level, hurried=watts > budget_w * _NO_TIME_TO_WAIT)

    def _rise(self, now_s: float, watts: float, budget_w: float) -> None:
        here, failed = self.rung.level, self._failed
        if failed and here <= failed.lower and watts / budget_w < failed.watts / failed.budget_w - _MORE_ROOM:
            self._failed, self._bar_s = None, 0.0
        factor = self._affordable(watts, budget_w)
        fitting, half_way = (self._highest_within(self.rung.cost * factor**power) for power in (1, 0.5))
        level = max(fitting, min(half_way, here - 1))  # The costs are guesses, and a climb too far breaks the budget.
        if self._failed and now_s < self._failed.at_s + self._bar_s:
            if watts > budget_w * _ENOUGH_USED:
                return
            level = max(level, (self._failed.upper + here) // 2, self._failed.upper + 1)
        if level < here:
            self._climb = _Climb(now_s, here, level, watts, budget_w)
            self._step(now_s, level)

    def _step(self, now_s: float, level: int, *, hurried: bool = False) -> None:
        if level != self.rung.level:
            patient = self.ladder[level].needs_new_encoder_after(self.rung) and not hurried
            self.rung, self._settled_s = self.ladder[level], now_s + (_REOPEN_S if patient else _SETTLE_S)
            self._readings.clear()


class Thermostat:
    """Turns a temperature limit into a cap on watts, by proportional and integral action."""

    def __init__(self, max_celsius: float) -> None:
        self._aim_c = max_celsius - _HEAT_MARGIN_C
        self._cap_w: float | None = None
        self._last = (0.0, 0.0)

    def cap(self, now_s: float, celsius: float | None, watts: float) -> float | None:
        """None while the chip is cool, or its temperature unknown."""
        if celsius is None or celsius < self._aim_c - _HEAT_RELEASE_C:
            self._cap_w = None
            return None
        (last_s, last_c), self._last = self._last, (now_s, celsius)
        if self._cap_w is not None:
            cut = _CUT_PER_C * (celsius - last_c) + _CUT_PER_C_S * (celsius - self._aim_c) * min(now_s - last_s, 1)
            low, high = (watts * share for share in _HEAT_CAP_RANGE)
            self._cap_w = min(max(self._cap_w * math.exp(-cut), low), high)
        elif celsius >= self._aim_c - _HEAT_ENGAGE_C:
            self._cap_w = watts
        return self._cap_w
