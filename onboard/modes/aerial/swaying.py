"""Fits the moves of whole rows. A rolling shutter takes each at another moment, so vibration shifts each apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.kernels.match import BLOCK, MAX_COORDINATE, MatchJob
from onboard.kernels.warp import mesh_shape
from onboard.modes.aerial.recipe import MAX_SWAY, SWAY_STEPS, Steps
from onboard.modes.aerial.residual import Residual
from onboard.motion.geometry import project
from onboard.pose import Floats

_SMOOTHING, _SHRINKING = 0.3, 0.02  # Bits for a squared step of curvature, and of size.
_BLOCKS_A_ROW, _RADIUS = 9, 12
_REACH = 2 * SWAY_STEPS  # The most that one fit moves a row.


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


def matched_sway(kernels: Kernels, current: Plane, last: Plane, motion: Floats) -> Steps:
    """A rough sway, from where a few blocks of each row are found."""
    height, width = current.shape
    across = np.linspace(0, width - BLOCK, _BLOCKS_A_ROW + 2)[1:-1]
    down = (np.arange(mesh_shape(width, height)[0]) * BLOCK - BLOCK // 2).clip(0, height - BLOCK)
    origins = np.rint(np.stack(np.meshgrid(across, down), axis=-1))
    expected = project(motion, origins + BLOCK / 2) - BLOCK / 2
    blocks = np.concatenate([origins, np.rint(expected)], axis=-1).clip(-MAX_COORDINATE, MAX_COORDINATE)
    found = kernels.match(MatchJob(current, last, blocks.reshape(-1, 4).astype(np.int32), _RADIUS))
    shifts = blocks[..., 2:] + found[:, :2].reshape(origins.shape) - expected
    return np.asarray(np.rint(np.median(shifts, axis=1) * SWAY_STEPS).clip(-MAX_SWAY, MAX_SWAY), np.int32)


def apply_sway(residual: Residual, change: Steps) -> None:
    rows = (change[1:] + change[:-1])[: len(residual.xx)] / 2 / SWAY_STEPS
    residual.move(rows[:, :1], rows[:, 1:])
