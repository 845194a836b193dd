"""From a picture of a screen to its marks and its text."""

from __future__ import annotations

import ctypes
from typing import NamedTuple

from onboard.errors import DeviceError
from onboard.frame import Picture, Text
from onboard.kernels import Kernels
from onboard.kernels.native import library
from onboard.screen.classifier import Classifier
from onboard.screen.marks import Mark, MarkFinder
from onboard.screen.reading import ScreenReader


def native_library(kernels: Kernels) -> ctypes.CDLL | None:
    """The C library, unless it is not built or numpy was asked for."""
    try:
        return None if kernels.backends()["match"].startswith("numpy") else library()
    except DeviceError:
        return None


class Seen(NamedTuple):
    """`letters` has each mark that is part of the `texts`, with what it reads as."""

    marks: list[Mark]
    texts: list[Text]
    letters: dict[Mark, str]


class Analyser:
    """Takes the frames of one screen in order."""

    def __init__(self, kernels: Kernels) -> None:
        self.finder = MarkFinder(native_library(kernels))
        self._reader = ScreenReader(Classifier(kernels))

    def look(self, picture: Picture) -> Seen:
        marks = self.finder.find(picture)
        return Seen(marks, *self._reader.read(marks))
