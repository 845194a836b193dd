"""Random jobs for the kernels, from gentle motion to meshes and samples at the limits of their ranges."""

import numpy as np

from onboard.kernels.align import MAX_SPREAD, AlignJob
from onboard.kernels.match import MAX_COORDINATE, MAX_RADIUS, MatchJob
from onboard.kernels.warp import MAX_POSITION, WarpPlane, mesh_shape


def plane(rng, dtype=np.uint8):
    """Noise, only the two extremes (for overflow), or only two near levels (for ties)."""
    limits, shape = np.iinfo(dtype), rng.integers(1, 150, 2)
    levels = [np.arange(limits.min, limits.max + 1), [limits.min, limits.max], [7] * 50 + [8]][rng.integers(3)]
    return rng.choice(levels, shape).astype(dtype)


def warp_job(rng, size=None):
    width, height, cell_bits = *(size or rng.integers(1, 150, 2).tolist()), int(rng.choice([3, 4]))
    rows, columns, _ = mesh_shape(width, height, cell_bits)
    nodes = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) << cell_bits + 8
    linear = np.eye(2) + rng.normal(0, rng.choice([0.001, 0.01, 0.5, 4]), (2, 2))
    moved = nodes @ linear + rng.normal(0, 5000, 2) + rng.normal(0, rng.choice([0, 3, 300, 300, 1e7]), nodes.shape)
    mesh = np.clip(moved, -MAX_POSITION, MAX_POSITION).astype(np.int32)
    return [WarpPlane(plane(rng, np.int16), mesh, width, height, cell_bits)]


def _places(rng, shape):
    far = rng.choice([-MAX_COORDINATE, MAX_COORDINATE], shape)
    return np.where(rng.random(shape) < 0.03, far, rng.integers(-20, 130, shape)).astype(np.int32)


def match_job(rng):
    radius = int(rng.choice([0, 1, 3, 4, 7, 8, 11, MAX_RADIUS]))
    return MatchJob(plane(rng), plane(rng), _places(rng, (rng.integers(8), 4)), radius)


def align_job(rng):
    count = rng.integers(12)
    square = np.array([[[0, 0], [16, 0]], [[0, 16], [16, 16]]]) << 8
    spreads = [square + rng.integers(0, 300, (count, 2, 2, 2)), rng.integers(0, 2, (count, 2, 2, 2)) * MAX_SPREAD]
    cells = rng.integers(-8000, 30000, (count, 1, 1, 2)) + spreads[rng.integers(2)]
    return AlignJob(plane(rng), plane(rng), _places(rng, (count, 2)), cells.astype(np.int32))


JOBS = {"warp": warp_job, "match": match_job, "align": align_job}
