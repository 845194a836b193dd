"""Fits a homography to the shifts that blocks report, some of which are wrong."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from onboard.pose import Floats

MIN_BLOCKS = 6
_ROUNDS = 3
_CONSENSUS_TRIALS = 200
# Holds the terms that the blocks leave open, such as perspective when only a strip has texture, near the last value.
_DAMPING = np.array([1e-5, 1e-5, 1e-7, 1e-5, 1e-5, 1e-7, 1e-4, 1e-4])
_HELD = 1e9
_MODEL_DAMPING = {
    "homography": np.diag(_DAMPING),
    "affine": np.diag(_DAMPING + _HELD * np.array([0, 0, 0, 0, 0, 0, 1, 1])),
    "translation": np.diag(_DAMPING + _HELD * np.array([1, 1, 0, 1, 1, 0, 1, 1])),
}


class Shifts(NamedTuple):
    """What lies at `points` was found `shifts` away.

    `firmness` is the xx, xy and yy of each shift's inverse covariance: a block on an edge is firm only across it.
    """

    points: Floats
    shifts: Floats
    firmness: tuple[Floats, Floats, Floats]


class Fit(NamedTuple):
    """`weights` run from 1 for a block that agrees with the matrix to 0 for one that does not."""

    matrix: Floats
    weights: Floats


def _equations(points: Floats, shifts: Floats, firmness: tuple[Floats, Floats, Floats]) -> Floats:
    """Two for each block, of equal variance: the factors of the homography's terms less the identity, and the shift."""
    rows = np.zeros((9, 2, len(points)))
    rows[:2, 0] = rows[3:5, 1] = points.T
    rows[2, 0] = rows[5, 1] = 1
    rows[6:8] = -points.T[:, None] * (points + shifts).T
    rows[8] = shifts.T
    xx, xy, yy = firmness
    rows[:, 0] = (rows[:, 0] * xx + rows[:, 1] * xy) / np.sqrt(xx)
    rows[:, 1] *= np.sqrt(yy - xy * xy / xx)
    return rows


def fit(found: Shifts, tolerance: float, start: Floats | None = None, model: str = "homography") -> Fit:
    """Least squares, reweighted so that a block counts for little once it is off by more than `tolerance` pixels.

    The first weights are by how far each block is from `start`, or from no motion at all.
    """
    (x, y), spread = found.points.mean(axis=0).tolist(), max(float(np.ptp(found.points)) / 2, 1.0)
    from_unit = np.array([[spread, 0, x], [0, spread, y], [0, 0, 1]])
    to_unit = np.array([[1, 0, -x], [0, 1, -y], [0, 0, spread]]) / spread
    rows = _equations((found.points - (x, y)) / spread, found.shifts / spread, found.firmness)
    flat, strength = rows.reshape(9, -1), found.firmness[0] + found.firmness[2]
    strictness = 2 * (spread / tolerance) ** 2 / strength
    terms = np.zeros(8) if start is None else (to_unit @ start @ from_unit - np.eye(3)).ravel()[:8]
    for _ in range(_ROUNDS):
        misses = np.square(terms @ flat[:8] - flat[8]).reshape(2, -1)
        weights = 1 / np.square(1 + (misses[0] + misses[1]) * strictness)
        normal = (rows * weights).reshape(9, -1) @ flat.T
        terms = np.linalg.solve(normal[:8, :8] + _MODEL_DAMPING[model] * (weights @ strength), normal[:8, 8])
    return Fit(from_unit @ (np.eye(3) + np.append(terms, 0).reshape(3, 3)) @ to_unit, weights)


def fit_consensus(points: Floats, shifts: Floats, tolerance: float) -> Fit | None:
    """The motion that most blocks agree on, however many others there are: RANSAC, then `fit`."""
    if len(points) < MIN_BLOCKS:
        return None
    affine, agreeing = cv2.estimateAffine2D(
        points, points + shifts, ransacReprojThreshold=tolerance, maxIters=_CONSENSUS_TRIALS, refineIters=0
    )
    if affine is None or np.count_nonzero(agreeing) < MIN_BLOCKS:
        return None
    ones = np.ones(len(points))
    return fit(Shifts(points, shifts, (ones, 0 * ones, ones)), 1.5 * tolerance, np.vstack([affine, (0, 0, 1)]))
