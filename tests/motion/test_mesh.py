"""Motion as it is sent: close to the homography, cheap, exact on every machine, and safe to read."""

import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.errors import StreamError
from onboard.frame import plane_sizes
from onboard.kernels import open_kernels
from onboard.kernels.warp import MAX_POSITION, mesh_shape
from onboard.motion.geometry import outline, project, shifting
from onboard.motion.mesh import STILL, Corners, composed, luma_mesh, picture_job, quantise, read_corners, write_corners
from onboard.stream.bits import BitReader, BitWriter

TERMS = st.one_of(st.just(0), st.integers(-40, 40), st.integers(-(1 << 21), 1 << 21))
CORNERS = st.builds(
    lambda terms, count, bits: Corners(*(term >> bits << bits for term in terms[:count])),
    st.lists(TERMS, min_size=8, max_size=8),
    st.sampled_from([0, 2, 6, 8]),
    st.integers(0, 4),
)
SIDES = st.integers(1, 2000)
SEEDS = st.integers(0, 1 << 32)


def some_motion(rng, width, height):
    sides = np.array([width, height, 1.0])
    change = rng.normal(0, 0.04, (3, 3)) * np.outer(sides, 1 / sides)
    angle = rng.uniform(-np.pi, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    return (np.eye(3) + change) @ (turn if width == height else np.eye(3))


def bit_count(corners, last):
    bits = BitWriter()
    write_corners(bits, corners, last)
    return len(bits)


@given(SEEDS, st.sampled_from([(64, 48), (641, 359), (1024, 1024), (8192, 4352)]), st.integers(0, 3))
def test_the_mesh_follows_the_homography(seed, size, coarseness):
    matrix = some_motion(np.random.default_rng(seed), *size)
    mesh = luma_mesh(quantise(matrix, *size, coarseness), *size)[:-1, :-1]
    nodes = 16.0 * np.stack(np.meshgrid(np.arange(mesh.shape[1]), np.arange(mesh.shape[0])), axis=-1)
    assert np.abs(mesh / 256 - project(matrix, nodes)).max() < 0.06 * 2**coarseness


@given(CORNERS, SIDES, SIDES)
def test_any_corners_give_a_mesh_that_the_warp_accepts(corners, width, height):
    mesh = luma_mesh(corners, width, height)
    assert mesh.shape == mesh_shape(width, height)
    assert np.abs(mesh).max() <= MAX_POSITION


@given(st.integers(1, 70), st.integers(1, 70))
def test_still_corners_copy_a_picture_of_any_size(width, height):
    rng = np.random.default_rng(0)
    planes = [rng.integers(0, 4096, size[::-1]).astype(np.int16) for size in plane_sizes(width, height)]
    copies = open_kernels().warp(picture_job(planes, luma_mesh(STILL, width, height), width, height))
    for copy, plane in zip(copies, planes, strict=True):
        np.testing.assert_array_equal(copy, plane)


def test_chroma_moves_half_as_far():
    planes = [np.arange(width * height, dtype=np.int16).reshape(height, width) for width, height in plane_sizes(64, 48)]
    y, u, _ = open_kernels().warp(picture_job(planes, luma_mesh(quantise(shifting(6, 2), 64, 48), 64, 48), 64, 48))
    assert (y[0, 0], u[0, 0]) == (planes[0][2, 6], planes[1][1, 3])


@given(st.lists(CORNERS, max_size=6))
def test_corners_read_back_as_written(sequence):
    bits = BitWriter()
    pairs = list(zip(sequence, [STILL, *sequence], strict=False))
    for corners, last in pairs:
        write_corners(bits, corners, last)
    reader = BitReader(bits.getvalue())
    assert [read_corners(reader, last) for _, last in pairs] == sequence
    assert reader.position == len(bits)


@given(st.binary(max_size=60), CORNERS)
def test_any_bytes_give_corners_in_range_or_a_stream_error(data, last):
    try:
        corners = read_corners(BitReader(data), last)
    except StreamError:
        return
    assert max(map(abs, corners)) <= 1 << 21


def test_a_motion_out_of_range_is_a_stream_error():
    bits = BitWriter()
    write_corners(bits, Corners(1 << 22, 1))
    with pytest.raises(StreamError, match="out of range"):
        read_corners(BitReader(bits.getvalue()))


def test_steady_and_simple_motions_are_cheap():
    full = Corners(301, -77, 9, 4, -5, 11, 3, -2)
    costs = [bit_count(Corners(*full[:count]), STILL) for count in (0, 2, 6, 8)]
    assert costs == sorted(set(costs))
    assert costs[0] == 1
    assert bit_count(full, full) <= 16


def test_simpler_models_quantise_to_fewer_terms():
    assert not any(quantise(shifting(3.3, -7.1), 640, 360)[2:])
    assert not any(quantise(np.array([[1.01, 0.02, 3], [-0.03, 0.99, 1], [0, 0, 1]]), 640, 360)[6:])


@pytest.mark.parametrize(
    "matrix", [np.full((3, 3), np.nan), np.zeros((3, 3)), np.diag([-1.0, 1, 1]), np.diag([9.0, 9, 1]), shifting(1e5, 0)]
)
def test_a_motion_that_no_camera_makes_is_sent_as_still(matrix):
    assert quantise(matrix, 640, 360) == STILL


@given(SEEDS)
def test_composing_corners_multiplies_their_homographies(seed):
    rng, size = np.random.default_rng(seed), (640, 360)
    outer, inner = some_motion(rng, *size), some_motion(rng, *size)
    both = luma_mesh(composed(quantise(outer, *size), quantise(inner, *size), *size), *size)
    assert np.abs(both[0, [0, 40]] / 256 - project(outer @ inner, outline(*size)[:2])).max() < 0.2


@given(CORNERS, CORNERS, SIDES, SIDES)
def test_composing_anything_stays_sendable(outer, inner, width, height):
    assert max(map(abs, composed(outer, inner, width, height))) <= 1 << 21


def test_the_test_vector_of_the_manual():
    corners, bits = Corners(301, -77, 9, 4, -5, 11, 3, -2), BitWriter()
    write_corners(bits, corners)
    assert bits.getvalue().hex() == "630a65b486fa4bb8"
    assert hashlib.sha256(luma_mesh(corners, 640, 360).astype("<i4").tobytes()).hexdigest()[:16] == "00f8b21d53eebe51"
