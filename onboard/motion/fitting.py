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
_DAMPING = np.diag([1e-5, 1e-5, 1e-7, 1e-5, 1e-5, 1e-7, 1e-4, 1e-4])
_TERMS = {"translation": [2, 5], "affine": [0, 1, 2, 3, 4, 5], "homography": [0, 1, 2, 3, 4, 5, 6, 7]}


class Shifts(NamedTuple):
    """What lies at `points` was found `shifts` away. `firmness` has a 2x2 inverse covariance for each shift."""

    points: Floats
    shifts: Floats
    firmness: Floats


class Fit(NamedTuple):
    """`weights` run from 1 for a block that agrees with the matrix to 0 for one that does not."""

    matrix: Floats
    weights: Floats


def _design(points: Floats, targets: Floats) -> Floats:
    """How each of a homography's eight terms, less the identity, shifts each point in x and in y."""
    design = np.zeros((len(points), 2, 8))
    design[:, 0, :2] = design[:, 1, 3:5] = points
    design[:, 0, 2] = design[:, 1, 5] = 1
    design[:, :, 6:] = -targets[:, :, None] * points[:, None, :]
    return design


def fit(found: Shifts, tolerance: float, misses: Floats | None = None, model: str = "homography") -> Fit:
    """Least squares, reweighted so that a block counts for little once it is off by more than `tolerance` pixels.

    `misses` are how far each block is from a first guess; the guess is no motion at all if they are not given.
    """
    centre = found.points.mean(axis=0)
    spread = max(float(np.abs(found.points - centre).max()), 1.0)
    points, shifts, terms = (found.points - centre) / spread, found.shifts / spread, _TERMS[model]
    design = _design(points, points + shifts)[:, :, terms]
    strength = found.firmness[:, 0, 0] + found.firmness[:, 1, 1] + 1e-9
    pulls = (found.firmness @ design).reshape(-1, len(terms))
    design, damping = design.reshape(pulls.shape), _DAMPING[terms][:, terms] * strength.sum()
    misses = found.shifts if misses is None else misses
    values = np.zeros(9)
    for _ in range(_ROUNDS):
        # A miss along an edge does not count, since the block could not have seen it.
        squared = np.einsum("ni,nij,nj->n", misses, found.firmness, misses) * 2 / strength
        weights = 1 / (1 + squared / tolerance**2) ** 2
        weighted = pulls.T * np.repeat(weights, 2)
        values[terms] = np.linalg.solve(weighted @ design + damping * weights.mean(), weighted @ shifts.ravel())
        misses = (shifts - (design @ values[terms]).reshape(-1, 2)) * spread
    from_unit = np.array([[spread, 0, centre[0]], [0, spread, centre[1]], [0, 0, 1]])
    return Fit(from_unit @ (np.eye(3) + values.reshape(3, 3)) @ np.linalg.inv(from_unit), weights)


def fit_consensus(points: Floats, shifts: Floats, tolerance: float) -> Fit | None:
    """The motion that most blocks agree on, however many others there are: RANSAC, then `fit`."""
    if len(points) < MIN_BLOCKS:
        return None
    affine, agreeing = cv2.estimateAffine2D(
        points, points + shifts, ransacReprojThreshold=tolerance, maxIters=_CONSENSUS_TRIALS, refineIters=0
    )
    if affine is None or np.count_nonzero(agreeing) < MIN_BLOCKS:
        return None
    misses = points + shifts - points @ affine[:, :2].T - affine[:, 2]
    return fit(Shifts(points, shifts, np.broadcast_to(np.eye(2), (len(points), 2, 2))), 1.5 * tolerance, misses)
