"""The power budget monitor: reads the board, and says how much work the daemon may do. It owns no thread."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from onboard.coding import Coding
from onboard.daemon.power_governor import Governor, Thermostat
from onboard.daemon.power_ladder import Rung, build_ladder
from onboard.daemon.power_sensors import Sensors
from onboard.errors import InputError
from onboard.kernels.fpga import fpga_in_use, set_clock_share

PERIOD_S = 0.1
_SHOWN_S = 1.0
_BATTERY_HYSTERESIS_PERCENT = 5  # A pack's charge seems to rise when the throttle eases.
_SENSOR_GRACE_S = 1.0  # A busy I2C bus loses single readings.
_RANGES = {
    "budget_w": (0.1, 1000),
    "max_celsius": (30, 125),
    "low_battery_percent": (0, 100),
    "low_battery_share": (0.1, 1),
    "min_archive_share": (0.01, 1),
    "idle_w": (0, 1000),
    "core_w": (0.01, 1000),
}


def _check(name: str, value: float | None) -> None:
    low, high = _RANGES[name]
    if value is not None and not low <= value <= high:
        raise InputError(f"the power setting {name} cannot be {value:g}; use {low} to {high}")


@dataclass(frozen=True, kw_only=True)
class PowerSettings:
    """`sensors` is where sysfs is, and `sensor` the hwmon name to read. Without one, the draw is estimated as `idle_w`
    and `core_w` for each busy core. At `low_battery_percent` the budget shrinks to `low_battery_share` of itself."""

    budget_w: float | None = None
    max_celsius: float = 85.0
    sensors: Path = Path("/sys")
    sensor: str | None = None
    low_battery_percent: float = 20.0
    low_battery_share: float = 0.85
    min_archive_share: float = 0.25
    idle_w: float = 3.1
    core_w: float = 0.6

    def __post_init__(self) -> None:
        for name in _RANGES:
            _check(name, getattr(self, name))


@dataclass(frozen=True)
class PowerStatus:
    """`watts` is the last second's mean, `estimated` if no sensor gave it. `budget_w` is the one in force, which heat
    and a low battery may have cut. `warning` keeps its wording while its cause lasts, and fits a STATUSTEXT."""

    watts: float
    estimated: bool
    budget_w: float | None
    celsius: float | None
    max_celsius: float
    battery_percent: float | None
    rung: Rung
    warning: str | None

    def as_json(self) -> dict[str, float | str | None]:
        numbers = {
            "watts": self.watts,
            "budget": self.budget_w,
            "temperature": self.celsius,
            "limit": self.max_celsius,
            "battery": self.battery_percent,
        }
        rounded = {name: value and round(value, 2) for name, value in numbers.items()}
        return {**rounded, "estimated": self.estimated, "step": self.rung.name, "level": self.rung.level}


class PowerMonitor:
    """One for all of a daemon's streams. It sets the FPGA's clock itself; the rest of a rung is the caller's to do."""

    def __init__(self, settings: PowerSettings, codings: Sequence[Coding]) -> None:
        self._settings = settings
        self._budget_w = settings.budget_w
        self._sensors = Sensors(settings.sensors, settings.sensor)
        floor = settings.min_archive_share
        self._fpga_ladder = build_ladder(codings, fpga=True, min_archive_share=floor)
        self._governor = Governor(build_ladder(codings, fpga=False, min_archive_share=floor), settings.idle_w)
        self._thermostat = Thermostat(settings.max_celsius)
        self._shown: deque[float] = deque(maxlen=round(_SHOWN_S / PERIOD_S))
        self._cpu: tuple[float, float] | None = None
        self._measured = (-math.inf, 0.0)
        self._battery_low = False

    def set_budget(self, watts: float | None) -> None:
        _check("budget_w", watts)
        self._budget_w = watts

    def update(self, now_s: float, battery_percent: float | None = None) -> PowerStatus:
        """Call it every `PERIOD_S`."""
        watts, estimated = self._draw(now_s)
        self._shown.append(watts)
        mean_w, celsius = fmean(self._shown), self._sensors.celsius()
        allowed_w, heat_cap_w = self._allowed(battery_percent), self._thermostat.cap(now_s, celsius, mean_w)
        budget_w = min(filter(None, (allowed_w, heat_cap_w)), default=None)
        rung = self._govern(now_s, watts, budget_w)
        stuck = rung == self._governor.ladder[-1] and mean_w > (budget_w or math.inf)
        limit_c = self._settings.max_celsius
        warnings = {
            "Over the temperature limit": celsius is not None and celsius > limit_c,
            "Over the power budget at the lowest load": stuck,
            "Saving power: recording fewer frames": rung.archive_share < 1,
            "Hot: live picture reduced": rung.level > 0 and heat_cap_w is not None and heat_cap_w == budget_w,
            "Battery low: power budget reduced": allowed_w != self._budget_w,
            "Power sensor lost: watts are estimated": estimated and bool(self._sensors.power_files),
        }
        warning = next((text for text, holds in warnings.items() if holds), None)
        return PowerStatus(mean_w, estimated, budget_w, celsius, limit_c, battery_percent, rung, warning)

    def close(self) -> None:
        if self._governor.rung.clock_share < 1:
            set_clock_share(1.0)

    def _govern(self, now_s: float, watts: float, budget_w: float | None) -> Rung:
        before = self._governor.rung
        if before.level == 0 and fpga_in_use():  # Kernels are opened only once their camera has appeared.
            self._governor.ladder = self._fpga_ladder
        rung = self._governor.update(now_s, watts, budget_w)
        if rung.clock_share != before.clock_share:
            set_clock_share(rung.clock_share)
        return rung

    def _draw(self, now_s: float) -> tuple[float, bool]:
        """Watts, and whether they are an estimate."""
        cpu_s = time.process_time()
        (last_s, last_cpu_s), self._cpu = self._cpu or (now_s, cpu_s), (now_s, cpu_s)
        if (watts := self._sensors.watts()) is not None:
            self._measured = now_s, watts
        if now_s - self._measured[0] <= _SENSOR_GRACE_S:
            return self._measured[1], False
        cores = (cpu_s - last_cpu_s) / max(now_s - last_s, PERIOD_S / 2)
        return self._settings.idle_w + self._settings.core_w * cores, True

    def _allowed(self, battery_percent: float | None) -> float | None:
        """The budget, less what a low battery takes from it."""
        if battery_percent is not None and battery_percent >= 0:
            margin = _BATTERY_HYSTERESIS_PERCENT if self._battery_low else 0
            self._battery_low = battery_percent < self._settings.low_battery_percent + margin
        if self._budget_w is None or not self._battery_low:
            return self._budget_w
        return self._budget_w * self._settings.low_battery_share
