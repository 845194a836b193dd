"""Steady names for devices. Linux may give a camera or a radio another number when it is plugged in again."""

from __future__ import annotations

import contextlib
from pathlib import Path

_STEADY_FOLDERS = (Path("/dev/v4l/by-id"), Path("/dev/serial/by-id"))


def steady_name(spec: str) -> str:
    """The name by which udev knows the device that is at this path now, or else the path. Any `?options` are kept."""
    device, mark, options = spec.partition("?")
    for folder in _STEADY_FOLDERS if device.startswith("/") else ():
        with contextlib.suppress(OSError):
            for link in sorted(folder.iterdir()):
                if link.resolve() == Path(device):
                    return f"{link}{mark}{options}"
    return spec
