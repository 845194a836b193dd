"""When the large frames come, and the path that the bucket's level should take between them.

The seconds before and after a large key must make room for it, and a limit on every window lets no other second make
that loss good. So a key can only be large if every window has one large frame. These are the anchors: the keys, and
between them, a window or more apart, finer P frames that the frames after them profit from.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray


class Rhythm:
    """Counts frames. `burst` is what an anchor costs beyond a plain frame, in seconds of link.

    `left` is how many frames are to come, this one included, where that is known.
    """

    def __init__(self, keyint: int, left: int | None) -> None:
        self.burst = 0.0
        self.left = left
        self._keyint = keyint
        self.spacing = float(keyint)
        self._since_key = 0

    def restart(self, window_frames: int) -> None:
        """Says that this frame is a key."""
        self._since_key = 0
        self.spacing = self._keyint / max(self._keyint // window_frames, 1)

    def advance(self) -> None:
        self._since_key += 1
        self.left = None if self.left is None or self.left <= 1 else self.left - 1

    @property
    def is_anchor(self) -> bool:
        return self._since_key % self.spacing < 1 - 1e-6

    @property
    def to_key(self) -> int:
        return self._keyint - self._since_key

    def anchors_ahead(self, frames: int) -> NDArray[np.int64]:
        """For each n below `frames`, how many of the n frames after this one are anchors."""
        passed = np.floor((self._since_key + np.arange(frames) + 1e-6) / self.spacing).astype(np.int64)
        return np.asarray(passed - passed[0])

    def overhang(self, window_frames: int) -> float:
        """How many more anchors the fullest window holds than the average one."""
        return math.ceil(window_frames / self.spacing - 1e-6) - window_frames / self.spacing

    def level(self, ahead: int = 0) -> float:
        """Where the level should be once this frame, and so many more, have been sent and their time has passed.

        It is a sawtooth that ends at zero on the last frame, or else swings evenly about zero.
        """
        end = (1 + 1 / self.spacing) / 2 if self.left is None else self._phase(self.left - 1)
        return self.burst * (end - self._phase(ahead))

    def _phase(self, ahead: int) -> float:
        return ((self._since_key + ahead + 1e-6) % self.spacing + 1) / self.spacing
