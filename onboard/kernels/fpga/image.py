"""A job as it lies in a core's buffer: the inputs from word 0 up, and then the outputs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from onboard.kernels.fpga.layout import WORD_BYTES


class Region(NamedTuple):
    """A table whose rows start `stride` words apart."""

    address: int
    stride: int
    rows: int
    columns: int
    dtype: np.dtype[Any]

    def within(self, memory: NDArray[np.uint8]) -> NDArray[Any]:
        strides = (self.stride * WORD_BYTES, self.dtype.itemsize)
        return np.ndarray((self.rows, self.columns), self.dtype, memory.data, self.address * WORD_BYTES, strides)


class JobImage:
    """Only a plan: nothing is copied until `write`, so a job that is refused leaves no dirty cache line behind."""

    def __init__(self) -> None:
        self.cycles = 0  # about what the core will take
        self.input_bytes = 0
        self.total_bytes = 0
        self._inputs: list[tuple[Region, NDArray[Any]]] = []
        self._outputs: list[Region] = []

    def _region(self, rows: int, columns: int, dtype: DTypeLike) -> Region:
        kind = np.dtype(dtype)
        stride = -(-columns * kind.itemsize // WORD_BYTES)
        region = Region(self.total_bytes // WORD_BYTES, stride, rows, columns, kind)
        self.total_bytes += rows * stride * WORD_BYTES
        return region

    def add_input(self, table: NDArray[Any], dtype: DTypeLike) -> int:
        """Gives the table's address. All inputs come before the first output."""
        rows, columns = table.shape
        region = self._region(rows, columns, dtype)
        self._inputs.append((region, table))
        self.input_bytes = self.total_bytes
        return region.address

    def add_descriptors(self, count: int) -> NDArray[np.uint8]:
        """Words to fill in once the addresses are known."""
        words = np.zeros((count, WORD_BYTES), np.uint8)
        self.add_input(words, np.uint8)
        return words

    def add_output(self, rows: int, columns: int, dtype: DTypeLike, multiple: int = 1) -> int:
        """Gives the address of a table that the core pads to a multiple of this many rows and columns."""
        region = self._region(rows + -rows % multiple, columns + -columns % multiple, dtype)
        self._outputs.append(region._replace(rows=rows, columns=columns))
        return region.address

    def write(self, memory: NDArray[np.uint8]) -> None:
        for region, table in self._inputs:
            region.within(memory)[:] = table

    def read(self, memory: NDArray[np.uint8]) -> list[NDArray[Any]]:
        return [region.within(memory).copy() for region in self._outputs]
