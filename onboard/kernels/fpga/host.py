"""What this machine has for running the cores. Nothing here loads pynq or touches the hardware."""

from __future__ import annotations

import importlib.util
import os
import shutil
from pathlib import Path
from typing import NamedTuple

from onboard.errors import DeviceError

ROOT = Path("/")
BITSTREAM_VARIABLE = "OVERFLY_BITSTREAM"
_BITSTREAMS = Path(__file__).resolve().parents[2] / "bitstreams"
PYNQ_REMEDY = "on a board, install Overfly into PYNQ's environment; on a PC, follow 'Simulation' in docs/fpga.md"


class NoBoardError(DeviceError):
    """This machine is not a Zynq UltraScale+, so nobody expects an FPGA."""


class Finding(NamedTuple):
    name: str
    present: bool
    detail: str
    remedy: str

    def require(self, error: type[DeviceError] = DeviceError) -> None:
        if not self.present:
            raise error(f"{self.detail}; {self.remedy}")


def bitstream() -> Path:
    return Path(os.environ.get(BITSTREAM_VARIABLE) or _BITSTREAMS / "overfly.bit").expanduser().resolve()


def find_board() -> Finding:
    try:
        present = b"xlnx,zynqmp" in (ROOT / "proc/device-tree/compatible").read_bytes()
    except OSError:
        present = False
    detail = f"this machine is {'a' if present else 'no'} Zynq UltraScale+ board"
    return Finding("board", present, detail, "use --kernels auto, or fpga-sim to simulate the FPGA")


def find_pynq() -> Finding:
    present = importlib.util.find_spec("pynq") is not None
    return Finding("pynq", present, f"pynq is {'' if present else 'not '}installed", PYNQ_REMEDY)


def find_bitstream() -> Finding:
    missing = [path for suffix in (".bit", ".hwh", ".dtbo") if not (path := bitstream().with_suffix(suffix)).is_file()]
    detail = f"there is no {missing[0]}" if missing else str(bitstream())
    return Finding("bitstream", not missing, detail, f"build it with `make bitstream`, or set {BITSTREAM_VARIABLE}")


def find_simulator() -> Finding:
    missing = [tool for tool in ("verilator", "make", "c++") if not shutil.which(tool)]
    detail = f"the FPGA simulator needs {' and '.join(missing)}" if missing else "Verilator is installed"
    return Finding("simulator", not missing, detail, "run: sudo apt-get install verilator build-essential")


def survey() -> list[Finding]:
    return [find_board(), find_pynq(), find_bitstream(), find_simulator()]
