"""Whether an encoder keeps up with its frames, and the preset at which it would."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from statistics import median

from onboard.coding import CHOICES, Coding

_PRESETS = CHOICES["preset"]
_STEPS = ("medium", "veryfast", "ultrafast")  # Few and far apart, as each change costs a key frame.
_TIMED_FRAMES = 15
_FULL, _IDLE = 0.9, 0.45  # Shares of the time between frames. A step changes the cost by less than their ratio.
_HOPELESS, _HOPELESS_FRAMES = 1.3, 6  # So many frames in a row at such a load need no longer look.
_FIRST_CLIMB_S = 30.0


class Effort:
    """If it `adapts`, the preset falls while the encoder is too slow and rises when there is time to spare."""

    def __init__(self, coding: Coding, *, adapts: bool) -> None:
        faster = [step for step in _STEPS if _PRESETS.index(step) < _PRESETS.index(coding.preset)]
        self._presets = [coding.preset, *(faster if adapts and coding.mode != "fixed" else ())]
        self._step = 0
        self._loads: deque[float] = deque(maxlen=_TIMED_FRAMES)
        self._climb_wait_s = _FIRST_CLIMB_S
        self._climb_at = math.inf

    @property
    def keeps_up(self) -> bool:
        return len(self._loads) < _TIMED_FRAMES or median(self._loads) < 1

    def coding(self, coding: Coding) -> Coding:
        return replace(coding, preset=self._presets[self._step])

    def backends(self) -> dict[str, str]:
        return {"preset": f"{self._presets[self._step]} (to keep up)"} if self._step else {}

    def took(self, load: float, now: float) -> None:
        """`load` is the time that a frame took, over the time between frames."""
        self._loads.append(load)
        hopeless = len(self._loads) >= _HOPELESS_FRAMES and min(self._loads) > _HOPELESS
        if len(self._loads) < _TIMED_FRAMES and not hopeless:
            return
        usual = median(self._loads)
        if usual > _FULL and self._step + 1 < len(self._presets):
            self._move(1, now)
        elif usual < _IDLE and self._step and now >= self._climb_at:
            self._climb_wait_s *= 2  # So that a climb that fails is tried ever more rarely.
            self._move(-1, now)

    def _move(self, steps: int, now: float) -> None:
        self._step += steps
        self._climb_at = now + self._climb_wait_s
        self._loads.clear()
