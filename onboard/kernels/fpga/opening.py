"""Opens the fabric once in a process, and shares it among all who ask."""

from __future__ import annotations

import importlib
import threading
import warnings
import weakref
from collections.abc import Mapping
from functools import cache, partial

from onboard.errors import DeviceError, OverflyError
from onboard.kernels.backend import Kernel
from onboard.kernels.fpga import host
from onboard.kernels.fpga.accelerator import Accelerator, CoreCheck, Fabric
from onboard.kernels.fpga.layout import CORES

_SLOWEST_SHARE = 0.1
_opening = threading.Lock()
_holding = threading.Lock()  # apart from the first, which a build can hold for a minute
_open_backends: weakref.WeakSet[FpgaBackend] = weakref.WeakSet()


class FpgaBackend:
    """One user's hold on the cores."""

    def __init__(self, accelerator: Accelerator) -> None:
        self.accelerator = accelerator
        self.name = accelerator.fabric.name

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        return {kernel: partial(self.accelerator.run, kernel) for kernel in CORES}

    @property
    def clock_mhz(self) -> float:
        return self.accelerator.fabric.clock_mhz

    def self_test(self) -> list[CoreCheck]:
        return self.accelerator.self_test()

    def close(self) -> None:
        """The overlay stays loaded, because the VCU is part of it."""
        with _holding:
            _open_backends.discard(self)


def _load_fabric(simulated: bool) -> Fabric:
    importlib.import_module("onboard.kernels.fpga.driver")  # pynq binds the drivers that exist when it loads an overlay
    if simulated:
        from onboard.kernels.fpga.simulator import Simulator

        return Simulator()
    from onboard.kernels.fpga.board import Board

    return Board()


@cache
def _shared_accelerator(simulated: bool) -> Accelerator:
    if not simulated:
        host.find_board().require(host.NoBoardError)
        host.find_bitstream().require()
    host.find_pynq().require()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pynq warns of the old libraries that it uses
            return Accelerator(_load_fabric(simulated))
    except OverflyError:
        raise
    except Exception as error:  # a damaged overlay or installation makes pynq raise errors of every kind
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        remedy = host.PYNQ_REMEDY if simulated else "run as root in PYNQ's environment; see 'Bring-up' in docs/fpga.md"
        raise DeviceError(f"pynq could not load the overlay ({reason}); {remedy}") from error


def open_fpga(simulated: bool) -> FpgaBackend:
    with _opening:
        backend = FpgaBackend(_shared_accelerator(simulated))
    with _holding:
        _open_backends.add(backend)
    return backend


def fpga_in_use() -> bool:
    return bool(_open_backends)


def set_clock_share(share: float) -> None:
    """Runs the cores at this share of their rated clock, from the next job on."""
    with _holding:
        for backend in _open_backends:
            backend.accelerator.wanted_share = min(max(_SLOWEST_SHARE, share), 1.0)
