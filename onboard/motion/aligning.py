"""Direct alignment: Gauss-Newton steps on the blocks' grey levels, from within a pixel to a few hundredths."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from onboard.kernels import Kernels
from onboard.kernels.match import BLOCK
from onboard.motion.fitting import MIN_BLOCKS, Shifts, fit
from onboard.motion.geometry import plausible, project
from onboard.motion.matching import BLOCK_CENTRE
from onboard.motion.patches import Patches, centred, cut, cut_warped
from onboard.motion.pyramid import Origins, Pyramid
from onboard.pose import Floats

_BLOCKS = 200
_MARGIN = 4  # Pixels that the warp's filter and the slope's read round a block.
_MAX_STEPS = 5
_SETTLED = 0.04  # Pixels, RMS. What remains after a step this small is a fraction of it.
_MIN_TOLERANCE, _MAX_TOLERANCE = 0.15, 1.0  # Pixels.
_NOISE_FLOOR = 4.0  # Squared grey levels. It keeps a few perfect blocks from outvoting the rest.
_SLOPE = np.array([[1, -8, 0, 8, -1]], np.float32) / 12


class Aligned(NamedTuple):
    """`agreement` is the mean correlation of the blocks with the warped reference. `found` is what each block saw."""

    matrix: Floats
    agreement: float
    found: Shifts


class _Template:
    """The current frame's blocks and their slopes, which stay the same through all steps."""

    def __init__(self, current: Pyramid, origins: Origins) -> None:
        side = BLOCK + 4
        wide = cut(current.levels[0], origins - 2, side)
        slopes = (cv2.filter2D(wide.reshape(-1, side), cv2.CV_32F, taps) for taps in (_SLOPE, _SLOPE.T))
        layers = [centred(np.reshape(layer, wide.shape)[:, 2:-2, 2:-2]) for layer in (*slopes, wide)]
        self._layers = np.stack(layers, axis=1)
        self._products = np.einsum("nip,njp->nij", self._layers, self._layers).astype(np.float64)
        self._points = origins + BLOCK_CENTRE

    def compare(self, warped: Patches) -> tuple[Shifts, float]:
        """Each block's remaining shift, and the blocks' mean correlation."""
        seen = centred(warped)
        crossed = (self._layers @ seen[:, :, None])[:, :, 0].astype(np.float64)
        own, other = self._products[:, 2, 2], np.einsum("np,np->n", seen, seen)
        gain = np.sqrt((own.sum() + 1) / (other.sum() + 1))
        pull = self._products[:, :2, 2] - gain * crossed[:, :2]
        tensor = self._products[:, :2, :2] + np.eye(2)
        shifts = np.linalg.solve(tensor, pull[:, :, None])[:, :, 0]
        unexplained = own - 2 * gain * crossed[:, 2] + gain**2 * other - (shifts * pull).sum(axis=1)
        noise = np.maximum(unexplained, 0) / BLOCK**2 + _NOISE_FLOOR
        correlation = crossed[:, 2] / np.sqrt((own + 1) * (other + 1))
        return Shifts(self._points, shifts, tensor / noise[:, None, None]), float(correlation.mean())


def align(kernels: Kernels, current: Pyramid, reference: Pyramid, matrix: Floats) -> Aligned | None:
    origins = current.pick_blocks(matrix, 0, _BLOCKS, _MARGIN)
    if len(origins) < MIN_BLOCKS:
        return None
    template = _Template(current, origins)
    for _ in range(_MAX_STEPS):
        found, agreement = template.compare(cut_warped(kernels, reference.levels[0], matrix, origins, BLOCK))
        typical = float(np.median(np.hypot(*found.shifts.T)))
        step = fit(found, min(max(3 * typical, _MIN_TOLERANCE), _MAX_TOLERANCE)).matrix
        matrix = matrix @ step
        if not plausible(matrix, *current.levels[0].shape[::-1]):
            return None
        if np.square(project(step, found.points) - found.points).sum(axis=1).mean() < _SETTLED**2:
            break
    return Aligned(matrix / matrix[2, 2], agreement, found)
