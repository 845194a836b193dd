"""The figures that a scenario can set a pass mark on. Each is None where the run gave nothing to measure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from onboard.frame import psnr
from onboard.pose import Floats
from onboard.sim.bench.trace import Trace

_OUTAGES = ("blackout", "camera_off")
_BUDGET_TOLERANCE = 1.02  # The daemon's windows do not line up with the bench's.


class Measure(NamedTuple):
    """`least` says that its mark is a floor; otherwise it is a ceiling."""

    unit: str
    least: bool
    meaning: str
    take: Callable[[Trace], float | None]


def _percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


def _high(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.percentile(known, 95)) if known else None


def _recovery(trace: Trace) -> float | None:
    ends = [each.at_s + each.value for each in trace.events if each.kind in _OUTAGES]
    waits = [min((each.at_s for each in trace.shown if each.sent_s >= end), default=math.inf) - end for end in ends]
    return max(waits, default=None)


def _longest_gap(trace: Trace) -> float:
    times = [0, *(each.at_s for each in trace.shown if each.at_s < trace.seconds), trace.seconds]
    return max(later - earlier for earlier, later in pairwise(times))


def _link_use(trace: Trace) -> Floats:
    """Each second's bits as a percentage of the limit, which has one second of grace after a cut."""
    limits = [trace.setting("bitrate", np.maximum(trace.grid - back_s, 0)) for back_s in (0, 2)]
    return np.asarray(100 * trace.bitrates() / np.fmax(*limits))


def _budget_spans(trace: Trace) -> list[tuple[float, float, Floats]]:
    """For each budget: its start, the time taken to get under it, and from then on the draw as a share of it."""
    changes = [each for each in trace.events if each.kind == "budget"]
    spans, watts = [], trace.watts()
    for change, end_s in zip(changes, [*(each.at_s for each in changes[1:]), math.inf], strict=False):
        during = (trace.grid > change.at_s) & (trace.grid <= end_s)
        shares = watts[during] / change.value
        if (under := np.flatnonzero(shares <= 1)).size:
            spans.append((change.at_s, float(trace.grid[during][under[0]]) - change.at_s, shares[under[0] :]))
        elif during.any():
            spans.append((change.at_s, math.inf, shares))
    return spans if len(trace.readings) > 1 else []


def _over_budget(trace: Trace) -> float | None:
    shares = np.concatenate([[], *(shares for _, _, shares in _budget_spans(trace))])
    return _percent(int((shares > _BUDGET_TOLERANCE).sum()), shares.size)


def _budget_used(trace: Trace) -> float | None:
    return min((100 * float(shares.mean()) for _, _, shares in _budget_spans(trace)), default=None)


def _swings(trace: Trace) -> float | None:
    """A step down that follows a step up, under one budget."""
    counts = []
    for (start_s, _, _), (end_s, _, _) in pairwise([*_budget_spans(trace), (math.inf, 0, np.empty(0))]):
        levels = [status["power"]["level"] for at_s, status in trace.statuses if start_s < at_s <= end_s]
        steps = [later - earlier for earlier, later in pairwise(levels) if later != earlier]
        counts += [sum(first < 0 < second for first, second in pairwise(steps))] if levels else []
    return max(counts, default=None)


def _recorded(trace: Trace) -> float | None:
    sources = [source for _, status in trace.statuses for source in status["sources"][:1] if source["archive"]]
    if len(sources) < 2:
        return None
    first, last = sources[0], sources[-1]
    share = _percent(last["archive"]["frames"] - first["archive"]["frames"], last["captured"] - first["captured"])
    return share and min(share, 100)


MEASURES = {
    "frames_shown": Measure(
        "%", True, "of the camera's frames reached the ground", lambda t: _percent(len(t.shown), len(t.sent))
    ),
    "wrong_frames": Measure("", False, "pictures shown that were not the camera's", lambda t: len(t.wrong)),
    "psnr": Measure(
        "dB", True, "of the frames shown", lambda t: psnr([each.error for each in t.shown]) if t.shown else None
    ),
    "latency": Measure(
        "ms",
        False,
        "from camera to decoded frame, 95th percentile",
        lambda t: _high([1000 * (each.at_s - each.sent_s) for each in t.shown]),
    ),
    "longest_gap": Measure("s", False, "without a new picture", _longest_gap),
    "recovery": Measure("s", False, "from the end of an outage until a picture taken after it is shown", _recovery),
    "link_use": Measure("%", True, "of the link's limit, on average", lambda t: float(_link_use(t).mean())),
    "link_peak": Measure("%", False, "of the link's limit, in the worst second", lambda t: float(_link_use(t).max())),
    "poses": Measure(
        "%",
        True,
        "of the frames shown came with a position",
        lambda t: _percent(sum(each.position_m is not None for each in t.shown), len(t.shown)),
    ),
    "position_error": Measure(
        "m", False, "against the autopilot, 95th percentile", lambda t: _high([each.position_m for each in t.shown])
    ),
    "attitude_error": Measure(
        "deg", False, "against the autopilot, 95th percentile", lambda t: _high([each.attitude_deg for each in t.shown])
    ),
    "recorded": Measure("%", True, "of the captured frames, by the daemon's count", _recorded),
    "power_settling": Measure(
        "s",
        False,
        "from a new budget until a second's mean draw is under it",
        lambda t: max((wait_s for _, wait_s, _ in _budget_spans(t)), default=None),
    ),
    "over_budget": Measure("%", False, "of the time after that, by more than 2 %", _over_budget),
    "budget_used": Measure("%", True, "on average after that", _budget_used),
    "power_swings": Measure("", False, "steps up the ladder that were taken back", _swings),
    "temperature": Measure(
        "C", False, "at the hottest", lambda t: max((e.celsius for e in t.readings if e.celsius), default=None)
    ),
}
