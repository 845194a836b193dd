"""Checks that only a board can answer: the FPGA's cores, the VCU and the sensors. Absent hardware fails them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from statistics import fmean

from onboard.codecs.vcu.selftest import vcu_checks
from onboard.daemon.power import PERIOD_S
from onboard.daemon.power_sensors import Sensors
from onboard.errors import DeviceError
from onboard.kernels.fpga import open_fpga
from onboard.sim.bench.verdicts import Check, Outcome, held

PARTS = ("fpga", "vcu", "sensors", "fpga-sim")
_WATCH_S = 1.5
_LEAST_RISE_W = 0.03  # Three steps of an INA260.


def check_board(parts: Sequence[str], sysfs: Path) -> Iterator[Outcome]:
    checkers: dict[str, Callable[[], Iterator[Check]]] = {
        "fpga": lambda: _cores(simulated=False),
        "fpga-sim": lambda: _cores(simulated=True),
        "vcu": lambda: (held(check.name, check.passed, check.detail) for check in vcu_checks()),
        "sensors": lambda: _sensors(Sensors(sysfs)),
    }
    for part in parts:
        start_s = time.monotonic()
        checks: list[Check] = []
        try:
            checks += checkers[part]()
        except DeviceError as error:
            checks.append(held("present", False, str(error)))
        yield Outcome(f"Board: {part}", checks, time.monotonic() - start_s)


def _cores(*, simulated: bool) -> Iterator[Check]:
    with closing(open_fpga(simulated)) as fpga:
        for core in fpga.self_test():
            took = "simulated" if simulated else f"{core.seconds * 1e3:.2f} ms with the driver"
            yield held(core.name, core.ok, f"{core.detail}; {core.cycles} cycles, {took}")


def _mean_watts(sensors: Sensors, *, busy: bool) -> float | None:
    readings = []
    for _ in range(round(_WATCH_S / PERIOD_S)):
        until_s = time.monotonic() + PERIOD_S
        while time.monotonic() < until_s:
            if not busy:
                time.sleep(PERIOD_S / 2)
        readings.append(sensors.watts())
    known = [watts for watts in readings if watts is not None]
    return fmean(known) if len(known) == len(readings) else None


def _sensors(sensors: Sensors) -> Iterator[Check]:
    celsius = sensors.celsius()
    yield held("temperature", celsius is not None, "no sensor answers" if celsius is None else f"{celsius:.1f} C")
    idle_w = _mean_watts(sensors, busy=False) if sensors.power_files else None
    busy_w = idle_w and _mean_watts(sensors, busy=True)
    if idle_w is None or busy_w is None:
        yield held("power", False, "no sensor answers every time")
        return
    detail = f"{idle_w:.2f} W at rest, and {busy_w - idle_w:+.2f} W with one core busy"
    yield held("power", busy_w - idle_w >= _LEAST_RISE_W, detail)
