"""Lays each kernel's job out for its core. The cycle counts here only time the polling and the deadline."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.backend import JobLimitError
from onboard.kernels.fpga import lenet_program
from onboard.kernels.fpga.image import JobImage
from onboard.kernels.fpga.layout import LENET_JOB, MATCH_JOB, MATCH_PLANES, WARP_JOB, WARP_PLANE, WORD_BYTES
from onboard.kernels.lenet import CLASSES, CROP_SIZE, Weights
from onboard.kernels.match import BLOCK, MatchJob
from onboard.kernels.taps import FILTER
from onboard.kernels.warp import MAX_POSITION, WarpPlane, mesh_shape

_MATCH_LOAD_CYCLES = 100
_CROP_CYCLES = 3700


def _node_pairs(plane: WarpPlane) -> NDArray[np.int32]:
    """Each node beside the one below it, so that the core reads the mesh as one list."""
    if plane.cell_bits not in (3, 4) or plane.mesh.shape != mesh_shape(plane.width, plane.height, plane.cell_bits):
        raise JobLimitError("the mesh is not one of 8 or 16 px cells over the output")
    if plane.mesh.min() < -MAX_POSITION or plane.mesh.max() > MAX_POSITION:
        raise JobLimitError("the mesh is out of range")
    nodes = np.ascontiguousarray(plane.mesh, np.int32).view(np.int64)  # whole nodes copy faster than their halves
    return np.concatenate([nodes[:-1], nodes[1:]], axis=2).view(np.int32).reshape(-1, 4)


def warp_image(job: Sequence[WarpPlane]) -> JobImage:
    image = JobImage()
    image.add_descriptors(1)[0] = WARP_JOB.pack(last_plane=len(job) - 1)
    image.add_input(FILTER, np.int16)
    descriptors = image.add_descriptors(len(job))
    placed = [(image.add_input(plane.source, np.int16), image.add_input(_node_pairs(plane), np.int32)) for plane in job]
    for descriptor, plane, (source, mesh) in zip(descriptors, job, placed, strict=True):
        rows, columns, _ = plane.mesh.shape
        descriptor[:] = WARP_PLANE.pack(
            source=source,
            last_x=plane.source.shape[1] - 1,
            last_y=plane.source.shape[0] - 1,
            mesh=mesh,
            mesh_words=(rows - 1) * columns,
            last_cell=columns - 2,
            big=plane.cell_bits == 4,
            target=image.add_output(plane.height, plane.width, np.int16, 1 << plane.cell_bits),
        )
        image.cycles += (rows - 1) * (columns - 1) << 2 * plane.cell_bits
    return image


def match_image(job: MatchJob) -> JobImage:
    image = JobImage()
    header = image.add_descriptors(2)
    image.add_input(job.blocks, np.int32)
    header[1] = MATCH_PLANES.pack(
        current_at=image.add_input(job.current, np.uint8),
        current_last_x=job.current.shape[1] - 1,
        current_last_y=job.current.shape[0] - 1,
        reference_at=image.add_input(job.reference, np.uint8),
        reference_last_x=job.reference.shape[1] - 1,
        reference_last_y=job.reference.shape[0] - 1,
    )
    count = len(job.blocks)
    header[0] = MATCH_JOB.pack(results=image.add_output(count, 3, np.int32), blocks=count, radius=job.radius)
    image.cycles = count * ((2 * job.radius + 1) * (2 * job.radius + BLOCK) + _MATCH_LOAD_CYCLES)
    return image


def lenet_image(crops: NDArray[np.uint8], weights: Weights | None) -> JobImage:
    """Without `weights` the core keeps those that it has."""
    image = JobImage()
    header = image.add_descriptors(1)
    if weights:
        image.add_input(lenet_program.compiled(weights), np.uint8)
    image.cycles = image.total_bytes // WORD_BYTES + len(crops) * _CROP_CYCLES
    header[0] = LENET_JOB.pack(
        crops=image.add_input(lenet_program.as_words(crops).reshape(-1, CROP_SIZE**2), np.uint8),
        scores=image.add_output(len(crops), CLASSES, np.uint8),
        count=len(crops),
        load=weights is not None,
    )
    return image
