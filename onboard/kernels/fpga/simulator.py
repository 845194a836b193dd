"""A `pynq.Device` whose programmable logic is the Verilated RTL."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pynq
from pynq.buffer import PynqBuffer
from pynq.metadata.runtime_metadata_parser import RuntimeMetadataParser
from pynqmetadata.frontends import Metadata

from onboard.kernels.fpga.layout import CORE_SPAN, CORES, CORES_ADDRESS, PAGE_BYTES, RATED_MHZ
from onboard.kernels.fpga.verilated import Memory, VerilatedCore, built

_DDR_ADDRESS = 0x8_0000_0000  # the Zynq's upper bank, so that the high address bits are used
_DDR_BYTES = 128 << 20
LATENCY_CYCLES = 60  # 300 ns, from an address to its first word or from the last word to its answer
OPEN_BURSTS = 8


class _Buffer(PynqBuffer):  # type: ignore[misc]
    device = None  # pynq sets an attribute of this name, which numpy 2 has made read-only


class SimulatedDevice(pynq.Device):  # type: ignore[misc]
    """The CPU's copy of a buffer is apart from the DDR, as behind a cache, so a missing flush gives wrong data."""

    def __init__(self) -> None:
        super().__init__("overfly-sim")
        self.capabilities = {"REGISTER_RW": True}
        self.folder = built()
        self.ddr = np.zeros(_DDR_BYTES, np.uint8)
        self._used = 0
        memory = self.ddr.ctypes.data, _DDR_ADDRESS, _DDR_BYTES, LATENCY_CYCLES, OPEN_BURSTS
        self.cores = {core: VerilatedCore(self.folder / f"{core}.so", Memory(*memory)) for core in CORES}

    def get_bitfile_metadata(self, bitfile_name: str, partial: bool = False) -> Any:
        parser = RuntimeMetadataParser(Metadata(input=str(Path(bitfile_name).with_suffix(".hwh"))))
        parser.clock_dict = {}  # or pynq would program the Zynq's clock registers
        return parser

    def download(self, bitstream: Any, parser: Any = None) -> None:
        for core in self.cores.values():
            core.reset()
        self.post_download(bitstream, parser)

    def _decode(self, address: int) -> tuple[VerilatedCore, int]:
        index, offset = divmod(address - CORES_ADDRESS, CORE_SPAN)
        return self.cores[CORES[index]], offset % PAGE_BYTES

    def read_registers(self, address: int, length: int) -> bytes:
        core, first = self._decode(address)
        return b"".join(core.read(offset).to_bytes(4, "little") for offset in range(first, first + length, 4))

    def write_registers(self, address: int, data: bytes) -> None:
        core, first = self._decode(address)
        for index, value in enumerate(np.frombuffer(data, "<u4").tolist()):
            core.write(first + 4 * index, value)

    def allocate(self, shape: Any, dtype: Any, **_: Any) -> Any:
        cached = np.zeros(shape, dtype)
        start, end = self._used, self._used + cached.nbytes
        if end > _DDR_BYTES:
            raise RuntimeError("the simulated DDR is full")
        self._used = end + -end % PAGE_BYTES
        address = _DDR_ADDRESS + start
        return _Buffer(shape, dtype, buffer=cached, device=self, bo=(cached, start), device_address=address)

    def _copies(self, bo: Any, offset: int, size: int) -> tuple[Any, Any]:
        cached, start = bo
        return cached.reshape(-1).view(np.uint8)[offset : offset + size], self.ddr[start + offset :][:size]

    def flush(self, bo: Any, offset: int, pointer: int, size: int) -> None:
        cached, stored = self._copies(bo, offset, size)
        stored[:] = cached

    def invalidate(self, bo: Any, offset: int, pointer: int, size: int) -> None:
        cached, stored = self._copies(bo, offset, size)
        cached[:] = stored


class Simulator:
    """The fabric of `--kernels fpga-sim`."""

    name = "fpga-sim"

    def __init__(self) -> None:
        self.device = SimulatedDevice()
        self.overlay = pynq.Overlay(str(self.device.folder / "overfly.bit"), device=self.device)
        self.clock_mhz = float(RATED_MHZ)

    def wait(self, core: str, cycles: int) -> None:
        self.device.cores[core].run(cycles)

    def set_clock(self, share: float) -> None:
        self.clock_mhz = RATED_MHZ * share
