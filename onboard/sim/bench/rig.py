"""Wires the aircraft, the radio and a ground station to a daemon, and plays one scenario."""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from onboard.daemon.address import parse_address
from onboard.daemon.ports import open_port
from onboard.errors import OverflyError
from onboard.ground.station import Station
from onboard.sim.autopilot import Autopilot
from onboard.sim.bench.local import LocalDaemon, daemon_config, free_udp_address
from onboard.sim.bench.radio import Radio
from onboard.sim.bench.scenario import Scenario
from onboard.sim.bench.trace import Event, Reading, Trace
from onboard.sim.bench.verdicts import Check, Outcome, held, judge
from onboard.sim.bench.watcher import Watcher
from onboard.sim.live import Clock, LiveAutopilot, LiveCamera, open_mavlink, open_video
from onboard.sim.worker import Worker

_ANY_PORT = "udp://127.0.0.1:0"
_STEP_S = 0.05
_WARM_UP_S = 2.0  # After the first picture: time for the daemon to sync clocks and get its message rates.
_DRAIN_S = 1.0
_USUAL_DRAW_S = 3.0


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """With a `video` address the daemon is already running, and sends to `listen`. Otherwise `command` starts one."""

    command: tuple[str, ...] = (sys.executable, "-m", "onboard", "run")
    video: str | None = None
    mavlink: str | None = None
    listen: str = _ANY_PORT
    key: bytes | None = None
    patience_s: float = 60.0


def play(scenario: Scenario, wiring: Wiring) -> Outcome:
    if wiring.video and any(event.kind == "ambient" for event in scenario.events):
        return Outcome(scenario.name, [Check("ambient", "skipped", "only the simulated board can be heated")], 0)
    with ExitStack() as stack:
        return _Rig(scenario, wiring, stack).run()


