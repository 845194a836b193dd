"""The registers and job descriptors. The RTL, the driver and the simulator's `.hwh` all take them from here."""

from __future__ import annotations

from enum import IntEnum, IntFlag

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.backend import JobLimitError

CORE_TYPE = "xilinx.com:module_ref:overfly_core:1.0"
CORES = ("lenet", "match", "warp")
"""The instance names. A core's place here is its KERNEL parameter, and is added to ID_BASE."""
ID_BASE = 0x4F464C00  # "OFL"
VERSION = 1  # goes up whenever a bitstream built before would misread a job
CORES_ADDRESS = 0xA000_0000
CORE_SPAN = 0x1_0000
RATED_MHZ = 200
WORD_BYTES = 16
PAGE_BYTES = 4096


class Register(IntEnum):
    ID = 0x00
    VERSION = 0x04
    CONTROL = 0x08
    STATUS = 0x0C
    CYCLES = 0x10
    FIRST_PAGE = 0x14
    PAGES = 0x18


class Control(IntFlag):
    START = 1 << 0
    ABORT = 1 << 1


class Status(IntFlag):
    BUSY = 1 << 0
    DONE = 1 << 1
    READ_ERROR = 1 << 2
    WRITE_ERROR = 1 << 3
    OUT_OF_RANGE = 1 << 4
    PAST_LIMIT = 1 << 5
    ABORTED = 1 << 6


class Descriptor:
    """One word of unsigned fields, given by their bits from the lowest up. Addresses count words."""

    def __init__(self, name: str, **bits: int) -> None:
        self.name, self.bits = name, bits

    def pack(self, **values: int) -> NDArray[np.uint8]:
        word = 0
        for field, bits in reversed(self.bits.items()):
            value = int(values[field])
            if not 0 <= value < 1 << bits:
                raise JobLimitError(f"{self.name}.{field} is {value}, and the core takes 0 to {(1 << bits) - 1}")
            word = word << bits | value
        return np.frombuffer(word.to_bytes(WORD_BYTES, "little"), np.uint8)


LENET_JOB = Descriptor("lenet_job", crops=24, scores=24, count=16, load=1)
LENET_LAYER = Descriptor(
    "lenet_layer",
    **dict.fromkeys(("source", "source_row_step", "source_y_step", "target", "target_group_step", "target_y_step"), 8),
    **dict.fromkeys(("last_y", "last_x", "last_group", "last_row", "last_col"), 3),
    last_pass=2,
    first_taps=9,
    first_bias=5,
    shift=4,
)
MATCH_JOB = Descriptor("match_job", results=24, blocks=16, radius=6)
MATCH_PLANES = Descriptor(
    "match_planes",
    current_at=24,
    current_last_x=14,
    current_last_y=14,
    reference_at=24,
    reference_last_x=14,
    reference_last_y=14,
)
WARP_JOB = Descriptor("warp_job", last_plane=8)
WARP_PLANE = Descriptor(
    "warp_plane", source=24, last_x=14, last_y=14, mesh=24, mesh_words=16, last_cell=11, big=1, target=24
)
DESCRIPTORS = (LENET_JOB, LENET_LAYER, MATCH_JOB, MATCH_PLANES, WARP_JOB, WARP_PLANE)


def core_address(core: str) -> int:
    return CORES_ADDRESS + CORE_SPAN * CORES.index(core)
