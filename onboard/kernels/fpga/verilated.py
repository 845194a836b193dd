"""Builds the cores with Verilator, once for each state of their sources, and runs them."""

from __future__ import annotations

import ctypes
import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

from onboard.errors import DeviceError
from onboard.kernels.fpga.generate import HW, generated_files, hardware_handoff, write_sources, written_rtl
from onboard.kernels.fpga.host import find_simulator
from onboard.kernels.fpga.layout import CORES

_BENCH = HW / "sim" / "bench.cpp"
_FLAGS = (
    *("--cc", "--exe", "--build", "-O3", "-Wno-fatal", "--top-module", "overfly_core", "--output-split", "0"),
    *("-CFLAGS", "-fPIC -fvisibility=hidden", "-LDFLAGS", "-shared", "-MAKEFLAGS", "OPT_FAST=-O1 OPT_GLOBAL=-O0"),
)


class Memory(ctypes.Structure):
    """The DDR that a core sees, how it behaves, and what the core has done to it."""

    _fields_ = (
        ("bytes", ctypes.c_void_p),
        ("address", ctypes.c_uint64),
        ("size", ctypes.c_uint64),
        ("latency", ctypes.c_uint32),
        ("open_bursts", ctypes.c_uint32),
        ("stall_percent", ctypes.c_uint32),
        ("read_response", ctypes.c_uint32),
        ("write_response", ctypes.c_uint32),
        ("words_read", ctypes.c_uint64),
        ("words_written", ctypes.c_uint64),
        ("violations", ctypes.c_uint64),
    )


def _fingerprint() -> str:
    texts = [platform.machine(), *_FLAGS, hardware_handoff(), *generated_files().values()]
    texts += [path.read_text() for path in (_BENCH, *written_rtl())]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def _build(folder: Path) -> None:
    find_simulator().require()
    # Verilator's makefiles take no path with a space, so the build happens on copies, away from the user's home.
    with tempfile.TemporaryDirectory() as scratch:
        copies = [shutil.copy(path, scratch) for path in (*write_sources(Path(scratch, "generated")), _BENCH)]
        for index, core in enumerate(CORES):
            command = ["verilator", *_FLAGS, f"-GKERNEL={index}", "--Mdir", core, "-o", "core.so", *copies]
            done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
            if done.returncode:
                log = folder / "build.log"
                log.write_text(done.stdout + done.stderr)
                raise DeviceError(
                    f"Verilator could not build the {core} core; it must be version 5, and {log} has more"
                )
            shutil.copy(Path(scratch, core, "core.so"), folder / f"{core}.so")
    (folder / "overfly.hwh").write_text(hardware_handoff())
    (folder / "overfly.bit").touch()  # pynq wants the name. Being last, it also marks the build as whole.


def built() -> Path:
    """The folder with a library for each core, and the files that `pynq.Overlay` opens."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache.absolute() / "overfly" / f"fpga-sim-{_fingerprint()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "overfly.bit").exists():
                _build(folder)
    except OSError as error:
        raise DeviceError(f"cannot build the FPGA simulator ({error}); set XDG_CACHE_HOME to a free folder") from error
    return folder


class VerilatedCore:
    """Time passes for it only within these calls."""

    def __init__(self, library: Path, memory: Memory) -> None:
        self.memory = memory
        self._library = ctypes.CDLL(str(library))
        self._library.bench_open.restype = ctypes.c_void_p
        self._library.bench_read.restype = ctypes.c_int64
        self._library.bench_write.restype = ctypes.c_bool
        self._bench = ctypes.c_void_p(self._library.bench_open(ctypes.byref(memory)))

    def reset(self) -> None:
        self._library.bench_reset(self._bench)

    def run(self, cycles: int) -> None:
        """Stops early when the core is idle."""
        self._library.bench_run(self._bench, ctypes.c_uint64(cycles))

    def read(self, offset: int) -> int:
        if (value := self._library.bench_read(self._bench, offset)) < 0:
            raise RuntimeError(f"a read of register {offset:#x} got no answer")
        return int(value)

    def write(self, offset: int, value: int) -> None:
        if not self._library.bench_write(self._bench, offset, ctypes.c_uint32(value)):
            raise RuntimeError(f"a write to register {offset:#x} got no answer")
