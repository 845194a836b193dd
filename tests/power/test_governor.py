"""The monitor against the simulated board's files, in simulated time, under loads unlike the ladder's guesses."""

import random
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import fmean

import pytest

from onboard.coding import Coding
from onboard.daemon.power import PERIOD_S, PowerMonitor, PowerSettings
from onboard.daemon.power_governor import Governor
from onboard.daemon.power_ladder import build_ladder
from onboard.sim.board import IDLE_W, Board

STEEP = {"medium": 1, "fast": 0.6, "faster": 0.55, "veryfast": 0.35, "superfast": 0.2, "ultrafast": 0.15}
GENTLE = {"medium": 1, "fast": 0.93, "faster": 0.86, "veryfast": 0.85, "superfast": 0.7, "ultrafast": 0.6}
USELESS = dict.fromkeys(STEEP, 1)
SECOND = round(1 / PERIOD_S)


@pytest.fixture(autouse=True)
def no_fpga(monkeypatch):
    """Another test in this process may have left a simulated one open."""
    monkeypatch.setattr("onboard.daemon.power.fpga_in_use", lambda: False)


@dataclass
class Load:
    """Cores kept busy, up to the two that there are, with a burst for a key frame every two seconds."""

    live: float = 1.2
    archive: float = 0.15
    presets: dict = field(default_factory=lambda: GENTLE)

    def cores(self, rung, tick):
        live = self.live * self.presets[rung.preset or "medium"] * rung.live_share * rung.live_scale**2
        return min(live * (1.5 if tick % (2 * SECOND) == 0 else 1) + self.archive * rung.archive_share, 2)


class Rig:
    def __init__(self, folder, load, **settings):
        self.board, self.load = Board(folder), load
        self.monitor = PowerMonitor(PowerSettings(sensors=folder, **settings), [Coding()])
        self.status = self.monitor.update(0)
        self._tick, self._cpu_s, self._chance = 0, 0.0, random.Random(1)

    def run(self, seconds, battery=None):
        statuses = []
        for _ in range(round(seconds * SECOND)):
            self._tick += 1
            self._cpu_s += PERIOD_S * self.load.cores(self.status.rung, self._tick) * self._chance.uniform(0.85, 1.15)
            self.board.step(self._tick * PERIOD_S, self._cpu_s)
            self.status = self.monitor.update(self._tick * PERIOD_S, battery)
            statuses.append(self.status)
        return statuses


def swings(statuses):
    steps = [b.rung.level - a.rung.level for a, b in pairwise(statuses) if a.rung != b.rung]
    return sum(first < 0 < second for first, second in pairwise(steps))


LOADS = {
    "gentle presets": Load(),
    "steep presets": Load(presets=STEEP),
    "useless presets": Load(presets=USELESS),
    "more work than cores": Load(live=4),
    "a heavy archive": Load(live=1.1, archive=0.7),
    "a light load": Load(live=0.6, archive=0.05),
}


@pytest.mark.parametrize("load", LOADS.values(), ids=LOADS)
def test_a_budget_cut_by_30_percent_is_met_in_3_s_and_well_used(tmp_path, load):
    rig = Rig(tmp_path, load)
    budget = 0.7 * fmean(status.watts for status in rig.run(4)[SECOND:])
    rig.monitor.set_budget(budget)
    settling, after = rig.run(3), rig.run(90)
    assert min(status.watts for status in settling) <= budget
    assert fmean(status.watts > 1.02 * budget for status in after) < 0.02
    assert fmean(status.watts for status in after) >= 0.85 * budget
    assert swings(settling + after) <= 1
    assert {status.rung.archive_share for status in settling + after} == {1}


def test_it_climbs_back_when_the_budget_returns_or_the_load_eases(tmp_path):
    rig = Rig(tmp_path, Load(), budget_w=5)
    assert rig.run(6)[-1].rung.level > 0
    rig.monitor.set_budget(None)
    assert rig.run(3)[-1].rung.name == "full"
    rig.monitor.set_budget(5)
    assert rig.run(6)[-1].rung.level > 0
    rig.load = replace(rig.load, live=0.15)
    assert rig.run(25)[-1].rung.name == "full"


