"""Finds the x264 and x265 libraries that came with PyAV.

They are called directly because FFmpeg's wrappers can neither set a picture's QP nor hand out its reconstruction.
"""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
from pathlib import Path
from typing import Any

import av
import numpy as np

from onboard.errors import DeviceError
from onboard.frame import Plane


@functools.cache
def load(name: str) -> ctypes.CDLL:
    package = Path(av.__file__).parent
    bundled = [path for folder in ("../av.libs", ".dylibs") for path in (package / folder).glob(f"lib{name}*")]
    found = str(bundled[0]) if bundled else ctypes.util.find_library(name)
    if found is None:
        raise DeviceError(f"lib{name} was not found; reinstall PyAV from its wheel: pip install --force-reinstall av")
    return ctypes.CDLL(found)


def function(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> Any:
    """A C function with its types set."""
    call = library[name]
    call.restype, call.argtypes = result, arguments
    return call


def memory_view(address: int, stride: int, width: int, height: int) -> Plane:
    """A writable window on rows of a library's own memory."""
    memory = (ctypes.c_uint8 * ((height - 1) * stride + width)).from_address(address)
    return np.ndarray((height, width), np.uint8, memoryview(memory), strides=(stride, 1))


def with_packed_rows(plane: Plane) -> Plane:
    """The plane itself if C can walk its rows, or else a copy."""
    return plane if plane.strides[1] == 1 and plane.strides[0] >= plane.shape[1] else np.ascontiguousarray(plane)
