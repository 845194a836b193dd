"""How many bytes each frame adds to its group's budget, and how few frames can pay for a group's headers."""

from __future__ import annotations

import math
from fractions import Fraction

from onboard.coding import Coding
from onboard.errors import InputError
from onboard.frame import Video
from onboard.modes.steering import raw_bytes

# Upper estimates of what the record's, the group's and JPEG 2000's headers take, and a frame's time, pose and motion.
_GROUP_BYTES = 280
_FRAME_BYTES = 32
_LONGEST_GAP = Fraction(4)  # Frame periods. A channel that lay idle for longer does not get its bytes back.


class Budget:
    """`shortest` is the fewest frames that a group may have. Rates at which no group fits `longest` are refused."""

    def __init__(self, video: Video, coding: Coding, longest: int) -> None:
        self._period_us = 1_000_000 / video.fps
        self._longest = longest
        self._timed = False
        if coding.bitrate is not None:
            self.set_bitrate(coding.bitrate)
        elif coding.ratio is not None:
            self._set(raw_bytes(video) / Fraction(coding.ratio))
        else:
            raise InputError("fixed mode codes to a size, not to a QP; give --ratio or --bitrate")

    def set_bitrate(self, bitrate: int) -> None:
        self._set(bitrate * self._period_us / 8_000_000)
        self._timed = True

    def _set(self, frame_bytes: Fraction) -> None:
        # The last group may have to take in a remainder that is too short to stand alone.
        needed = _FRAME_BYTES + math.ceil(_GROUP_BYTES / ((self._longest + 1) // 2))
        if frame_bytes < needed:
            raise InputError(
                f"this leaves {math.floor(frame_bytes)} bytes a frame, and fixed mode's headers need {needed}; "
                "lower --ratio, raise --bitrate or --keyint, or use --mode aerial"
            )
        self._frame_bytes = frame_bytes
        self.shortest = math.ceil(_GROUP_BYTES / (frame_bytes - _FRAME_BYTES))

    def earned(self, duration_us: int | None) -> Fraction:
        """The bytes of a frame that was shown this long, or of the last frame. A ratio takes no notice of time."""
        if duration_us is None or not self._timed:
            return self._frame_bytes
        return self._frame_bytes * min(max(duration_us, 0) / self._period_us, _LONGEST_GAP)
