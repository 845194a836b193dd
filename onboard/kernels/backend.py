"""What a kernel back end looks like, and the two ways in which it can turn a job down."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from onboard.errors import DeviceError

Kernel = Callable[[Any], Any]


class BackendFaultError(DeviceError):
    """The kernel hung or gave a wrong answer. It gets no more jobs."""


class JobLimitError(DeviceError):
    """This job is past the kernel's limits. It still gets the next."""


class Backend(Protocol):
    """Some of the kernels, each giving exactly what its numpy reference gives."""

    @property
    def name(self) -> str: ...

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        """Those of `warp`, `match`, `align` and `lenet` that it has."""

    def close(self) -> None: ...
