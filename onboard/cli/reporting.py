"""Progress and figures, as the file commands show them."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_QUIET_S = {True: 0.5, False: 10.0}  # A terminal has one line rewritten; a log gets a new line each time.


class Ticker:
    """Shows how far a job has come, once it has run long enough for anyone to wonder."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._started = self._shown = time.monotonic()
        self._first: tuple[int, float] | None = None

    def __call__(self, done: int, total: int | None) -> None:
        # Opening the input may be slow, and says nothing of the speed.
        first_done, first_time = self._first = self._first or (done, time.monotonic())
        if done <= first_done:
            return
        speed = (done - first_done) / max(time.monotonic() - first_time, 1e-6)
        line = f"frame {done}, {speed:.1f} frames/s"
        if total and total >= done:
            line = f"frame {done} of {total}, {speed:.1f} frames/s, {(total - done) / speed:.0f} s left"
        self.show(line)

    def show(self, line: str) -> None:
        now = time.monotonic()
        if now - self._shown < _QUIET_S[self._in_place]:
            return
        self._shown = now
        # In a log, progress goes with the results, so that an error stays the only line on stderr.
        if self._in_place:
            print(f"\r{line}\033[K", end="", file=sys.stderr, flush=True)
        else:
            print(line, flush=True)

    def clear(self) -> None:
        if self._in_place and self._shown != self._started:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


@contextmanager
def ticking(*, quiet: bool = False) -> Iterator[Ticker | None]:
    ticker = Ticker()
    try:
        yield None if quiet else ticker
    finally:
        ticker.clear()


def scaled(value: float, unit: str) -> str:
    """Such as 1.23 Mbit/s."""
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= size * 0.9995:
            return f"{value / size:.3g} {prefix}{unit}"
    return f"{value:.0f} {unit}"


def frames_in_words(count: int) -> str:
    return "1 frame" if count == 1 else f"{count} frames"


def backends_line(backends: Mapping[str, str]) -> str:
    return "back ends: " + ", ".join(f"{stage} {name}" for stage, name in backends.items())
