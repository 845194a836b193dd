"""Integer pixel kernels that give the same bytes on numpy, native code and the FPGA."""

from onboard.kernels.chain import Kernels, open_kernels

__all__ = ["Kernels", "open_kernels"]
