"""Where each frame's planes lie in a group's merged picture."""

from __future__ import annotations

import numpy as np

from onboard.frame import Counts, Video
from onboard.modes.fixed.planes import Kind

MIDDLE = 1 << 15
MAX_SAMPLES = 48 << 20  # Of a merged picture of several frames. OpenJPEG needs about 10 bytes for each.


class Mosaic:
    """The luma planes from the top down, then a row of U beside V for each frame."""

    def __init__(self, video: Video, kind: Kind, count: int) -> None:
        self._count = count
        self._sizes = kind.sizes(video)
        rows = sum(height for _, height in self._sizes[:2])
        self.shape = count * rows, max(video.width, sum(width for width, _ in self._sizes[1:]))

    def blank(self) -> Counts:
        return np.full(self.shape, MIDDLE, np.uint16)

    def planes(self, picture: Counts, place: int) -> list[Counts]:
        """Views of one frame's planes."""
        (width, height), *chroma = self._sizes
        views = [picture[place * height : (place + 1) * height, :width]]
        for side, (columns, rows) in enumerate(chroma):
            top = self._count * height + place * rows
            views.append(picture[top : top + rows, side * columns : (side + 1) * columns])
        return views


def most_frames(video: Video, kind: Kind) -> int:
    """How many frames one merged picture may hold."""
    rows, columns = Mosaic(video, kind, 1).shape
    return max(MAX_SAMPLES // (rows * columns), 1)
