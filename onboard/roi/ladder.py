"""The picture's size on a link that is too thin for it: a last resort, after the QP and the frame rate."""

from __future__ import annotations

from collections import deque

from onboard.coding import MAX_QP

_SCALES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8, 3 / 32, 1 / 16, 1 / 32)
_MIN_SIDE = 48
_KEY_POWER = 1.5  # A coarse key's bits go with the scale to about this power.
_LEAST_SENT = 1 / 3  # Of the frames.
_WINDOWS = 2  # How long a verdict takes.
# A step up costs 4 to 5 QPs. These leave as much again, so that the size does not flap.
_EASY_QP = MAX_QP - 10
_EASY_KEY = 0.42


def _rounded(side: float) -> int:
    """To the VCU's step."""
    return 8 * round(side / 8)


class Ladder:
    def __init__(self, width: int, height: int, *, resizable: bool) -> None:
        scales = [scale for scale in _SCALES[1:] if resizable and min(width, height) * scale >= _MIN_SIDE]
        self._sizes = [(width, height), *((_rounded(width * s), _rounded(height * s)) for s in scales)]
        self._step = 0
        self._qps: deque[float | None] = deque()

    @property
    def size(self) -> tuple[int, int]:
        return self._sizes[self._step]

    @property
    def sent_share(self) -> float:
        """The share of recent frames that were not skipped."""
        return 1 - self._qps.count(None) / max(len(self._qps), 1)

    def fit_key(self, key_share: float) -> None:
        """Steps down until a key, which takes this share of what it may at the coarsest QP, would fit."""
        allowed = _SCALES[self._step] * (1 / key_share) ** (1 / _KEY_POWER)
        self._move(next((step for step, scale in enumerate(_SCALES) if scale <= allowed), len(_SCALES)), down=True)

    def note(self, qp: float | None, key_share: float, window_frames: int) -> None:
        """Takes each frame's QP, or None if it was skipped, and steps if the last seconds call for it."""
        self._qps.append(qp)
        while len(self._qps) > _WINDOWS * window_frames:
            self._qps.popleft()
        if len(self._qps) < _WINDOWS * window_frames:
            return
        if self.sent_share < _LEAST_SENT:
            self._move(self._step + 1, down=True)
        elif self._step and self.sent_share == 1 and key_share < _EASY_KEY:
            spare = _EASY_QP - sum(qp or 0 for qp in self._qps) / len(self._qps)
            if spare > 0:
                self._move(max(self._step - 1 - int(spare / 8), 0), down=False)

    def _move(self, step: int, *, down: bool) -> None:
        step = min(step, len(self._sizes) - 1)
        if step > self._step if down else step < self._step:
            self._step = step
            self._qps.clear()
