"""Direct alignment: Gauss-Newton steps on the blocks' grey levels, from within a pixel to a few hundredths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from onboard.kernels import Kernels
from onboard.kernels.align import FRACTION_BITS, MAX_SPREAD, SLOPE_GAIN, AlignJob, Moments
from onboard.kernels.match import BLOCK
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh
from onboard.motion.fitting import MIN_BLOCKS, Shifts, fit
from onboard.motion.geometry import plausible, project, rescaled
from onboard.motion.pyramid import Origins, Pyramid, centres
from onboard.pose import Floats

_MAX_STEPS = 7
_SETTLED = 0.05  # Pixels, RMS. What remains after a step this small is a fraction of it.
_ROUGHLY_SETTLED = 0.25  # Enough on a halved picture, where the next level goes on.
_MIN_TOLERANCE, _MAX_TOLERANCE = 0.15, 1.0  # Pixels.
_NOISE_FLOOR = 4.0 * BLOCK**2  # Squared grey levels. It keeps a few perfect blocks from outvoting the rest.
_CELL = np.array([[[0, 0], [BLOCK, 0]], [[0, BLOCK], [BLOCK, BLOCK]]], np.float64)
_UNITS = np.array([SLOPE_GAIN, SLOPE_GAIN, 1 << FRACTION_BITS, 1 << FRACTION_BITS])


class Aligned(NamedTuple):
    """`agreement` is the mean correlation of the blocks with the warped reference. `found` is what each block saw."""

    matrix: Floats
    agreement: float
    found: Shifts


def _cells(matrix: Floats, origins: Origins) -> Mesh:
    nodes = project(matrix, origins[:, None, None] + _CELL) * (1 << POSITION_BITS)
    first = nodes[:, :1, :1]
    nodes = np.clip(first + np.clip(nodes - first, 1 - MAX_SPREAD / 2, MAX_SPREAD / 2 - 1), -MAX_POSITION, MAX_POSITION)
    return np.asarray(np.rint(nodes), np.int32)


def _remaining(moments: Moments, origins: Origins) -> tuple[Shifts, float]:
    """Each block's remaining shift, and the blocks' mean correlation, whatever the brightness and the contrast."""
    sums = np.ascontiguousarray(moments.transpose(1, 2, 0), np.float64)
    about_mean = (sums[:4, :4] - sums[:4, 4, None] * sums[4, :4] / BLOCK**2) / np.outer(_UNITS, _UNITS)[:, :, None]
    xx, xy, yy = about_mean[0, 0] + 1, about_mean[0, 1], about_mean[1, 1] + 1
    own, crossed, other = about_mean[2, 2] + 1, about_mean[2, 3], about_mean[3, 3] + 1
    gain = np.sqrt(own.sum() / other.sum())
    pull_x, pull_y = about_mean[:2, 2] - gain * about_mean[:2, 3]
    x, y = np.array([yy * pull_x - xy * pull_y, xx * pull_y - xy * pull_x]) / (xx * yy - xy * xy)
    unexplained = own - 2 * gain * crossed + gain**2 * other - x * pull_x - y * pull_y
    # Noise has slopes too. Unless their share is taken off, blocks of empty sky hold every step back.
    signal = np.maximum(1 - unexplained / (own + gain**2 * other), 0.03)
    trust = signal**2 / (np.maximum(unexplained, 0) + _NOISE_FLOOR)
    found = Shifts(centres(origins), np.column_stack([x, y]), (xx * trust, xy * trust, yy * trust))
    textured = own / (own + _NOISE_FLOOR)
    return found, float(textured @ (crossed / np.sqrt(own * other)) / textured.sum())


def align(
    kernels: Kernels, current: Pyramid, reference: Pyramid, guess: Floats, level: int, origins: Origins
) -> Aligned | None:
    """Improves a motion that is within about a pixel of this level. The matrices are at full size."""
    if len(origins) < MIN_BLOCKS:
        return None
    matrix, settled = rescaled(guess, 0.5**level), _ROUGHLY_SETTLED if level else _SETTLED
    for _ in range(_MAX_STEPS):
        job = AlignJob(current.level(level), reference.level(level), origins, _cells(matrix, origins))
        found, agreement = _remaining(kernels.align(job), origins)
        typical = float(np.sort(np.hypot(*found.shifts.T))[len(origins) // 2])
        step = fit(found, min(max(3 * typical, _MIN_TOLERANCE), _MAX_TOLERANCE)).matrix
        matrix = matrix @ step
        if np.square(project(step, found.points) - found.points).sum() < settled**2 * len(origins):
            break
    matrix = rescaled(matrix, 2**level)
    return (
        Aligned(matrix / matrix[2, 2], agreement, found) if plausible(matrix, current.width, current.height) else None
    )
