"""Runs one stage of a file job on its own thread, beside the next."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")
_DEPTH = 2


@contextmanager
def read_ahead(items: Iterable[_Item]) -> Iterator[Iterator[_Item]]:
    """The same items, none of them None, made a little before they are asked for. The thread ends with the block."""
    source = iter(items)

    def given() -> Iterator[_Item]:
        coming = deque(worker.submit(next, source, None) for _ in range(_DEPTH))
        while (item := coming.popleft().result()) is not None:
            coming.append(worker.submit(next, source, None))
            yield item

    with ThreadPoolExecutor(1) as worker:
        yield given()
