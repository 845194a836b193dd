"""What is sent so that both ends build the same reference from the last frame, and its integer meaning."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.planes import SHADE_TERMS
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh, Samples, mesh_shape
from onboard.modes.aerial.overlay import Overlay
from onboard.motion.mesh import STILL, Corners, luma_mesh

Steps = NDArray[np.int32]

BEND_CELLS = 4  # Cells of the warp's mesh between two bends, so 64 px.
BEND_STEPS = 16  # In a pixel.
MAX_BEND = 64
SWAY_STEPS = 8  # In a pixel.
MAX_SWAY = 255
MAX_SHADE = 127
MAX_SHADE_SCALE = 7
LUMA_STEPS, LIGHT_STEPS = SHADE_TERMS**2 + 1, SHADE_TERMS**2 + 4
CURVE_BITS = 10
GAIN_STEP = 4  # In 1/4096, at the finest scale.
_MAX_FACTOR = (1 << 15) - 1


@dataclass(frozen=True)
class Light:
    """How the exposure and the white balance have changed.

    For luma, `steps` has a weight for each product of a curve down and a curve across, then a gain about mid grey.
    After those come a gain for U and V, and a shift of each. A step of a weight or shift is 2**scale / 16 of a level.
    """

    steps: Steps
    scale: int

    def factors(self, plane: int, width: int, height: int) -> tuple[Samples, Samples, int] | None:
        """The rows, columns and gain for the `shade` pass, or None if the plane stays as it is."""
        weights = np.zeros((SHADE_TERMS, SHADE_TERMS), np.int64)
        if plane:
            weights[0, 0], gain = self.steps[LUMA_STEPS + plane], int(self.steps[LUMA_STEPS])
        else:
            weights[:], gain = self.steps[: weights.size].reshape(weights.shape), int(self.steps[weights.size])
        if not gain and not weights.any():
            return None
        rows = curves(height).T @ (weights << self.scale) + (1 << CURVE_BITS - 3) >> CURVE_BITS - 2
        gain = min(max(gain * GAIN_STEP << self.scale, -_MAX_FACTOR), _MAX_FACTOR)
        return np.clip(rows, -_MAX_FACTOR, _MAX_FACTOR).astype(np.int16), curves(width), gain


@dataclass(frozen=True)
class Recipe:
    """`bends` move the homography's source positions by x, y at the nodes of a grid, for parallax and lens faults.

    `sway` moves each row of the mesh by x, y, for a rolling shutter that shakes. The `overlay` is the last frame's very
    object for as long as it has not changed.
    """

    corners: Corners = STILL
    bends: Steps | None = None
    light: Light | None = None
    overlay: Overlay | None = None
    sway: Steps | None = None

    def mesh(self, width: int, height: int) -> Mesh:
        mesh = luma_mesh(self.corners, width, height)
        if self.bends is not None:
            field = _between(_between(self.bends, mesh.shape[0]).swapaxes(0, 1), mesh.shape[1]).swapaxes(0, 1)
            mesh = mesh + field * ((1 << POSITION_BITS) // (BEND_STEPS * BEND_CELLS**2))
        if self.sway is not None:
            mesh = mesh + self.sway[:, None] * ((1 << POSITION_BITS) // SWAY_STEPS)
        return np.asarray(np.clip(mesh, -MAX_POSITION, MAX_POSITION), np.int32)


@functools.lru_cache(8)
def curves(length: int) -> Samples:
    """The first four Chebyshev polynomials at each pixel's centre, from -1 at one edge to 1 at the other."""
    place = (2 * np.arange(length, dtype=np.int64) + 1 - length << CURVE_BITS) // length
    found = [np.full(length, 1 << CURVE_BITS), place]
    while len(found) < SHADE_TERMS:
        found.append((place * found[-1] >> CURVE_BITS - 1) - found[-2])
    return np.array(found, np.int16)


def bends_shape(width: int, height: int) -> tuple[int, int, int]:
    rows, columns, _ = mesh_shape(width, height)
    return -(-(rows - 1) // BEND_CELLS) + 1, -(-(columns - 1) // BEND_CELLS) + 1, 2


def _between(nodes: Steps, count: int) -> Steps:
    """BEND_CELLS times the straight lines between the nodes of the first axis."""
    before, part = np.divmod(np.arange(count, dtype=np.int32), BEND_CELLS)
    after, part = np.minimum(before + 1, len(nodes) - 1), part[:, None, None]
    return np.asarray(nodes[before] * (BEND_CELLS - part) + nodes[after] * part)
