"""Block matching round predicted positions, which brings a rough motion to within a pixel."""

from __future__ import annotations

import cv2
import numpy as np

from onboard.frame import NEUTRAL, Plane
from onboard.kernels import Kernels
from onboard.kernels.match import BLOCK, MatchJob
from onboard.motion.fitting import MIN_BLOCKS, fit_consensus
from onboard.motion.geometry import plausible, rescaled
from onboard.motion.patches import Patches, centred, cut, cut_warped
from onboard.motion.pyramid import Origins, Pyramid
from onboard.pose import Floats

FINE_RADIUS = 4
BLOCK_CENTRE = (BLOCK - 1) / 2
_COARSE_BLOCKS = 80
_FINE_BLOCKS = 100
_MIN_CONSENSUS = 0.15  # The share of blocks that must agree; chance gives a few percent.


def match_coarse(kernels: Kernels, current: Pyramid, reference: Pyramid, guess: Floats, radius: int) -> Floats | None:
    """Improves a guess that is within `radius` pixels of the coarse picture, or gives None if blocks do not agree."""
    origins = current.pick_blocks(guess, current.top, _COARSE_BLOCKS, 0)
    if len(origins) < MIN_BLOCKS:
        return None
    # Warped first, the reference can be matched at any rotation and zoom.
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, current.detail.shape[::-1]
    small = rescaled(guess, 0.5**current.top)
    warped = cv2.warpPerspective(reference.detail, small, size, flags=flags, borderValue=(NEUTRAL,))
    job = MatchJob(current.detail, np.asarray(warped, np.uint8), np.tile(origins, 2).astype(np.int32), radius)
    return _corrected(kernels, job, origins, guess, current, current.top)


def match_fine(kernels: Kernels, current: Pyramid, reference: Pyramid, guess: Floats, level: int) -> Floats | None:
    """Improves a guess that is within FINE_RADIUS pixels of this level."""
    origins = current.pick_blocks(guess, level, _FINE_BLOCKS, FINE_RADIUS)
    if len(origins) < MIN_BLOCKS:
        return None
    side = BLOCK + 2 * FINE_RADIUS
    here = centred(cut(current.levels[level], origins, BLOCK))
    there = cut_warped(kernels, reference.levels[level], rescaled(guess, 0.5**level), origins - FINE_RADIUS, side)
    there -= there[:, FINE_RADIUS:-FINE_RADIUS, FINE_RADIUS:-FINE_RADIUS].mean(axis=(1, 2), keepdims=True)
    blocks = np.outer(np.arange(len(origins)), (0, BLOCK, 0, side)) + np.array([0, 0, FINE_RADIUS, FINE_RADIUS])
    job = MatchJob(_stacked(here, BLOCK), _stacked(there, side), blocks.astype(np.int32), FINE_RADIUS)
    return _corrected(kernels, job, origins, guess, current, level)


def _stacked(patches: Patches, side: int) -> Plane:
    return np.clip(patches + NEUTRAL, 0, 255).astype(np.uint8).reshape(-1, side)


def _corrected(
    kernels: Kernels, job: MatchJob, origins: Origins, guess: Floats, current: Pyramid, level: int
) -> Floats | None:
    shifts = kernels.match(job)[:, :2]
    within = np.abs(shifts).max(axis=1) < job.radius  # A best match on the rim is a slope, not a minimum.
    agreed = fit_consensus(origins[within] + BLOCK_CENTRE, shifts[within].astype(np.float64), 1.0)
    if agreed is None or agreed.weights.sum() < _MIN_CONSENSUS * len(origins):
        return None
    matrix = guess @ rescaled(agreed.matrix, 2**level)
    return matrix if plausible(matrix, *current.levels[0].shape[::-1]) else None
