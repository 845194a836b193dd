"""The kernels on the FPGA, through pynq: on a board, or on the RTL under Verilator."""

from onboard.kernels.fpga.accelerator import CoreCheck
from onboard.kernels.fpga.host import Finding, NoBoardError, survey
from onboard.kernels.fpga.opening import FpgaBackend, fpga_in_use, open_fpga, set_clock_share

__all__ = [
    "CoreCheck",
    "Finding",
    "FpgaBackend",
    "NoBoardError",
    "fpga_in_use",
    "open_fpga",
    "set_clock_share",
    "survey",
]
