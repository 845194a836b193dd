"""The regions of interest in each frame, from all their sources."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from onboard.errors import InputError
from onboard.frame import Box, Frame, Video
from onboard.pose import Floats
from onboard.roi.automatic import AutomaticRegions
from onboard.roi.boxfile import read_boxes
from onboard.roi.ground import GroundRegion
from onboard.roi.spelling import MAX_REGIONS, GroundPoint, Rectangle, Roi, parse_roi
from onboard.roi.tracker import Tracker
from onboard.roi.view import Viewer

_MAX_PICKS = 8  # Each takes a few milliseconds a frame.

_Source = Box | dict[int, list[Box]] | GroundRegion | Tracker | AutomaticRegions


class Regions:
    """Only the spellings given here may name files; those given to `replace` may come from the network."""

    def __init__(self, video: Video, spellings: Sequence[str]) -> None:
        self._video = video
        self._viewer = Viewer(video)
        self._sources: dict[Roi, _Source] = {}
        self._found: tuple[int, tuple[Box, ...]] | None = None
        self._take(spellings, files=True)

    @property
    def fault(self) -> str | None:
        """Why a region that was asked for is missing."""
        if any(isinstance(source, GroundRegion) and source.blind for source in self._sources.values()):
            return "no pose to find the ground point by"
        if any(isinstance(source, Tracker) and source.lost for source in self._sources.values()):
            return "the pick is lost"
        return None

    def replace(self, spellings: Sequence[str]) -> None:
        """Leaves the regions as they were if a spelling is refused."""
        self._take(spellings, files=False)

    def _take(self, spellings: Sequence[str], *, files: bool) -> None:
        if len(spellings) > MAX_REGIONS:
            raise InputError(f"{len(spellings)} regions are too many; give at most {MAX_REGIONS}")
        wanted = dict.fromkeys(parse_roi(text, self._video, files=files) for text in spellings)
        if sum(isinstance(roi, Rectangle) and roi.tracked for roi in wanted) > _MAX_PICKS:
            raise InputError(f"that is too many picks to track; give at most {_MAX_PICKS}")
        self._sources = {roi: self._source(roi) for roi in wanted}
        self._found = None

    def _source(self, roi: Roi) -> _Source:
        if isinstance(roi, Path):
            return read_boxes(roi, self._video)
        if isinstance(roi, Rectangle):
            return Tracker(roi.box, self._video) if roi.tracked else roi.box
        if isinstance(roi, GroundPoint):
            return GroundRegion(roi, self._video)
        return self._sources.get(roi) or AutomaticRegions(self._video)

    def find(
        self, frame: Frame, index: int, motion: Floats | None = None, novelty: NDArray[np.floating] | None = None
    ) -> tuple[Box, ...]:
        """The boxes in a frame, in the order of their spellings. See `View` for `motion`."""
        if self._found is not None and self._found[0] == index:
            return self._found[1]
        view = None
        boxes: list[Box] = []
        for source in self._sources.values():
            if isinstance(source, Box):
                boxes.append(source)
            elif isinstance(source, dict):
                boxes += source.get(index, [])
            elif isinstance(source, GroundRegion):
                boxes += source.find(frame)
            elif not (isinstance(source, Tracker) and source.lost):
                view = view or self._viewer.look(frame, motion, novelty)
                boxes += source.find(view)
        if view is None:
            self._viewer.forget()
        self._found = index, tuple(boxes)
        return self._found[1]
