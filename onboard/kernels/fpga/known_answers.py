"""Small jobs for the self-test, whose answers the numpy kernels give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from onboard.kernels.lenet import CROP_SIZE, LenetJob, lenet, load_weights
from onboard.kernels.match import MatchJob, match
from onboard.kernels.warp import POSITION_BITS, WarpPlane, mesh_shape, warp


def _lenet_job(random: np.random.Generator) -> LenetJob:
    return LenetJob(load_weights(), random.integers(0, 256, (2, CROP_SIZE, CROP_SIZE), np.uint8))


def _match_job(random: np.random.Generator) -> MatchJob:
    current, reference = random.integers(0, 256, (2, 48, 56), np.uint8)
    return MatchJob(current, reference, random.integers(-4, 44, (6, 4), np.int32), 5)


def _warp_job(random: np.random.Generator) -> list[WarpPlane]:
    source = random.integers(-32768, 32768, (36, 44), np.int16)
    meshes = {bits: random.integers(-999, 44 << POSITION_BITS, mesh_shape(32, 24, bits), np.int32) for bits in (3, 4)}
    return [WarpPlane(source, mesh, 32, 24, bits) for bits, mesh in meshes.items()]


_CASES: dict[str, tuple[Callable[[np.random.Generator], Any], Callable[[Any], Any]]] = {
    "lenet": (_lenet_job, lenet),
    "match": (_match_job, match),
    "warp": (_warp_job, warp),
}


def known_answer(kernel: str, seed: int) -> tuple[Any, Any]:
    """A job and its result."""
    make_job, reference = _CASES[kernel]
    job = make_job(np.random.default_rng(seed))
    return job, reference(job)
