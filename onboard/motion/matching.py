"""Block matching round predicted positions, which brings a rough motion to within a pixel."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL
from onboard.kernels import Kernels
from onboard.kernels.match import MatchJob
from onboard.motion.fitting import MIN_BLOCKS, fit_consensus
from onboard.motion.geometry import inverse, project, rescaled
from onboard.motion.pyramid import Origins, Pyramid, centres
from onboard.pose import Floats

NEAR_RADIUS = 7
_NEAR_CONSENSUS = 0.5  # The share of blocks that must agree. With less, most of the picture may be out of reach.
_COARSE_BLOCKS = 80
_COARSE_CONSENSUS = 0.15  # Chance gives a few percent.


def match_near(
    kernels: Kernels, current: Pyramid, reference: Pyramid, guess: Floats, origins: Origins
) -> Floats | None:
    """Improves a guess that is within a few pixels and turns little, or gives None if the blocks do not agree."""
    points = centres(origins)
    expected = origins + np.rint(project(guess, points) - points).astype(np.int32)
    job = MatchJob(current.level(0), reference.level(0), np.hstack([origins, expected]), NEAR_RADIUS)
    shifts, counted = _shifts(kernels, job)
    targets = project(inverse(guess), centres(expected) + shifts)
    correction = _agreed(points, targets - points, counted, _NEAR_CONSENSUS)
    return None if correction is None else guess @ correction


def match_coarse(kernels: Kernels, current: Pyramid, reference: Pyramid, guess: Floats, radius: int) -> Floats | None:
    """Improves a guess that is within `radius` pixels of the coarse picture, at any turn, zoom and exposure."""
    origins = current.pick_blocks(guess, current.top, _COARSE_BLOCKS)
    if len(origins) < MIN_BLOCKS:
        return None
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, current.detail.shape[::-1]
    small = rescaled(guess, 0.5**current.top)
    warped = cv2.warpPerspective(reference.detail, small, size, flags=flags, borderValue=(NEUTRAL,))
    job = MatchJob(current.detail, np.asarray(warped, np.uint8), np.hstack([origins, origins]), radius)
    correction = _agreed(centres(origins), *_shifts(kernels, job), _COARSE_CONSENSUS)
    return None if correction is None else guess @ rescaled(correction, 2**current.top)


def _shifts(kernels: Kernels, job: MatchJob) -> tuple[Floats, NDArray[np.bool_]]:
    """Each block's shift, and whether it counts: a best match on the rim of the search is a slope, not a minimum."""
    shifts = kernels.match(job)[:, :2].astype(np.float64)
    return shifts, np.maximum(*np.abs(shifts.T)) < job.radius


def _agreed(points: Floats, shifts: Floats, counted: NDArray[np.bool_], share: float) -> Floats | None:
    agreed = fit_consensus(points[counted], shifts[counted], 1.0)
    return agreed.matrix if agreed is not None and agreed.weights.sum() >= share * len(points) else None
