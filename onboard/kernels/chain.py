"""Runs each job on the fastest back end that will take it: the FPGA, then native code, then numpy."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from onboard.errors import DeviceError, InputError
from onboard.kernels.align import AlignJob, Moments
from onboard.kernels.backend import Backend, BackendFaultError, JobLimitError
from onboard.kernels.fpga import NoBoardError, open_fpga
from onboard.kernels.match import Matches, MatchJob
from onboard.kernels.native import NativeBackend, library
from onboard.kernels.planes import NativePlanePasses, PlanePasses
from onboard.kernels.warp import Samples, WarpPlane

if TYPE_CHECKING:
    from onboard.kernels.lenet import LenetJob, Scores

KERNELS = ("warp", "match", "align", "lenet")


class Kernels:
    """The kernels, each with its own chain of back ends that ends in its numpy reference.

    `absent` gives, by name, why a back end that was wanted is not in the chain.
    """

    def __init__(self, chain: Sequence[Backend] = (), absent: Mapping[str, str] | None = None) -> None:
        self._opened = tuple(chain)
        native = any(isinstance(each, NativeBackend) for each in chain)
        self.planes = NativePlanePasses(library()) if native else PlanePasses()
        self._chains = {kernel: [each for each in chain if kernel in each.kernels] for kernel in KERNELS}
        self._lasting = {kernel: list((absent or {}).values()) for kernel in KERNELS}
        self._status = {kernel: self._describe(kernel, next(iter(self._chains[kernel]), None)) for kernel in KERNELS}

    def warp(self, job: Sequence[WarpPlane]) -> list[Samples]:
        return cast("list[Samples]", self._run("warp", job))

    def match(self, job: MatchJob) -> Matches:
        return cast("Matches", self._run("match", job))

    def align(self, job: AlignJob) -> Moments:
        return cast("Moments", self._run("align", job))

    def lenet(self, job: LenetJob) -> Scores:
        return cast("Scores", self._run("lenet", job))

    def backends(self) -> dict[str, str]:
        """What ran each kernel's last job, or will run its first, and why if that is a fallback."""
        return dict(self._status)

    def close(self) -> None:
        for backend in self._opened:
            backend.close()

    def _describe(self, kernel: str, backend: Backend | None, passing: Sequence[str] = ()) -> str:
        name = backend.name if backend else "numpy"
        reasons = "; ".join([*self._lasting[kernel], *passing])
        return f"{name} ({reasons})" if reasons else name

    def _run(self, kernel: str, job: object) -> Any:
        passing = []
        for backend in self._chains[kernel]:
            try:
                result = backend.kernels[kernel](job)
            except JobLimitError as error:
                passing.append(f"past the limits of {backend.name}: {error}")
            except BackendFaultError as error:
                self._chains[kernel] = [each for each in self._chains[kernel] if each is not backend]
                self._lasting[kernel].append(f"{backend.name} failed: {error}")
            else:
                self._status[kernel] = self._describe(kernel, backend, passing)
                return result
        self._status[kernel] = self._describe(kernel, None, passing)
        return getattr(importlib.import_module(f"onboard.kernels.{kernel}"), kernel)(job)


def open_kernels(choice: str = "auto") -> Kernels:
    """The kernels for a `--kernels` choice. `auto` takes what there is; any other choice must be there at the start."""
    if choice == "numpy":
        return Kernels()
    if choice == "native":
        return Kernels([NativeBackend(library())])
    if choice not in ("auto", "fpga", "fpga-sim"):
        raise InputError(f"there are no kernels {choice!r}; use auto, numpy, native, fpga or fpga-sim")
    chain: list[Backend] = []
    absent = {}
    try:
        chain.append(open_fpga(simulated=choice == "fpga-sim"))
    except DeviceError as error:
        if choice != "auto":
            raise
        if not isinstance(error, NoBoardError):
            absent["fpga"] = f"no fpga: {error}"
    try:
        chain.append(NativeBackend(library()))
    except DeviceError as error:
        absent["native"] = str(error)
    return Kernels(chain, absent)
