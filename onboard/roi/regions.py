"""The regions of interest in each frame, from all their sources."""

from __future__ import annotations

from collections.abc import Sequence

from onboard.frame import Box, Frame, Video
from onboard.pose import Floats
from onboard.roi.spelling import Rectangle, parse_roi


class Regions:
    def __init__(self, video: Video, spellings: Sequence[str], kernels: str) -> None:
        self._video = video
        self._boxes: tuple[Box, ...] = ()
        self.automatic = False
        self.replace(spellings)

    def replace(self, spellings: Sequence[str]) -> None:
        parsed = [parse_roi(text, self._video) for text in spellings]
        self._boxes = tuple(roi.box for roi in parsed if isinstance(roi, Rectangle))

    def find(self, frame: Frame, index: int, motion: Floats | None, novelty: object) -> tuple[Box, ...]:
        return self._boxes
