"""A board whose watts and degrees follow a real process's load, shown through a Kria module's sensor files."""

from __future__ import annotations

import math
import os
from pathlib import Path

IDLE_W = 3.1
CORE_W = 4.0  # One desktop core does the work of a Zynq's four ARM cores and its fabric together.
_SUPPLY_V = 5.0
_C_PER_W = 6.0
_HEAT_LAG_S = 25.0
_STEP_W = 0.01  # The INA260's resolution.
_NO_READING = -280226


def process_seconds(pid: int) -> float | None:
    """The CPU time that a process has used, or None once it has gone."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Board:
    """Give `folder` to the daemon as its sysfs, and call `step` a few times between any two of its readings."""

    def __init__(self, folder: Path, ambient_c: float = 25.0) -> None:
        self.ambient_c = ambient_c
        self.watts = IDLE_W
        self.celsius = ambient_c + _C_PER_W * IDLE_W
        self._last: tuple[float, float] | None = None
        self._meter, self._thermometer = (folder / "class" / "hwmon" / f"hwmon{number}" for number in (0, 1))
        for chip, name in ((self._meter, "ina260_u14"), (self._thermometer, "ams")):
            chip.mkdir(parents=True, exist_ok=True)
            _show(chip / "name", name)
        _show(self._meter / "in1_input", round(_SUPPLY_V * 1000))
        _show(self._thermometer / "temp3_input", _NO_READING)
        self._show_readings()

    def step(self, now_s: float, cpu_s: float | None) -> None:
        """`cpu_s` is the CPU time that the load has used so far, or None if there is no load."""
        if self._last is not None and now_s <= self._last[0]:
            return
        last_s, last_cpu_s = self._last or (now_s - 1e-3, cpu_s or 0.0)
        cpu_s = last_cpu_s if cpu_s is None else cpu_s
        self._last = now_s, cpu_s
        self.watts = IDLE_W + CORE_W * max(cpu_s - last_cpu_s, 0) / (now_s - last_s)
        settled_c = self.ambient_c + _C_PER_W * self.watts
        self.celsius = settled_c + (self.celsius - settled_c) * math.exp((last_s - now_s) / _HEAT_LAG_S)
        self._show_readings()

    def _show_readings(self) -> None:
        _show(self._meter / "power1_input", round(round(self.watts / _STEP_W) * _STEP_W * 1e6))
        _show(self._meter / "curr1_input", round(self.watts / _SUPPLY_V * 1000))
        _show(self._thermometer / "temp1_input", round((self.celsius - 1.5) * 1000))
        _show(self._thermometer / "temp2_input", round(self.celsius * 1000))


def _show(path: Path, value: int | str) -> None:
    """In place and at one length: like a sysfs file it is never seen empty, and it never waits for the disk."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "w") as file:
        file.write(f"{value:<15}\n")
