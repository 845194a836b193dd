"""A file for each flight, with a line of JSON for each second's status. It has its own thread, as a disk may stall."""

from __future__ import annotations

import json
import os
import re
import time
from pathlib import Path
from typing import Any, TextIO

from onboard.daemon.stages import Mailbox, Shift

VERSION = 1
_NAME = re.compile(r"flight-(\d{6,})\.jsonl")
_MAX_BYTES = 4_000_000  # About an hour.
_KEPT_FILES = 50  # So the logs stay well inside the archive's reserve.
_SYNC_S = 5.0
_HEADER = json.dumps({"format": "overfly-log", "version": VERSION}) + "\n"


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEADER.encode().startswith(file.read(len(_HEADER)))


class FlightLog:
    """A new file starts at each start and each arming. Files are numbered, since the clock may not be set."""

    def __init__(self, folder: Path) -> None:
        self.inbox: Mailbox[dict[str, Any]] = Mailbox(60)
        self.fault: str | None = None
        self._folder = folder
        self._file: TextIO | None = None
        self._armed = False
        self._synced_at = 0.0

    def work(self, shift: Shift) -> None:
        try:
            while shift.goes_on() and not self.inbox.spent:
                if (status := self.inbox.get()) is not None:
                    self._try_to_write(status)
        finally:
            self._close()

    def _try_to_write(self, status: dict[str, Any]) -> None:
        try:
            self._write(status)
            self.fault = None
        except OSError as error:  # The file is kept, or a full disk would fill with empty logs.
            self.fault = f"cannot write the flight log in {self._folder}: {error.strerror}"

    def _write(self, status: dict[str, Any]) -> None:
        armed = bool(status["mavlink"] and status["mavlink"]["armed"])
        if self._file is not None:
            facts = os.fstat(self._file.fileno())
            if (armed and not self._armed) or facts.st_size > _MAX_BYTES or not facts.st_nlink:
                self._close()
        self._armed = armed
        self._file = self._file or self._open()
        self._file.write(json.dumps(status, separators=(",", ":")) + "\n")
        self._file.flush()
        if time.monotonic() - self._synced_at >= _SYNC_S:
            self._synced_at = time.monotonic()
            os.fsync(self._file.fileno())

    def _open(self) -> TextIO:
        self._folder.mkdir(parents=True, exist_ok=True)
        logs = {int(found[1]): path for path in self._folder.iterdir() if (found := _NAME.fullmatch(path.name))}
        for number in sorted(logs)[: 1 - _KEPT_FILES]:
            if logs[number].is_file() and _is_ours(logs[number]):
                logs[number].unlink()
        file = (self._folder / f"flight-{max(logs, default=0) + 1:06}.jsonl").open("x")
        file.write(_HEADER)
        return file

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()
