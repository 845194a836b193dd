"""What the kernels compute, and what they refuse, on numpy and in C alike."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

from onboard.kernels import open_kernels
from onboard.kernels.align import MAX_SPREAD, AlignJob
from onboard.kernels.match import MatchJob
from onboard.kernels.taps import FILTER
from onboard.kernels.warp import MAX_POSITION, WarpPlane, mesh_shape
from tests.kernels.jobs import warp_job

NOISE = np.random.default_rng(0).integers(0, 256, (64, 80)).astype(np.uint8)
SQUARE = np.array([[[[0, 0], [16, 0]], [[0, 16], [16, 16]]]], np.int32) << 8


@pytest.fixture(params=["numpy", "auto"])
def kernels(request):
    return open_kernels(request.param)


def shifted(source, x, y):
    height, width = source.shape
    rows, columns, _ = mesh_shape(width, height)
    mesh = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) * 4096 + np.rint([x * 256, y * 256])
    return WarpPlane(source.astype(np.int16), mesh.astype(np.int32), width, height)


def test_the_filter_is_the_one_that_stored_streams_were_made_with():
    assert (FILTER.sum(axis=1) == 1024).all()
    assert hashlib.sha256(FILTER.astype("<i2").tobytes()).hexdigest()[:16] == "279f3602b0f50d8f"


@pytest.mark.parametrize("phase", range(0, 64, 7))
def test_the_filter_is_the_least_squares_delay_that_is_exact_for_ramps(phase):
    distance, angle = np.arange(8) - 3 - phase / 64, np.linspace(0, np.pi, 200)
    weight = np.where(angle < 0.7 * np.pi, 1 / (1 + (angle / 1.5) ** 2), 1e-5)
    normal = np.cos(np.subtract.outer(distance, distance)[..., None] * angle) @ weight
    exact = np.stack([np.ones(8), distance])
    system = np.block([[normal, exact.T], [exact, np.zeros((2, 2))]])
    taps = np.linalg.solve(system, [*np.cos(np.outer(distance, angle)) @ weight, 1, 0])[:8]
    assert np.abs(np.cumsum(taps) * 1024 - np.cumsum(FILTER[phase])).max() < 0.501


def test_a_whole_pixel_warp_copies_and_repeats_the_edge(kernels):
    (moved,) = kernels.warp([shifted(NOISE, 3, -2)])
    np.testing.assert_array_equal(moved, np.pad(NOISE, 3, mode="edge")[1:65, 6:86])


@pytest.mark.parametrize("fraction", [1 / 64, 0.25, 0.5, 0.875])
def test_a_fractional_warp_moves_a_wave_by_that_fraction(kernels, fraction):
    def wave(shift):
        return 4000 * np.sin(0.9 * (np.arange(80) + shift) + 0.5 * (np.arange(64)[:, None] - shift))

    (moved,) = kernels.warp([shifted(np.rint(wave(0)), fraction, -fraction)])
    assert np.abs(moved - wave(fraction))[4:-4, 4:-4].max() < 60


def test_overshoot_saturates(kernels):
    step = np.where(np.arange(32) < 16, -32768, 32767) * np.ones((16, 1), int)
    (moved,) = kernels.warp([shifted(step, 0.5, 0)])
    assert (moved[:, 14] == -32768).all()
    assert (moved[:, 16] == 32767).all()


def test_match_finds_a_block_and_a_tie_goes_to_no_offset(kernels):
    blocks = np.array([[20, 20, 18, 25]], np.int32)
    assert kernels.match(MatchJob(NOISE, NOISE, blocks, 7)).tolist() == [[2, -5, 0]]
    assert kernels.match(MatchJob(NOISE * 0 + 1, NOISE * 0, blocks, 7)).tolist() == [[0, 0, 256]]


def test_align_sums_the_products_of_its_layers(kernels):
    ramp = np.add.outer(np.arange(40), 3 * np.arange(40)).astype(np.uint8)
    (sums,) = kernels.align(AlignJob(ramp, ramp, np.array([[8, 8]], np.int32), SQUARE + np.int32([9 * 256, 8 * 256])))
    assert (sums[4, [0, 1, 4]] / 256).tolist() == [36, 12, 1]
    assert sums[2, 2] - 2 * sums[2, 3] + sums[3, 3] == 256 * (3 * 8) ** 2


def test_views_of_other_arrays_give_the_same_bytes(kernels):
    (plane,) = warp_job(np.random.default_rng(1))
    view = replace(plane, source=np.asfortranarray(plane.source), mesh=np.repeat(plane.mesh, 2, axis=1)[:, ::2])
    np.testing.assert_array_equal(kernels.warp([view]), kernels.warp([plane]))


@pytest.mark.parametrize(
    "change",
    [
        {"width": 200},
        {"source": np.empty((0, 4), np.int16)},
        {"mesh": np.full(mesh_shape(80, 64), MAX_POSITION + 1, np.int32)},
        {"cell_bits": 2, "mesh": np.zeros(mesh_shape(80, 64, 2), np.int32)},
    ],
)
def test_a_warp_out_of_range_is_refused(kernels, change):
    with pytest.raises(ValueError, match="mesh"):
        kernels.warp([replace(shifted(NOISE, 0, 0), **change)])


def test_blocks_out_of_range_are_refused(kernels):
    origin = np.zeros((1, 2), np.int32)
    with pytest.raises(ValueError, match="radius"):
        kernels.match(MatchJob(NOISE, NOISE, np.zeros((1, 4), np.int32), 33))
    with pytest.raises(ValueError, match="out of range"):
        kernels.align(AlignJob(NOISE, NOISE, origin, SQUARE // 4096 * (MAX_SPREAD + 1)))
    with pytest.raises(ValueError, match="out of range"):
        kernels.align(AlignJob(NOISE, NOISE, origin + 40_000, SQUARE))
