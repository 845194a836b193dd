"""The three cores of one fabric as kernels: their buffers, their self-tests, their faults and their clock."""

from __future__ import annotations

import itertools
import threading
import time
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from onboard.kernels.backend import BackendFaultError, JobLimitError
from onboard.kernels.fpga.image import JobImage
from onboard.kernels.fpga.jobs import lenet_image, match_image, warp_image
from onboard.kernels.fpga.known_answers import known_answer
from onboard.kernels.fpga.layout import CORE_TYPE, CORES
from onboard.kernels.lenet import CLASSES, LenetJob, Scores, Weights

BUFFER_BYTES = {"lenet": 4 << 20, "match": 20 << 20, "warp": 52 << 20}  # the last two hold 3840 x 2160
_CROPS_A_JOB = 2048
_PYNQ_ERRORS = (RuntimeError, OSError, MemoryError)


class Fabric(Protocol):
    """Programmable logic with the overlay loaded: a board's, or the simulator's."""

    name: str
    overlay: Any
    clock_mhz: float

    def wait(self, core: str, cycles: int) -> None: ...

    def set_clock(self, share: float) -> None: ...


class CoreCheck(NamedTuple):
    name: str
    ok: bool
    detail: str
    cycles: int
    seconds: float


class Accelerator:
    """Any thread may run a job. A core that has failed once refuses every later job, with the same reason."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self.wanted_share = self._share = 1.0
        self.cycles = dict.fromkeys(CORES, 0)  # of all jobs so far
        self._locks = {kernel: threading.Lock() for kernel in CORES}
        self._cores: dict[str, Any] = {}
        self._faults: dict[str, str] = {}
        self._weights: Weights | None = None
        self._seeds = itertools.count()  # a new job each time, or an answer left in the buffer would pass
        for kernel in CORES:
            try:
                self._cores[kernel] = self._attach(kernel)
            except (BackendFaultError, *_PYNQ_ERRORS) as error:
                self._faults[kernel] = str(error)
        self.self_test()

    def _attach(self, kernel: str) -> Any:
        # An access to an address at which nothing answers would hang the board.
        if self.fabric.overlay.ip_dict.get(kernel, {}).get("type") != CORE_TYPE:
            raise BackendFaultError(f"the overlay has no {kernel} core; build it with `make bitstream`")
        core = getattr(self.fabric.overlay, kernel)
        core.attach(kernel, BUFFER_BYTES[kernel], partial(self.fabric.wait, kernel))
        return core

    def self_test(self) -> list[CoreCheck]:
        return [self._check(kernel) for kernel in CORES]

    def _check(self, kernel: str) -> CoreCheck:
        job, answer = known_answer(kernel, next(self._seeds))
        started, cycles = time.perf_counter(), self.cycles[kernel]
        try:
            if not np.array_equal(self.run(kernel, job), answer):
                raise BackendFaultError("it gave a wrong answer")
        except (BackendFaultError, JobLimitError) as error:
            self._faults.setdefault(kernel, f"{error} at the self-test")
        seconds = time.perf_counter() - started
        detail = self._faults.get(kernel, "the same bytes as numpy")
        return CoreCheck(kernel, kernel not in self._faults, detail, self.cycles[kernel] - cycles, seconds)

    def run(self, kernel: str, job: Any) -> Any:
        try:
            self._apply_clock()
            with self._locks[kernel]:
                return self._run_locked(kernel, job)
        except _PYNQ_ERRORS as error:
            raise BackendFaultError(self._faults.setdefault(kernel, f"pynq failed: {error}")) from error

    def _run_locked(self, kernel: str, job: Any) -> Any:
        if kernel in self._faults:
            raise BackendFaultError(self._faults[kernel])
        try:
            if kernel == "lenet":
                return self._lenet(job)
            if kernel == "match":
                return self._submit(kernel, match_image(job))[0]
            return self._submit(kernel, warp_image(job))
        except BackendFaultError as error:
            self._faults[kernel] = str(error)
            raise

    def _submit(self, kernel: str, image: JobImage) -> list[Any]:
        core = self._cores[kernel]
        results: list[Any] = core.run(image)
        self.cycles[kernel] += core.cycles
        return results

    def _lenet(self, job: LenetJob) -> Scores:
        scores = np.empty((len(job.crops), CLASSES), np.uint8)
        for first in range(0, len(job.crops), _CROPS_A_JOB):
            batch = slice(first, first + _CROPS_A_JOB)
            image = lenet_image(job.crops[batch], None if self._weights is job.weights else job.weights)
            self._weights = None  # unknown until the job is through
            scores[batch] = self._submit("lenet", image)[0]
            self._weights = job.weights
        return scores

    def _apply_clock(self) -> None:
        """The clock changes only while all cores are idle."""
        if (share := self.wanted_share) != self._share:
            with ExitStack() as idle:
                for lock in self._locks.values():
                    idle.enter_context(lock)
                self.fabric.set_clock(share)
                self._share = share