class _Rig:
    def __init__(self, scenario: Scenario, wiring: Wiring, stack: ExitStack) -> None:
        self._scenario, self._wiring = scenario, wiring
        keep = stack.enter_context
        footage = keep(closing(scenario.open_footage()))
        local_mavlink = "pty" if scenario.mavlink == "pty" else free_udp_address()
        mavlink_url = wiring.mavlink if wiring.video else local_mavlink
        mavlink = keep(closing(open_mavlink(mavlink_url))) if mavlink_url else None
        video = keep(closing(open_video(wiring.video or free_udp_address())))
        air = keep(closing(open_port(parse_address(wiring.listen, ("udp",)), listen=True)))
        self._clock = clock = Clock()
        coding = scenario.coding  # Fixed mode holds a whole group back, and then takes as long to send it.
        self._drain_s = _DRAIN_S + (2 * coding.keyint / footage.video.fps if coding.mode == "fixed" else 0)
        self._seen = Trace(scenario.seconds)
        self._watcher = Watcher(footage, clock)
        self._station = keep(Station(_ANY_PORT, key=wiring.key, on_frame=self._watcher.see))
        self._radio = Radio(air, keep(closing(open_port(self._station.address, listen=False))), clock)
        self._camera = LiveCamera(footage, video, clock, self._watcher.mark)
        self._autopilot = Autopilot(footage.pose_at)
        self._local: LocalDaemon | None = None
        if not wiring.video and mavlink:
            folder = Path(keep(tempfile.TemporaryDirectory(prefix="overfly-bench-")))
            places = {"source": str(video.address), "mavlink": str(mavlink.address), "link": str(air.address)}
            config = daemon_config(scenario, footage.video, folder, **places)
            self._local = keep(closing(LocalDaemon(wiring.command, config, folder)))
        self._meter = Worker("meter", self._measure)
        self._workers: list[Worker] = [self._radio, self._camera, self._meter]
        self._workers += [LiveAutopilot(self._autopilot, mavlink, clock)] if mavlink else []
        for worker in self._workers:
            keep(worker)
        self._checks: list[Check] = []
        if wiring.video:
            stack.callback(self._put_back)

    def run(self) -> Outcome:
        trace = None
        if self._wait(self._wiring.patience_s, lambda: bool(self._watcher.shown and self._seen.statuses)):
            self._checks.append(held("starts", True, f"the first picture came after {self._clock():.1f} s"))
            trace = self._fly()
        else:
            wrong = len(self._watcher.wrong)
            reason = "no status" if self._watcher.shown else f"{wrong} wrong pictures" if wrong else "no picture"
            self._checks.append(held("starts", False, f"{reason} from the daemon in {self._clock():.0f} s"))
        if self._local:
            early = self._local.exit_code is not None
            self._local.close()
            code, when = self._local.exit_code, "before it was asked to stop" if early else "on SIGTERM"
            self._checks.append(held("stops", code == 0 and not early, f"exit code {code} {when}"))
        checks = [*self._checks, *(judge(trace, self._scenario.marks) if trace else ())]
        return Outcome(self._scenario.name, checks, self._clock(), trace, self._local.log if self._local else "")

    def _fly(self) -> Trace:
        self._happen(Event(0, "bitrate", self._scenario.bitrate))
        self._wait(_WARM_UP_S)
        start_s = self._clock()
        for event in self._scenario.events:
            self._wait(start_s + event.at_s - self._clock())
            self._happen(event)
        self._wait(start_s + self._scenario.seconds + self._drain_s - self._clock())
        watcher = self._watcher
        seen = replace(self._seen, sent=watcher.sent, shown=watcher.shown, wrong=watcher.wrong)
        return replace(seen, packets=self._radio.offered).since(start_s)

    def _wait(self, seconds: float, done: Callable[[], bool] = lambda: False) -> bool:
        """Whether it was done in time. It gives up at once if the daemon has gone."""
        until_s = self._clock() + seconds
        while not done() and self._clock() < until_s and not (self._local and self._local.exit_code is not None):
            time.sleep(min(_STEP_S, max(until_s - self._clock(), 0)))
            for worker in self._workers:
                worker.check()
        return done()

    def _measure(self) -> None:
        self._meter.pause(_STEP_S)
        now_s, status, statuses = self._clock(), self._station.status()["air"], self._seen.statuses
        if status and (not statuses or status["uptime"] != statuses[-1][1]["uptime"]):
            statuses.append((now_s, status))
            if not self._local:
                self._seen.readings.append(Reading(now_s, status["power"]["watts"], status["power"]["temperature"]))
        if self._local:
            self._local.warm_board()
            self._seen.readings.append(Reading(now_s, self._local.board.watts, self._local.board.celsius))

    def _happen(self, event: Event) -> None:
        now_s, (_, kind, value) = self._clock(), event
        if kind == "budget_cut":
            recent = [each.watts for each in self._seen.readings if each.at_s > now_s - _USUAL_DRAW_S]
            kind, value = "budget", round(fmean(recent or [self._seen.readings[-1].watts]) * (1 - value / 100), 2)
        self._seen.events.append(Event(now_s, kind, value))
        match kind:
            case "loss":
                self._radio.loss = value / 100
            case "delay":
                self._radio.delay_s = value / 1000
            case "blackout":
                self._radio.dark_until_s = now_s + value
            case "camera_off":
                self._camera.dark_until_s = now_s + value
            case "reboot":
                self._autopilot.reboot(now_s)
            case "battery":
                self._autopilot.battery_percent = value
            case "ambient":
                assert self._local is not None
                self._local.board.ambient_c = value
            case _:
                self._order(kind, value)

    def _order(self, setting: str, value: float | None) -> None:
        try:
            self._station.command({setting: value})
        except OverflyError as error:
            self._checks.append(held(f"takes {setting}", False, str(error)))

    def _put_back(self) -> None:
        """A daemon that runs on must not fly with the bench's settings, which it would remember."""
        self._radio.loss = self._radio.dark_until_s = 0
        if self._seen.events:
            first = self._seen.statuses[0][1]
            if any(event.kind == "budget" for event in self._seen.events):
                self._order("budget", first["power"]["budget"])
            if first["link"]["limit"]:
                self._order("bitrate", first["link"]["limit"])
