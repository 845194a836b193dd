"""A source's regions of interest, which must outlast its encoder and any change of the picture's size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from onboard.errors import InputError
from onboard.frame import Box, Video
from onboard.roi.spelling import Rectangle, parse_roi

_MAX_REGIONS = 64


def _spelled(box: Box, tracked: bool, scale: float = 1.0) -> str:
    x, y, w, h = (round(value * scale) for value in box)
    return f"{'track:' * tracked}{x},{y},{max(w, 1)},{max(h, 1)}"


class Aim(NamedTuple):
    """Regions as `--roi` spells them, in the pixels of `video`, or of the source if that is None."""

    spellings: tuple[str, ...] = ()
    video: Video | None = None

    @classmethod
    def from_outside(cls, spellings: Sequence[str], video: Video) -> Aim:
        """Checks regions that came over the air, which may not name a file."""
        if len(spellings) > _MAX_REGIONS:
            raise InputError(f"there are over {_MAX_REGIONS} regions; give fewer")
        for text in spellings:
            parse_roi(text, video, files=False)
        return cls(tuple(spellings), video)

    @classmethod
    def tracking(cls, box: Box, video: Video) -> Aim:
        return cls.from_outside([_spelled(box, tracked=True)], video)

    @property
    def is_tracking(self) -> bool:
        return len(self.spellings) == 1 and self.spellings[0].strip().lower().startswith("track:")

    def in_pixels_of(self, coded: Video, source: Video) -> tuple[str, ...]:
        video = self.video or source
        if video.width == coded.width:
            return self.spellings
        parsed = ((text, parse_roi(text, video)) for text in self.spellings)
        scale = coded.width / video.width
        return tuple(
            _spelled(roi.box, roi.tracked, scale) if isinstance(roi, Rectangle) else text for text, roi in parsed
        )
