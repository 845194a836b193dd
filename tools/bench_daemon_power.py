"""A 30 % cut in the power budget, with the real monitor, encoder and recorder. Run it through bench_daemon.py.

The clock is simulated and each stage has a core of its own, which it keeps busy for the CPU time that its work really
took. So the figures do not need a quiet machine, as those of `overfly bench power` do.
"""

from __future__ import annotations

import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from onboard.coding import Coding
from onboard.daemon.capture import Thinner
from onboard.daemon.power import PERIOD_S, PowerMonitor, PowerSettings
from onboard.modes.registry import open_mode_encoder
from onboard.sim.board import Board
from onboard.sim.flight import Flight
from onboard.stream.archive import Policy, Recorder

FLIGHT = Flight(size=(640, 512), fps=20)
CODING = Coding(bitrate=450_000)
CUT_AT_S, SECONDS = 4, 40
_TICKS = round(1 / PERIOD_S)


class _Core:
    def __init__(self) -> None:
        self.free_at = self._given = 0.0

    @contextmanager
    def working(self, now: float):
        started = time.process_time()
        yield
        spent = time.process_time() - started
        self.free_at, self._given = max(self.free_at, now) + spent, self._given + spent

    def used(self, now: float) -> float:
        return self._given - max(self.free_at - now, 0)


class _Live:
    """The live encoder, opened anew for a rung that needs it, as the daemon's is."""

    def __init__(self) -> None:
        self.core, self._thinner = _Core(), Thinner()
        self._setup = FLIGHT.video, CODING
        self._encoder = open_mode_encoder(*self._setup)

    def offer(self, frame, rung, now: float) -> None:
        if not self._thinner.passes(rung.live_share) or self.core.free_at > now + 1 / FLIGHT.fps:
            return
        video = rung.video(FLIGHT.video)
        with self.core.working(now):
            if (setup := (video, rung.coding(CODING))) != self._setup:
                self._encoder.finish()
                self._setup, self._encoder = setup, open_mode_encoder(*setup)
            self._encoder.encode(replace(frame, picture=frame.picture.resized(video.width, video.height)))


def _fly(folder: Path):
    """The status at each of the monitor's readings, and the share of frames that were recorded."""
    board, monitor = Board(folder), PowerMonitor(PowerSettings(sensors=folder), [CODING])
    live, archive, recorded = _Live(), _Core(), Thinner()
    recorder = Recorder(folder, FLIGHT.video, policy=Policy(reserve_mb=0))
    statuses = [monitor.update(0)]
    for frame in FLIGHT.frames(round(SECONDS * FLIGHT.fps), pose="ins"):
        now = frame.time_us / 1e6
        if now + 1e-6 >= len(statuses) * PERIOD_S:
            board.step(now, live.core.used(now) + archive.used(now))
            if len(statuses) == CUT_AT_S * _TICKS:
                monitor.set_budget(0.7 * np.mean([status.watts for status in statuses[2 * _TICKS :]]))
            statuses.append(monitor.update(now))
        live.offer(frame, statuses[-1].rung, now)
        if recorded.passes(statuses[-1].rung.archive_share):
            with archive.working(now):
                recorder.write(frame)
    recorder.stop()
    return statuses, recorder.status.frames / (SECONDS * FLIGHT.fps)


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        statuses, recorded = _fly(Path(name))
    after = statuses[CUT_AT_S * _TICKS :]
    budget, shares = after[0].budget_w, np.array([status.watts / status.budget_w for status in after])
    under = int(np.argmax(shares <= 1)) if (shares <= 1).any() else len(shares) - 1
    steps = [b.rung.level - a.rung.level for a, b in pairwise(after) if a.rung != b.rung]
    print(
        f"budget cut from {budget / 0.7:.1f} to {budget:.1f} W: under it after {under * PERIOD_S:.1f} s;"
        f" then {shares[under:].mean():.0%} of it used, and over it by 2 % for {np.mean(shares[under:] > 1.02):.0%}"
        f" of the time; {sum(first < 0 < second for first, second in pairwise(steps))} climbs taken back;"
        f" {recorded:.0%} of frames recorded; it ends at {after[-1].rung.name}"
    )
