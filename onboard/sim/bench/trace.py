"""What the bench saw during one scenario. Times are in seconds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from onboard.pose import Floats
from onboard.sim.bench.watcher import Shown

_GRID_S = 0.1


class Event(NamedTuple):
    at_s: float
    kind: str
    value: float


class Reading(NamedTuple):
    at_s: float
    watts: float
    celsius: float | None


@dataclass
class Trace:
    """`packets` are the times and sizes of what the daemon sent, and `statuses` what it said of itself."""

    seconds: float
    sent: list[float] = field(default_factory=list)
    shown: list[Shown] = field(default_factory=list)
    wrong: list[float] = field(default_factory=list)
    packets: list[tuple[float, int]] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    statuses: list[tuple[float, dict[str, Any]]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def since(self, start_s: float) -> Trace:
        """The scenario's own stretch, with times from its start. A frame belongs to it by when it was sent.

        Readings and statuses are kept from before it too, as a thin link carries few of them.
        """

        def within(at_s: float) -> bool:
            return 0 <= at_s - start_s < self.seconds

        shown = (each for each in self.shown if within(each.sent_s))
        return Trace(
            self.seconds,
            [at_s - start_s for at_s in self.sent if within(at_s)],
            [replace(each, at_s=each.at_s - start_s, sent_s=each.sent_s - start_s) for each in shown],
            [at_s - start_s for at_s in self.wrong if at_s >= start_s],
            [(at_s - start_s, size) for at_s, size in self.packets if within(at_s)],
            [each._replace(at_s=each.at_s - start_s) for each in self.readings],
            [(at_s - start_s, status) for at_s, status in self.statuses],
            [each._replace(at_s=max(each.at_s - start_s, 0)) for each in self.events],
        )

    @property
    def grid(self) -> Floats:
        """The ends of the one-second windows over which rates and watts are judged."""
        return np.arange(1, self.seconds + _GRID_S / 2, _GRID_S, dtype=np.float64)

    def setting(self, kind: str, times: Floats) -> Floats:
        """The value that the latest such event had set at each time; NaN before the first."""
        changes = [each for each in self.events if each.kind == kind]
        values = np.array([np.nan, *(each.value for each in changes)])
        return np.asarray(values[np.searchsorted([each.at_s for each in changes], times, "right")])

    def per_second(self, times: list[float], amounts: list[float] | None = None) -> Floats:
        """The sum of the amounts, or else the count of the times, in each window."""
        totals = np.cumsum([0.0, *([1.0] * len(times) if amounts is None else amounts)])
        return np.asarray(totals[np.searchsorted(times, self.grid)] - totals[np.searchsorted(times, self.grid - 1)])

    def bitrates(self) -> Floats:
        return self.per_second([at_s for at_s, _ in self.packets], [8 * size for _, size in self.packets])

    def watts(self) -> Floats:
        """The mean draw in each window. A reading holds for the time since the one before."""
        if len(self.readings) < 2:
            return np.full_like(self.grid, np.nan)
        times, watts = np.array([(each.at_s, each.watts) for each in self.readings]).T
        joules = np.cumsum(watts * np.diff(times, prepend=times[0]))
        return np.asarray(np.interp(self.grid, times, joules) - np.interp(self.grid - 1, times, joules))
