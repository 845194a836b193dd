"""Integer pixel kernels that give the same bytes on numpy, native code and the FPGA."""
