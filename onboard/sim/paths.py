"""The paths that the aircraft flies, and the smooth random errors laid over them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onboard.errors import InputError
from onboard.pose import Floats
from onboard.sim.parcels import seeded

_TURN_DEG_S = 15.0
_ROLL_DEG, _ROLL_PERIOD_S = 15.0, 6.0
_SURVEY_LEG_SWATHS = 2.5
_SURVEY_OVERLAP = 0.4
_MOST_INS_ERRORS = {"position_m": 100, "height_m": 100, "angle_deg": 30, "delay_s": 10}


class Place(NamedTuple):
    """Metres ahead of, right of and above the start, and degrees of turn and of bank."""

    ahead: float = 0.0
    right: float = 0.0
    up: float = 0.0
    yaw: float = 0.0
    roll: float = 0.0


class Plan(NamedTuple):
    """Metres a second, the height at the start, and the width of ground in view there."""

    speed: float
    height: float
    swath: float


def _advance(plan: Plan, seconds: float) -> Place:
    return Place(plan.speed * seconds)


def _ascent(plan: Plan, seconds: float) -> Place:
    """Straight up at half the speed, easing off towards three times the height."""
    room = 2 * plan.height
    return Place(up=room * math.tanh(plan.speed / 2 * seconds / room))


def _arc(radius: float, angle: float) -> tuple[float, float]:
    return radius * math.sin(angle), radius * (1 - math.cos(angle))


def _turn(plan: Plan, seconds: float) -> Place:
    rate = math.radians(_TURN_DEG_S)
    return Place(*_arc(plan.speed / rate, rate * seconds), yaw=_TURN_DEG_S * seconds)


def _roll(plan: Plan, seconds: float) -> Place:
    return Place(plan.speed * seconds, roll=_ROLL_DEG * math.sin(2 * math.pi * seconds / _ROLL_PERIOD_S))


def _survey(plan: Plan, seconds: float) -> Place:
    """Straight legs joined by half circles, each leg to the right of the last."""
    leg, radius = _SURVEY_LEG_SWATHS * plan.swath, plan.swath * (1 - _SURVEY_OVERLAP) / 2
    number, flown = divmod(plan.speed * seconds, leg + math.pi * radius)
    angle = max(flown - leg, 0) / radius
    beyond, across = _arc(radius, angle)
    ahead, right = min(flown, leg) + beyond, 2 * radius * number + across
    if number % 2:
        return Place(leg - ahead, right, yaw=180 - math.degrees(angle))
    return Place(ahead, right, yaw=math.degrees(angle))


PATHS: dict[str, Callable[[Plan, float], Place]] = {
    "advance": _advance,
    "ascent": _ascent,
    "turn": _turn,
    "roll": _roll,
    "survey": _survey,
    "hover": lambda _plan, _seconds: Place(),
}


class Wander:
    """Smooth random signals of unit variance between two frequencies, which can be read at any time in any order."""

    _WAVES = 8

    def __init__(self, seed: int, signals: int, low_hz: float, high_hz: float) -> None:
        rng = seeded(seed, 4)
        self._rates = 2 * math.pi * low_hz * (high_hz / low_hz) ** rng.random((signals, self._WAVES))
        self._phases = rng.uniform(0, 2 * math.pi, (signals, self._WAVES))

    def at(self, seconds: float) -> Floats:
        return np.asarray(np.sin(self._rates * seconds + self._phases).sum(axis=1) * math.sqrt(2 / self._WAVES))


@dataclass(frozen=True)
class InsErrors:
    """How wrong the navigation is: a slowly drifting bias of these sigmas, quick noise a tenth as large, and a lag."""

    position_m: float = 1.0
    height_m: float = 0.5
    angle_deg: float = 0.3
    delay_s: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= getattr(self, name) <= most for name, most in _MOST_INS_ERRORS.items()):
            raise InputError("an INS error is out of range; use 0 to 100 m, 0 to 30 degrees and 0 to 10 s")
