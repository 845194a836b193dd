"""The fabric of a real board. It has never run on hardware."""

from __future__ import annotations

import fcntl
import math
import time
from typing import IO

import pynq

from onboard.errors import DeviceError
from onboard.kernels.fpga import host
from onboard.kernels.fpga.layout import RATED_MHZ

_CLOCK = 1  # the cores have pl_clk1 to themselves, as the VCU's clocks come from pl_clk0
_MAX_DIVISOR = 63


def _claim() -> IO[str]:
    """A core takes one job at a time, so the fabric belongs to one process, until that ends."""
    lock = (host.ROOT / "run/lock/overfly-fpga").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise DeviceError("another Overfly process has the FPGA; stop it, or use --kernels native") from None
    return lock


def _must_download() -> bool:
    """Loading a bitstream takes the VCU away from under its driver, which can hang the board."""
    marked = any((host.ROOT / "proc/device-tree").glob("*/overfly-kernels"))
    if marked and pynq.PL.bitfile_name == str(host.bitstream()):
        return False
    if (host.ROOT / "dev/allegroIP").exists():
        raise DeviceError("another bitstream with a VCU is loaded; run `xmutil unloadapp`, or restart the board")
    return True


class Board:
    name = "fpga"

    def __init__(self) -> None:
        self._lock = _claim()
        try:
            self.overlay = pynq.Overlay(str(host.bitstream()), download=_must_download())
            self.set_clock(1)
            if self.clock_mhz > RATED_MHZ + 1:
                raise DeviceError(f"pl_clk1 runs at {self.clock_mhz:.0f} MHz; build the bitstream for this board")
        except BaseException:
            self._lock.close()
            raise

    def wait(self, core: str, cycles: int) -> None:
        time.sleep(cycles / self.clock_mhz / 1e6)

    def set_clock(self, share: float) -> None:
        """It only ever divides further the rate at which the bitstream met timing."""
        rated = self.overlay.clock_dict[_CLOCK]
        pynq.Clocks.set_pl_clk(_CLOCK, min(math.ceil(rated["divisor0"] / share), _MAX_DIVISOR), rated["divisor1"])
        self.clock_mhz = float(pynq.Clocks.get_pl_clk(_CLOCK))
