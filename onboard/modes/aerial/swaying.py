"""Fits the moves of whole rows. A rolling shutter takes each at another moment, so vibration shifts each apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from onboard.modes.aerial.recipe import MAX_SWAY, SWAY_STEPS, Steps
from onboard.modes.aerial.residual import Residual

_SMOOTHING, _SHRINKING = 0.3, 0.02  # Bits for a squared step of curvature, and of size.
_REACH = 2 * SWAY_STEPS  # Beyond this, slopes no longer tell what a move will do.


class SwayFit(NamedTuple):
    """`saved` is in bits. `share` is its part of what moving every block by itself would save."""

    change: Steps
    saved: float
    share: float


def fit_sway(residual: Residual, start: Steps) -> SwayFit:
    """The change to the sway that left this residual."""
    blocks, nodes = len(residual.xx), len(start)
    tents = (np.eye(blocks, nodes) + np.eye(blocks, nodes, 1)) / 2 / SWAY_STEPS
    curvature = np.diff(np.eye(nodes), 2, axis=0)
    stiffness = _SMOOTHING * curvature.T @ curvature + _SHRINKING * np.eye(nodes)
    changes, saved, possible = [], 0.0, 1.0
    for now, firm, pull in zip(start.T, (residual.xx, residual.yy), (residual.pull_x, residual.pull_y), strict=True):
        normal, force = tents.T * firm.sum(axis=1) @ tents, tents.T @ pull.sum(axis=1)
        change = np.rint(np.linalg.solve(normal + stiffness, force - stiffness @ now)).clip(-_REACH, _REACH)
        changes.append(change.clip(-MAX_SWAY - now, MAX_SWAY - now))
        saved += float(change @ (2 * force - normal @ change))
        possible += float((pull**2 / (firm + 1)).sum())
    return SwayFit(np.array(changes, np.int32).T, saved, saved / possible)


def apply_sway(residual: Residual, change: Steps) -> None:
    rows = (change[1:] + change[:-1])[: len(residual.xx)] / 2 / SWAY_STEPS
    residual.move(rows[:, :1], rows[:, 1:])
