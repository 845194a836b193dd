"""A thread that repeats one step, and whose failure reaches the thread that started it."""

from __future__ import annotations

import threading
from collections.abc import Callable


class Worker:
    """Runs while it is entered. A step must return within a moment; `pause` is how it sleeps."""

    def __init__(self, name: str, step: Callable[[], None]) -> None:
        self._step = step
        self._stopping = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def __enter__(self) -> Worker:
        self._thread.start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        if failure is None:
            self.check()

    def pause(self, seconds: float) -> None:
        self._stopping.wait(seconds)

    def check(self) -> None:
        """Raises what stopped the thread, if anything has."""
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                self._step()
        except Exception as error:
            self._error = error