def test_a_climb_that_fails_is_tried_ever_more_rarely(tmp_path):
    cliff = USELESS | {"ultrafast": 0.2}
    rig = Rig(tmp_path, Load(live=1.5, presets=cliff), budget_w=6)
    statuses = rig.run(240)
    assert 1 <= swings(statuses) <= 3
    assert fmean(status.watts > 6 for status in statuses) < 0.04


def test_the_burst_of_a_new_encoder_does_not_bring_on_further_steps():
    governor, rungs = Governor(build_ladder([Coding()], fpga=False, min_archive_share=1), IDLE_W), []
    for tick in range(10 * SECOND):
        rungs.append(governor.rung)
        starting = len({rung.preset for rung in rungs[-5:]}) > 1
        governor.update(tick * PERIOD_S, IDLE_W + 2 * governor.rung.cost + 3 * starting, 5)
    assert len(set(rungs)) == 2 and rungs[-1].live_share == 1


def test_the_live_picture_gives_way_before_the_recording(tmp_path):
    rig = Rig(tmp_path, Load(archive=0.6), budget_w=IDLE_W + 2)
    statuses = rig.run(20)
    thinned = [status for status in statuses if status.rung.archive_share < 1]
    assert thinned
    assert all(status.rung.live_share < 0.04 and status.rung.live_scale == 0.5 for status in thinned)
    assert statuses[-1].watts <= IDLE_W + 2
    assert statuses[-1].warning == "Saving power: recording fewer frames"


@pytest.mark.parametrize("floor", [0.25, 1])
def test_a_budget_below_idle_warns_and_never_stops_the_recording(tmp_path, floor):
    last = Rig(tmp_path, Load(), budget_w=2, min_archive_share=floor).run(15)[-1]
    assert last.rung.archive_share == floor
    assert last.warning == "Over the power budget at the lowest load"


def test_the_temperature_limit_holds_and_lets_go(tmp_path):
    rig = Rig(tmp_path, Load(), max_celsius=70)
    rig.board.ambient_c = 35  # Left alone, the chip would reach 86 degrees.
    statuses = rig.run(200)
    assert max(status.celsius for status in statuses) <= 70
    assert all(64 < status.celsius < 69 for status in statuses[-60 * SECOND :])
    assert statuses[-1].warning == "Hot: live picture reduced"
    rig.board.ambient_c = 0
    last = rig.run(40)[-1]
    assert (last.rung.level, last.budget_w, last.warning) == (0, None, None)


def test_a_low_battery_shrinks_the_budget_with_hysteresis(tmp_path):
    rig = Rig(tmp_path, Load(), budget_w=10, low_battery_share=0.5)
    budgets = [rig.run(0.2, battery)[-1].budget_w for battery in (21, 19, 22, None, -1, 26)]
    assert budgets == [10, 5, 5, 5, 5, 10]


def test_the_fpga_clock_falls_first_and_is_put_back(tmp_path, monkeypatch):
    shares = []
    monkeypatch.setattr("onboard.daemon.power.fpga_in_use", lambda: True)
    monkeypatch.setattr("onboard.daemon.power.set_clock_share", shares.append)
    rig = Rig(tmp_path, Load(), budget_w=8.2)
    rung = rig.run(5)[-1].rung
    assert shares[-1] == rung.clock_share < 1
    assert rung.live_share == 1
    rig.monitor.close()
    assert shares[-1] == 1


def test_the_key_frame_of_an_undone_climb_does_not_cause_a_further_fall():
    ladder = build_ladder([Coding(preset="ultrafast")], fpga=False, min_archive_share=1)
    governor, clock = Governor(ladder, idle_w=2), (tick / 10 for tick in range(10_000))
    start = governor.rung = next(rung for rung in ladder if rung.live_scale == 0.64)
    while governor.update(next(clock), 4.1, 5) == start:
        pass
    climbed = governor.rung
    while governor.update(next(clock), 5.2, 5) == climbed:
        pass
    rungs = {governor.update(next(clock), watts, 5) for watts in [5.7] * 10 + [4.3] * 50}
    assert (climbed.level, rungs) == (start.level - 1, {start})
