"""Every build of the C kernels gives numpy's bytes: this machine's, plain C, ARM's NEON, and under the sanitisers."""

import ctypes
import functools
import os
import shutil
import struct
import subprocess

import numpy as np
import pytest

from onboard.kernels import Kernels
from onboard.kernels.native import NativeBackend, library
from onboard.kernels.planes import SHADE_TERMS, NativePlanePasses, PlanePasses
from tests.kernels.jobs import JOBS, warp_job
from tests.support import ROOT, needs

SOURCES = [ROOT / "tests/kernels/call.c", *(ROOT / "onboard/kernels/c").glob("*.c")]
ARM_PACKAGES = ("gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "qemu-user")
BUILDS = {
    "portable": (["gcc", "-O3", "-DOVERFLY_PORTABLE"], []),
    "sanitised": (["gcc", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"], []),
    "arm": (["aarch64-linux-gnu-gcc", "-O3"], ["qemu-aarch64", "-cpu", "cortex-a53", "-L", "/usr/aarch64-linux-gnu"]),
}


class Remote:
    """Stands where the ctypes library would, and makes each call in the program built from call.c."""

    def __init__(self, command):
        self._command = command

    def __getattr__(self, name):
        return functools.partial(self._call, name)

    def _call(self, name, *arguments):
        arrays = [each._arr for each in arguments if isinstance(each, ctypes.c_void_p)]
        request = struct.pack("q", len(arguments)) + b"".join(
            struct.pack("qq", -1, each)
            if isinstance(each, int)
            else struct.pack("q", each._arr.nbytes) + each._arr.tobytes()
            for each in arguments
        )
        environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run([*self._command, name], input=request, capture_output=True, env=environment, check=False)
        assert done.returncode == 0, done.stderr.decode()
        at = 8
        for array in arrays:
            array[...] = np.frombuffer(done.stdout, array.dtype, array.size, at).reshape(array.shape)
            at += array.nbytes
        return struct.unpack_from("q", done.stdout)[0]


def build(name, folder):
    if name == "installed":
        needs(shutil.which("gcc"), "build-essential")
        return library()
    compiler, emulator = BUILDS[name]
    needs(all(map(shutil.which, compiler[:1] + emulator[:1])), *(ARM_PACKAGES if emulator else ["build-essential"]))
    subprocess.run(
        [*compiler, "-std=c11", "-pthread", "-rdynamic", *SOURCES, "-ldl", "-o", folder / "call"], check=True
    )
    return Remote([*emulator, folder / "call"])


def plane_passes(passes, seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(16, 70, 2)
    predicted = rng.integers(-600, 4700, (height, width)).astype(np.int16)
    current = rng.integers(0, 256, (height, width)).astype(np.uint8)
    rows, columns = (
        rng.integers(-999, 999, shape).astype(np.int16) for shape in ((height, SHADE_TERMS), (SHADE_TERMS, width))
    )
    yield passes.rounded(predicted)
    yield passes.absorb(predicted, current, 9)
    yield passes.shade(predicted, rows, columns, 77)
    yield passes.moments(current, predicted)


@pytest.mark.parametrize("name", ["installed", *BUILDS])
def test_a_build_gives_the_bytes_of_the_numpy_reference(name, tmp_path):
    built = build(name, tmp_path)
    native, reference = NativeBackend(built), Kernels()
    for kernel, make_job in JOBS.items():
        for seed in range(150 if name == "installed" else 25):
            job = make_job(np.random.default_rng(seed))
            np.testing.assert_array_equal(
                native.kernels[kernel](job), getattr(reference, kernel)(job), f"{kernel} {seed}"
            )
    shared_by_threads = warp_job(np.random.default_rng(0), (650, 333))
    np.testing.assert_array_equal(native.warp(shared_by_threads), reference.warp(shared_by_threads))
    for seed in range(3):
        for ours, wanted in zip(
            plane_passes(NativePlanePasses(built), seed), plane_passes(PlanePasses(), seed), strict=True
        ):
            np.testing.assert_array_equal(ours, wanted)
