"""From a picture of a screen to its marks and its text."""

from __future__ import annotations

import ctypes
from typing import NamedTuple

from onboard.errors import DeviceError
from onboard.frame import Picture
from onboard.kernels import Kernels
from onboard.kernels.native import library
from onboard.screen.classifier import Classifier
from onboard.screen.marks import Found, MarkFinder
from onboard.screen.reading import Reading, ScreenReader


def native_library(kernels: Kernels) -> ctypes.CDLL | None:
    """The C library, unless it is not built or numpy was asked for."""
    try:
        return None if kernels.backends()["match"].startswith("numpy") else library()
    except DeviceError:
        return None


class Seen(NamedTuple):
    found: Found
    reading: Reading


class Analyser:
    """Takes the frames of one screen in order."""

    def __init__(self, kernels: Kernels) -> None:
        self._finder = MarkFinder(native_library(kernels))
        self._reader = ScreenReader(Classifier(kernels))

    def look(self, picture: Picture) -> Seen:
        found = self._finder.find(picture)
        return Seen(found, self._reader.read(found))
