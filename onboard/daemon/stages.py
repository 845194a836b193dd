"""Threads that are restarted when they fail or hang, and the bounded queues between them."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from onboard.errors import OverflyError

POLL_S = 0.1  # No stage waits longer than this without looking whether it should stop.
_RESTART_WAITS_S = (0.1, 0.5, 1.0, 2.0)
_NOTICE_S = 10.0
_MAX_ABANDONED = 3

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


def explain(error: BaseException) -> str:
    """One line about an error."""
    return " ".join((str(error) if isinstance(error, OverflyError) else f"{type(error).__name__}: {error}").split())


class Notice:
    """A passing fault, which stays in the status long enough to be seen."""

    def __init__(self) -> None:
        self._latest = (-math.inf, "")

    def post(self, text: str) -> None:
        self._latest = time.monotonic(), text

    @property
    def text(self) -> str | None:
        posted, text = self._latest
        return text if time.monotonic() - posted < _NOTICE_S else None


class Mailbox(Generic[_T]):
    """A queue that never holds up the producer: when it is full the oldest item goes, and is counted in `dropped`."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.dropped = 0
        self._items: deque[_T] = deque()
        self._changed = threading.Condition()
        self._closed = False

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: _T) -> None:
        with self._changed:
            self._items.append(item)
            while len(self._items) > self.size:
                self._items.popleft()
                self.dropped += 1
            self._changed.notify()

    def get(self, timeout: float = POLL_S) -> _T | None:
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._closed, timeout)
            return self._items.popleft() if self._items else None

    def close(self) -> None:
        """Says that no more will come. What is queued can still be taken."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    @property
    def spent(self) -> bool:
        return self._closed and not self._items


class Shift:
    """One thread's turn at a stage's work."""

    def __init__(self) -> None:
        self.ended = threading.Event()
        self.beat_at = time.monotonic()

    def goes_on(self, wait: float = 0.0) -> bool:
        """Shows that the work is alive, waits this long, and says whether to go on."""
        until = time.monotonic() + wait
        while True:
            self.beat_at = time.monotonic()
            if self.beat_at >= until or self.ended.wait(min(until - self.beat_at, 1.0)):
                return not self.ended.is_set()


class Stage:
    """Runs `work` until it returns, and again whenever it raises.

    A thread cannot be killed, so work that is silent for `patience` seconds is abandoned and begun on a new one.
    """

    def __init__(self, name: str, work: Callable[[Shift], None], patience: float = math.inf) -> None:
        self.name = name
        self.restarts = 0
        self.notice = Notice()
        self._work = work
        self._patience = patience
        self._abandoned: list[threading.Thread] = []
        self._prepare()

    def _prepare(self) -> None:
        self._shift = Shift()
        self._thread = threading.Thread(target=self._run, args=(self._shift,), name=self.name, daemon=True)

    def start(self) -> None:
        self._shift.beat_at = time.monotonic()
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    @property
    def silence(self) -> float:
        """The seconds since the work last showed that it was alive."""
        return time.monotonic() - self._shift.beat_at if self.running else 0.0

    def check(self) -> bool:
        """Replaces hung work. False if that has been tried too often, and only a new process can help."""
        if self.silence <= self._patience or self._shift.ended.is_set():
            return True
        self._abandoned = [thread for thread in self._abandoned if thread.is_alive()]
        if len(self._abandoned) >= _MAX_ABANDONED:
            return False
        self._abandoned.append(self._thread)
        self._shift.ended.set()
        self._restarted(f"no progress for {self._patience:g} s")
        self._prepare()
        self.start()
        return True

    def stop(self) -> None:
        self._shift.ended.set()

    def join(self, timeout: float) -> None:
        if self.running:
            self._thread.join(timeout)

    def _restarted(self, reason: str) -> None:
        self.restarts += 1
        self.notice.post(f"{self.name} restarted: {reason}")

    def _run(self, shift: Shift) -> None:
        failures = 0
        while True:
            began = time.monotonic()
            try:
                return self._work(shift)
            except Exception as error:
                _log.debug("%s failed", self.name, exc_info=True)
                self._restarted(explain(error))
            failures = failures + 1 if time.monotonic() - began < _RESTART_WAITS_S[-1] else 0
            if not shift.goes_on(_RESTART_WAITS_S[min(failures, len(_RESTART_WAITS_S) - 1)]):
                return None
