"""The settings that the ground has changed, kept across restarts."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from onboard.daemon.stages import explain
from onboard.errors import DeviceError
from onboard.outputs import replacing
from onboard.textfile import read_text

VERSION = 1
_MAX_BYTES = 10_000
_log = logging.getLogger(__name__)


class SavedSettings:
    """Each value is kept with the configured one that it replaced, and lapses when the config is changed.

    With no folder, nothing is kept. `fault` says why the file could not be used.
    """

    def __init__(self, folder: Path | None, configured: Mapping[str, float | None]) -> None:
        self.fault: str | None = None
        self._path = folder and folder / "settings.json"
        self._configured = configured
        self._entries: dict[str, Any] = {}

    def restore(self, apply: Callable[[str, Any], None]) -> None:
        if self._path is None or not self._path.exists():
            return
        try:
            document = json.loads(read_text(self._path, "settings file", _MAX_BYTES))
            if document["version"] != VERSION:
                raise ValueError("it is from a newer Overfly")
            for name, entry in document["settings"].items():
                if name in self._configured and entry["instead_of"] == self._configured[name]:
                    apply(name, entry["value"])
                    self._entries[name] = entry
                    _log.warning("%s is %s, as the ground set it; remove %s to undo", name, entry["value"], self._path)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            self.fault = f"{self._path} cannot be used ({explain(error)}); going on with the config's values"

    def save(self, name: str, value: Any) -> None:
        """Returns once the value is on the disk. A bad file is kept under another name."""
        if self._path is None:
            return
        self._entries[name] = {"value": value, "instead_of": self._configured[name]}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self.fault is not None and self._path.exists():
                names = (self._path.with_suffix(f".bad-{number}") for number in count(1))
                self._path.rename(next(name for name in names if not name.exists()))
            with replacing(self._path) as scratch:
                scratch.write_text(json.dumps({"version": VERSION, "settings": self._entries}, indent=1))
            _sync_folder(self._path.parent)
        except OSError as error:
            raise DeviceError(f"{name} is changed only until a restart: {self._path}: {error.strerror}") from error
        self.fault = None


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
