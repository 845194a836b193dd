"""Motion estimation against the simulator's true homographies, and on pictures that try to mislead it."""

import functools
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest

from onboard.kernels import open_kernels
from onboard.motion import MotionEstimator, overlap, pose_prior
from onboard.motion.geometry import outline, project, shifting
from onboard.pose import Pose
from onboard.sim.flight import Flight
from onboard.sources import open_source
from tests.support import footage

SIZE = (640, 360)
FLIGHT = Flight(size=SIZE, height=40, vehicles=4)
RNG = functools.partial(np.random.default_rng, 0)


def estimate(current, reference, prior=None, model="homography", kernels="auto"):
    return MotionEstimator(open_kernels(kernels), model).estimate(current, reference, prior)


def corner_error(matrix, truth, size=SIZE):
    return np.hypot(*(project(matrix, outline(*size)) - project(truth, outline(*size))).T).max()


def middle_error(matrix, truth, point=(320.0, 180.0)):
    return np.hypot(*(project(matrix, np.array(point)) - project(truth, np.array(point))))


def pair(gap=2, flight=FLIGHT):
    """A later frame, an earlier one, and the true motion."""
    return flight.frame(gap).picture.y.copy(), flight.frame(0).picture.y.copy(), flight.homography(gap, 0)


def noisy(plane, sigma, rng):
    return np.clip(plane + rng.normal(0, sigma, plane.shape), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("path", ["advance", "ascent", "turn", "roll"])
def test_corners_are_within_a_tenth_of_a_pixel(path):
    flight, estimator = replace(FLIGHT, path=path), MotionEstimator(open_kernels())
    for index, (reference, current) in enumerate(pairwise(flight.frames(5))):
        motion = estimator.estimate(current.picture.y, reference.picture.y)
        assert corner_error(motion.matrix, flight.homography(index + 1, index)) < 0.1


@pytest.mark.parametrize("size", [(97, 75), (333, 801), (1920, 1080)])
def test_any_size_works_far_from_the_guess(size):
    flight = replace(FLIGHT, size=size, vehicles=0)
    current, reference, truth = pair(6, flight)
    assert corner_error(estimate(current, reference).matrix, truth, size) < 0.5


def test_the_ins_prior_holds_at_thirty_percent_overlap():
    gap = next(gap for gap in range(200) if overlap(FLIGHT.homography(gap, 0), *SIZE) <= 0.3)
    current, reference, truth = pair(gap)
    prior = pose_prior(FLIGHT.camera, *(FLIGHT.frame(index, "ins").pose for index in (gap, 0)))
    assert middle_error(estimate(current, reference, prior).matrix, truth, (320.0, 310.0)) < 0.1


@pytest.mark.parametrize(
    "prior", [None, shifting(-200, 90), np.full((3, 3), np.nan), np.zeros((3, 3)), shifting(1e9, 0)]
)
def test_a_long_step_is_found_with_no_prior_or_a_wrong_one(prior):
    current, reference, truth = pair(25)
    assert middle_error(estimate(current, reference, prior).matrix, truth) < 0.1


@pytest.mark.parametrize(("degrees", "zoom"), [(35, 1.0), (180, 1.0), (-80, 1.3)])
def test_a_sudden_turn_or_zoom_is_found_from_features(degrees, zoom):
    _, reference, _ = pair()
    truth = np.vstack([cv2.getRotationMatrix2D((320, 180), degrees, 1 / zoom), (0, 0, 1)])
    current = cv2.warpPerspective(reference, truth, SIZE, flags=cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP)
    assert corner_error(estimate(current, reference).matrix, truth) < 0.3


def test_a_large_mover_with_strong_texture_does_not_pull_the_fit():
    current, reference, truth = pair()
    lorry = cv2.resize(RNG().integers(0, 256, (50, 80)).astype(np.uint8), (320, 200))
    current[20:220, 24:344], reference[20:220, 20:340] = lorry, lorry
    assert corner_error(estimate(current, reference).matrix, truth) < 0.3


def test_a_burnt_in_overlay_does_not_hold_the_picture_still():
    current, reference, truth = pair()
    for plane in (current, reference):
        for row in (24, 345):
            cv2.putText(plane, "ALT 40.2  SPD 12.0  HDG 359  BAT 87", (10, row), cv2.FONT_HERSHEY_SIMPLEX, 0.9, 255, 2)
    assert corner_error(estimate(current, reference).matrix, truth) < 0.2


@pytest.mark.parametrize("kind", ["sky", "water"])
def test_ground_in_a_third_of_the_picture_is_enough(kind):
    current, reference, truth = pair()
    rng = RNG()
    for plane in (current, reference):
        waves = cv2.GaussianBlur(rng.normal(0, 150, (240, 640)), (0, 0), 1.5)
        plane[:240] = noisy(120 + (waves if kind == "water" else np.linspace(90, 60, 240)[:, None] + 0 * waves), 1, rng)
    matrix = estimate(current, reference).matrix
    assert middle_error(matrix, truth, (320.0, 300.0)) < 0.1
    assert corner_error(matrix, truth) < 3


@pytest.mark.parametrize(
    "spoil",
    [
        lambda plane: cv2.blur(plane, (11, 1)),
        lambda plane: cv2.GaussianBlur(plane, (0, 0), 3),
        lambda plane: (plane * 0.5 + 20).astype(np.uint8),
        lambda plane: noisy(plane, 12, RNG()),
    ],
    ids=["smeared", "defocused", "darker", "noisy"],
)
def test_a_spoilt_frame_is_still_placed(spoil):
    current, reference, truth = pair()
    assert middle_error(estimate(spoil(current), reference).matrix, truth) < 0.3


@pytest.mark.parametrize("start", [(300.0, 0.0), (0.0, 500.0), (-700.0, 200.0)])
def test_a_cut_gives_no_motion_and_the_next_frame_does(start):
    estimator, elsewhere = MotionEstimator(open_kernels()), replace(FLIGHT, start=start, heading=30)
    second, first, _ = pair()
    fourth, third, truth = pair(2, elsewhere)
    assert estimator.estimate(second, first) is not None
    assert estimator.estimate(third, second) is None
    assert corner_error(estimator.estimate(fourth, third).matrix, truth) < 0.3


def test_pictures_with_nothing_to_go_by_give_no_motion():
    rng, flat = RNG(), np.full(SIZE[::-1], 90, np.uint8)
    current, reference, _ = pair()
    for first, second in [
        (flat, flat),
        (flat, reference),
        (current, flat),
        (noisy(flat, 20, rng), noisy(flat, 20, rng)),
        (current[:16, :16], reference[:16, :16]),
        (current[:1], reference[:1]),
        (current, reference[:200]),
    ]:
        assert estimate(first, second) is None
    assert estimate(current, reference, model="none") is None


def test_odd_pictures_and_priors_never_raise():
    rng, estimator = RNG(), MotionEstimator(open_kernels())
    for _ in range(60):
        height, width = rng.integers(38, 130, 2)
        rows, columns = rng.choice([1, 2, 5, 30], 2)
        levels = rng.integers(0, 2, (rows, columns)).astype(np.uint8) * 255
        plane = cv2.resize(levels, (int(width), int(height)), interpolation=cv2.INTER_NEAREST)
        prior = np.eye(3) + rng.normal(0, 0.4, (3, 3)) * [[1, 1, 60], [1, 1, 60], [0.003, 0.003, 0]]
        motion = estimator.estimate(plane, np.roll(plane, rng.integers(3), 1), prior)
        assert motion is None or overlap(motion.matrix, width, height) > 0


def test_each_model_is_nearer_than_the_simpler_one():
    current, reference, truth = pair(20, replace(FLIGHT, path="turn", tilt=30))
    matrices = [estimate(current, reference, model=model).matrix for model in ("translation", "affine", "homography")]
    errors = [corner_error(matrix, truth) for matrix in matrices]
    assert errors == sorted(errors, reverse=True)
    np.testing.assert_allclose(matrices[0][:, :2], np.eye(3)[:, :2], atol=1e-8)
    np.testing.assert_allclose(matrices[1][2], [0, 0, 1], atol=1e-8)


def test_numpy_and_native_kernels_give_the_same_motion():
    current, reference, _ = pair(8)
    ours, theirs = (estimate(current, reference, kernels=choice).matrix for choice in ("numpy", "auto"))
    np.testing.assert_array_equal(ours, theirs)


def test_crop_rows_at_115_pixels_a_frame_with_no_telemetry():
    estimator = MotionEstimator(open_kernels())
    with open_source(footage("aerial/thermal_wheat/pass2"), frames=14) as source:
        for reference, current in pairwise(source):
            matrix = estimator.estimate(current.picture.y, reference.picture.y).matrix
            x, y = project(matrix, np.array([320.0, 256.0])) - (320, 256)
            assert abs(x) < 10
            assert 100 < y < 140


def test_true_poses_predict_the_true_motion():
    flight = replace(FLIGHT, path="roll", tilt=25)
    prior = pose_prior(flight.camera, flight.pose(1.0), flight.pose(0.0))
    assert corner_error(prior, flight.homography(30, 0)) < 0.01


def test_attitudes_alone_predict_a_rotation_and_less_predicts_nothing():
    flight = replace(FLIGHT, path="hover", wobble=0)
    here = flight.pose(0.0)
    turned = replace(here, camera=replace(here.camera, pitch=-85.0))
    prior = pose_prior(flight.camera, Pose(camera=turned.camera), Pose(camera=here.camera))
    assert corner_error(prior, pose_prior(flight.camera, turned, here)) < 1e-6
    assert pose_prior(flight.camera, Pose(position=here.position), here) is None
    assert pose_prior(None, here, here) is None
    assert pose_prior(flight.camera, replace(here, camera=replace(here.camera, pitch=80.0)), here) is None


@pytest.mark.parametrize(
    ("matrix", "share"),
    [
        (np.eye(3), 1),
        (shifting(160, -180), 0.375),
        (shifting(700, 0), 0),
        (np.diag([2.0, 2, 1]), 0.25),
        (np.diag([0.5, 0.5, 1]), 1),
    ],
)
def test_overlap_is_the_share_of_the_current_frame(matrix, share):
    assert overlap(matrix, *SIZE) == pytest.approx(share, abs=1e-3)
