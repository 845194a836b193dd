"""The board's watts and degrees, from Linux's hwmon and iio files. Sensors are found by name, as numbers change."""

from __future__ import annotations

import math
from pathlib import Path

from onboard.errors import InputError

# A Kria module has one INA260 on its supply. A ZCU104 has one INA226 on the whole board; a ZCU106 has one a rail.
_POWER_CHIPS = ("ina260", "ina226")
_HEAT_CHIPS = ("ams", "cpu_thermal")
_IIO_HEAT_CHIPS = ("ams", "xilinx-ams")
_BELIEVED_CELSIUS = (-60, 200)  # The AMS gives -280.226 for no reading.
_BELIEVED_WATTS = (0.01, 1000)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _number(path: Path) -> float:
    """NaN if the file is gone, or the chip does not answer."""
    try:
        return float(_text(path))
    except ValueError:
        return math.nan


def _files(devices: list[Path], names: tuple[str, ...], pattern: str) -> list[Path]:
    named = (device for device in devices if _text(device / "name").startswith(names))
    return [file for device in named for file in sorted(device.glob(pattern))]


def _iio_celsius(raw: Path) -> float:
    offset, scale = (_number(raw.with_name(raw.name.removesuffix("raw") + part)) for part in ("offset", "scale"))
    return (_number(raw) + offset) * scale / 1000


class Sensors:
    """`root` is where sysfs is. `chip` is the start of the power sensor's hwmon name; all that match are added up."""

    def __init__(self, root: Path, chip: str | None = None) -> None:
        chips = sorted((root / "class" / "hwmon").glob("hwmon*"))
        found = [_files(chips, (name,), "power1_input") for name in ((chip,) if chip else _POWER_CHIPS)]
        self.power_files = next((files for files in found if files), [])
        if chip and not self.power_files:
            names = sorted({_text(each / "name") for each in chips if (each / "power1_input").exists()})
            remedy = f"use one of {', '.join(names)}" if names else "leave the setting out to use an estimate"
            raise InputError(f"there is no power sensor {chip!r} under {root}; {remedy}")
        self._hwmon_heat = _files(chips, _HEAT_CHIPS, "temp*_input")
        converters = sorted((root / "bus" / "iio" / "devices").glob("iio:device*"))
        self._iio_heat = [] if self._hwmon_heat else _files(converters, _IIO_HEAT_CHIPS, "in_temp*_raw")

    def watts(self) -> float | None:
        """None unless every rail answers, since a part would pass for the whole."""
        total = sum(map(_number, self.power_files)) / 1e6
        return total if _BELIEVED_WATTS[0] <= total <= _BELIEVED_WATTS[1] else None

    def celsius(self) -> float | None:
        """The hottest reading."""
        readings = [*(_number(file) / 1000 for file in self._hwmon_heat), *map(_iio_celsius, self._iio_heat)]
        return max((each for each in readings if _BELIEVED_CELSIUS[0] <= each <= _BELIEVED_CELSIUS[1]), default=None)
