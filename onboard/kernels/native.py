"""The native back end: the C library that `pip install` builds from the `c` folder."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onboard.errors import DeviceError
from onboard.kernels.align import AlignJob, Moments
from onboard.kernels.backend import Kernel
from onboard.kernels.lenet_onnx import lenet
from onboard.kernels.match import Matches, MatchJob
from onboard.kernels.taps import FILTER
from onboard.kernels.warp import Samples, WarpPlane

_REMEDY = "install a C compiler (apt-get install build-essential), then install Overfly again"
_PIXELS_PER_THREAD = 100_000  # Half a millisecond of work, well above what a thread costs to start.


@functools.cache
def library() -> ctypes.CDLL:
    """The built library. A call into it releases the GIL."""
    found = importlib.util.find_spec("onboard.kernels._native")
    if found is None or found.origin is None:
        raise DeviceError(f"the native kernels were not built; {_REMEDY}")
    try:
        return ctypes.CDLL(found.origin)
    except OSError as error:
        raise DeviceError(f"the native kernels do not load ({error}); {_REMEDY}") from error


def pointer(array: NDArray[Any]) -> ctypes.c_void_p:
    """The address of a dense array, which keeps the array alive."""
    return array.ctypes.data_as(ctypes.c_void_p)


def _sized(plane: NDArray[Any], dtype: type[np.generic]) -> tuple[ctypes.c_void_p, int, int]:
    height, width = plane.shape
    return pointer(np.ascontiguousarray(plane, dtype)), width, height


class NativeBackend:
    """The kernels of a library built from the `c` folder."""

    name = "native"

    def __init__(self, built: ctypes.CDLL) -> None:
        self._library = built
        self._cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        return {"warp": self.warp, "match": self.match, "align": self.align, "lenet": lenet}

    def warp(self, job: Sequence[WarpPlane]) -> list[Samples]:
        return [self._warp_plane(plane) for plane in job]

    def _warp_plane(self, plane: WarpPlane) -> Samples:
        plane.check()
        out = np.empty((plane.height, plane.width), np.int16)
        mesh, taps = pointer(np.ascontiguousarray(plane.mesh, np.int32)), pointer(FILTER)
        source, threads = _sized(plane.source, np.int16), min(self._cores, out.size // _PIXELS_PER_THREAD)
        self._library.overfly_warp(*source, mesh, plane.cell_bits, taps, *_sized(out, np.int16), threads)
        return out

    def match(self, job: MatchJob) -> Matches:
        found = np.empty((len(job.blocks), 3), np.int32)
        planes = *_sized(job.current, np.uint8), *_sized(job.reference, np.uint8)
        blocks = pointer(np.ascontiguousarray(job.blocks, np.int32))
        if self._library.overfly_match(*planes, blocks, len(found), int(job.radius), pointer(found)):
            raise ValueError("the search radius is out of range")
        return found

    def align(self, job: AlignJob) -> Moments:
        moments = np.empty((len(job.origins), 5, 5), np.int64)
        planes = *_sized(job.current, np.uint8), *_sized(job.reference, np.uint8)
        blocks = (pointer(np.ascontiguousarray(each, np.int32)) for each in (job.origins, job.cells))
        if self._library.overfly_align(*planes, *blocks, len(moments), pointer(FILTER), pointer(moments)):
            raise ValueError("a block or its cell is out of range")
        return moments

    def close(self) -> None:
        """The library keeps no state, so there is nothing to free."""
