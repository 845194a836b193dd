"""The pynq driver of one core. All three have the same registers, and differ only in what their buffers hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pynq
from numpy.typing import NDArray

from onboard.kernels.backend import BackendFaultError, JobLimitError
from onboard.kernels.fpga.image import JobImage
from onboard.kernels.fpga.layout import CORE_TYPE, CORES, ID_BASE, PAGE_BYTES, VERSION, Control, Register, Status

POLL_CYCLES = 20_000  # 0.1 ms; a tighter loop would only hold up the other threads
GRACE_CYCLES = 1_000_000  # 5 ms
_SLOWEST = 16  # times the expected cycles; a mesh that shrinks fivefold takes about 8, and the VCU shares the DDR
_FAULTS = {
    Status.READ_ERROR: "a bus error on reading",
    Status.WRITE_ERROR: "a bus error on writing",
    Status.OUT_OF_RANGE: "an access outside its buffer",
    Status.ABORTED: "an abort",
}


class Core(pynq.DefaultIP):  # type: ignore[misc]
    bindto = (CORE_TYPE,)

    def attach(self, kernel: str, buffer_bytes: int, wait: Callable[[int], None]) -> None:
        """Checks what the core is, and gives it its one buffer. `wait` lets at least so many cycles pass."""
        if (identity := self.read(Register.ID)) != ID_BASE + CORES.index(kernel):
            raise BackendFaultError(f"the {kernel} core has the ID {identity:#x}; build the bitstream again")
        if (version := self.read(Register.VERSION)) != VERSION:
            raise BackendFaultError(f"the {kernel} core is version {version}, not {VERSION}; build the bitstream again")
        self._wait = wait
        if not self._abort():  # a process that was killed may have left a job running
            raise BackendFaultError(f"the {kernel} core is stuck in an earlier job; restart the board")
        spare = self._whole_buffer = pynq.allocate(buffer_bytes + PAGE_BYTES, np.uint8, self.device, cacheable=True)
        self._buffer = spare[-spare.device_address % PAGE_BYTES :][:buffer_bytes]
        self.write(Register.FIRST_PAGE, int(self._buffer.device_address) // PAGE_BYTES)
        self.write(Register.PAGES, buffer_bytes // PAGE_BYTES)

    def run(self, image: JobImage) -> list[NDArray[Any]]:
        """After a BackendFaultError the core may still write to its buffer, so it must get no other job."""
        if image.total_bytes > self._buffer.nbytes:
            raise JobLimitError(f"the job takes {image.total_bytes} bytes, and the buffer has {self._buffer.nbytes}")
        self.cycles = 0
        if image.total_bytes > image.input_bytes:
            image.write(self._buffer)
            self._buffer[: image.input_bytes].flush()
            self._execute(image.cycles)
            self._buffer[image.input_bytes : image.total_bytes].invalidate()
        return image.read(self._buffer)

    def _execute(self, expected_cycles: int) -> None:
        self.write(Register.CONTROL, int(Control.START))
        try:
            self._wait(expected_cycles)
            in_time = self._becomes_idle(_SLOWEST * expected_cycles + GRACE_CYCLES)
        except KeyboardInterrupt:
            self._abort()
            raise
        if not in_time:
            raise BackendFaultError(f"it missed its deadline, and {'was' if self._abort() else 'could not be'} aborted")
        self.cycles = self.read(Register.CYCLES)
        status = self.read(Register.STATUS)
        if faults := [meaning for flag, meaning in _FAULTS.items() if status & flag]:
            raise BackendFaultError(f"it reported {' and '.join(faults)}")
        if status & Status.PAST_LIMIT:
            raise JobLimitError("a cell of the mesh spans more than 50 px of the source")
        if not status & Status.DONE:
            raise BackendFaultError("it did not start")

    def _becomes_idle(self, cycles: int) -> bool:
        """It counts its waits and not the clock's time, so a busy CPU cannot make a core miss its deadline."""
        for _ in range(0, cycles, POLL_CYCLES):
            if not self.read(Register.STATUS) & Status.BUSY:
                return True
            self._wait(POLL_CYCLES)
        return False

    def _abort(self) -> bool:
        self.write(Register.CONTROL, int(Control.ABORT))
        return self._becomes_idle(GRACE_CYCLES)
