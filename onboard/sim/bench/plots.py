"""A trace as small SVG plots, which need no script and no library."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from onboard.frame import psnr
from onboard.sim.bench.trace import Trace

_WIDTH, _HEIGHT = 480, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 12, 10, 22
_MOST_POINTS = 1200

Series = tuple[ArrayLike, ArrayLike]


def plots(trace: Trace) -> Iterator[str]:
    """A `figure` for each thing that was measured."""
    grid, shown_s = trace.grid, [each.at_s for each in trace.shown]
    levels = [(at_s, status["power"]["level"]) for at_s, status in trace.statuses]
    heat = [(each.at_s, each.celsius) for each in trace.readings if each.celsius is not None]
    figures: dict[str, list[Series]] = {
        "Frames a second shown, against the camera's": [(grid, trace.per_second(t)) for t in (shown_s, trace.sent)],
        "Link in kbit/s, against its limit": [
            (grid, trace.bitrates() / 1e3),
            (grid, trace.setting("bitrate", grid) / 1e3),
        ],
        "PSNR in dB": [(shown_s, [psnr([each.error]) for each in trace.shown])],
        "Latency in ms": [(shown_s, [1000 * (each.at_s - each.sent_s) for each in trace.shown])],
        "Watts, against the budget": [(grid, trace.watts()), (grid, trace.setting("budget", grid))],
        "Rung of the power ladder (0 is full)": [_columns(levels)] if any(level for _, level in levels) else [],
        "Temperature in \u00b0C": [_columns(heat)],
    }
    for title, series in figures.items():
        if series and np.isfinite(series[0][1]).any():
            yield f"<figure><figcaption>{title}</figcaption>{_plot(title, series, trace)}</figure>"


def _columns(points: list[tuple[float, float]]) -> Series:
    return [x for x, _ in points], [y for _, y in points]


def _ticks(high: float) -> list[float]:
    """Round values from zero to just past `high`."""
    size = 10 ** math.floor(math.log10(high / 5))
    step = next(size * factor for factor in (1, 2, 5, 10) if size * factor >= high / 5)
    return [step * number for number in range(math.ceil(high / step) + 1)]


def _plot(title: str, series: list[Series], trace: Trace) -> str:
    """The first series is the measurement, and any other what it is held against."""
    ticks = _ticks(max(float(np.nanmax(np.concatenate([np.ravel(ys) for _, ys in series]))), 1))

    def across(seconds: float) -> float:
        return round(_LEFT + (_WIDTH - _LEFT - _RIGHT) * min(max(seconds / trace.seconds, 0), 1), 1)

    def down(value: float) -> float:
        return round(_HEIGHT - _BOTTOM - (_HEIGHT - _TOP - _BOTTOM) * value / ticks[-1], 1)

    parts = [f'<path class="grid" d="M{_LEFT} {down(y)}H{_WIDTH - _RIGHT}"/>' for y in ticks]
    parts += [f'<text x="{_LEFT - 6}" y="{down(y) + 4}" text-anchor="end">{y:g}</text>' for y in ticks]
    times = (x for x in _ticks(trace.seconds) if x <= trace.seconds)
    parts += [f'<text x="{across(x)}" y="{_HEIGHT - 6}" text-anchor="middle">{x:g} s</text>' for x in times]
    events = (each for each in trace.events if each.at_s > 0)
    parts += [
        f'<path class="event" d="M{across(e.at_s)} {_TOP}V{down(0)}"><title>{e.kind}</title></path>' for e in events
    ]
    for number, (xs, ys) in enumerate(series):
        path = "".join(
            f"{pen}{across(x)} {down(y)}" for pen, x, y in _strokes(zip(np.ravel(xs), np.ravel(ys), strict=True))
        )
        parts.append(f'<path class="{"limit" if number else "line"}" d="{path}"/>')
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title}">{"".join(parts)}</svg>'


def _strokes(points: Iterable[tuple[float, float]]) -> Iterator[tuple[str, float, float]]:
    """A long run keeps each stretch's highest and lowest point. The pen lifts over a gap."""
    known = [(float(x), float(y)) for x, y in points if math.isfinite(y)]
    step, last_x = max(2 * len(known) // _MOST_POINTS, 1), -math.inf
    for start in range(0, len(known), step):
        stretch = known[start : start + step]
        pen, last_x = "M" if stretch[0][0] - last_x > 1 else "L", stretch[-1][0]
        for x, y in sorted({extreme(stretch, key=lambda point: point[1]) for extreme in (min, max)}):
            yield pen, x, y
            pen = "L"
