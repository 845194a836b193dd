from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from onboard.avframes import to_rgb
from onboard.errors import InputError
from onboard.frame import psnr, squared_error
from onboard.sim.flight import Flight
from onboard.sim.orthophoto import open_orthophoto
from onboard.sim.paths import PATHS, InsErrors
from onboard.sim.settings import FLIGHT_SETTINGS, make_scene
from onboard.sim.source import open_sim_source
from tests.support import footage

SMALL = Flight(size=(192, 144), height=30, fps=10)


def mismatch(first, second, motion):
    """The RMS difference left when one picture is warped onto another."""
    size = first.shape[::-1]
    inside = cv2.warpPerspective(np.full_like(first, 255), motion, size) == 255
    warped = cv2.warpPerspective(first, motion, size, flags=cv2.INTER_CUBIC)
    return np.sqrt(np.mean((warped.astype(float) - second)[cv2.erode(inside.astype(np.uint8), None) > 0] ** 2))


@pytest.mark.parametrize("path", PATHS)
def test_the_stated_homography_is_the_motion_in_the_pictures(path):
    flight = replace(SMALL, path=path, noise=0, tilt=10)
    first, second = (flight.frame(index).picture.y for index in (2, 5))
    motion, nudged = flight.homography(2, 5), np.array([[1, 0, 0.3], [0, 1, 0], [0, 0, 1]])
    assert mismatch(first, second, motion) < min(2.5, mismatch(first, second, nudged @ motion))


def test_a_frame_depends_on_the_seed_and_not_on_what_was_drawn_before():
    wanted = replace(SMALL, vehicles=2).frame(7).picture
    assert squared_error(list(replace(SMALL, vehicles=2).frames(8))[-1].picture, wanted) == 0
    assert squared_error(replace(SMALL, vehicles=2, seed=1).frame(7).picture, wanted) > 0


def test_a_second_flight_sees_the_same_ground_in_other_light():
    first = replace(SMALL, noise=0)
    second = replace(first, height=36, heading=130, light=0.7, seed=3)
    one, two = (f.camera.ground_to_picture(f.pose(0), f.ground.origin) for f in (first, second))
    dimmed = np.rint((first.frame(0).picture.y - 16.0) * 0.7 + 16).astype(np.uint8)
    assert mismatch(dimmed, second.frame(0).picture.y, two @ np.linalg.inv(one)) < 2.5


def test_sensor_noise_has_the_stated_sigma():
    clean, noisy = (replace(SMALL, noise=noise).frame(0).picture.y.astype(float) for noise in (0, 4))
    assert np.std(noisy - clean) == pytest.approx(4, rel=0.05)


def test_the_ins_has_the_stated_error_and_delay():
    flights = [replace(SMALL, seed=seed, ins=InsErrors(2, 0.5, 0.3)) for seed in range(200)]
    errors = [f.pose(1).position.offset_to(f.ins_pose(1).position) for f in flights]
    assert np.std(errors) == pytest.approx(2, rel=0.15)
    late = replace(SMALL, ins=InsErrors(0, 0, 0, delay_s=0.25))
    assert late.ins_pose(1).position == late.pose(0.75).position


def test_vehicles_are_where_their_boxes_say():
    busy = replace(SMALL, height=90, vehicles=6, noise=0)
    index = next(index for index in range(100) if busy.vehicle_boxes(index))
    changed = cv2.absdiff(busy.frame(index).picture.y, replace(busy, vehicles=0).frame(index).picture.y)
    assert all(changed[y : y + h, x : x + w].any() for x, y, w, h in busy.vehicle_boxes(index))


@pytest.fixture
def quadrants(tmp_path):
    """Red in the north-west, green in the north-east and blue in the south."""
    rgb = np.zeros((200, 200, 3), np.uint8)
    rgb[:100, :100, 0] = rgb[:100, 100:, 1] = rgb[100:, :, 2] = 200
    Image.fromarray(rgb).save(tmp_path / "ground.png")
    return tmp_path / "ground.png"


def colour_below(ground, north, east):
    flight = Flight(ground=ground, size=(32, 32), height=4, start=(north, east), wobble=0)
    return "RGB"[to_rgb(flight.frame(0).picture)[16, 16].argmax()]


@pytest.mark.parametrize(
    "world",
    [b"1\n0\n0\n-1\n500000\n5000000\n", "1,0\r\n0\r\n0\r\n-1,0\r\n5e5\r\n5e6\r\n".encode("utf-16"),
     b"1.8e-5 0 0 -0.9e-5 10 60"],
    ids=["metres", "from Windows", "degrees"],
)  # fmt: skip
def test_an_orthophoto_is_placed_by_its_world_file_and_mirrored_beyond_its_edge(quadrants, world):
    quadrants.with_suffix(".PGW").write_bytes(world)
    ground = open_orthophoto(quadrants)
    places = [(90, -90), (90, 90), (-90, 0), (90, 190), (90, 210), (210, 0)]
    assert "".join(colour_below(ground, *place) for place in places) == "RGBGRB"


def test_a_bad_orthophoto_is_refused(quadrants):
    with pytest.raises(InputError, match="with --gsd"):
        open_orthophoto(quadrants, 0.0001)
    with pytest.raises(InputError, match="too much ground"):
        Flight(ground=open_orthophoto(quadrants, 0.005), height=900).frame(0)
    quadrants.with_suffix(".wld").write_text("1\n0\n0\n")
    with pytest.raises(InputError, match="six numbers"):
        open_orthophoto(quadrants)
    quadrants.write_bytes(quadrants.read_bytes()[:100])
    with pytest.raises(InputError, match="not a whole picture"):
        open_orthophoto(quadrants)


def test_a_flight_over_a_real_orthophoto_shows_its_pixels():
    path = footage("aerial/ortho_autzen/autzen.jpg")
    flight = Flight(ground=open_orthophoto(path, 0.3), size=(200, 201), height=30, fov=90, wobble=0, noise=0)
    source = np.asarray(Image.open(path))[2092:2293, 1524:1724].astype(float)
    assert psnr([np.mean((to_rgb(flight.frame(0).picture) - source) ** 2)]) > 28


def test_a_source_name_carries_the_settings():
    frame = next(iter(open_sim_source("sim:Hover, Size=64X48,height=25,insHeight=0,wobble=0")))
    assert (frame.picture.width, frame.pose.height) == (64, 25)
    assert open_sim_source("sim:screen,size=640x360").video.height == 360


@pytest.mark.parametrize(
    ("spec", "phrase"),
    [
        ("sim:hieght=3", "nearest is 'height'"),
        ("sim:loop", "no flight path"),
        ("sim:size=9000x9000", "limit"),
        ("sim:fps=0", "cannot be"),
        ("sim:screen,fps=0", "cannot be"),
        ("sim:screen,tilt=3", "no tilt"),
        ("sim:ins_delay=-1", "out of range"),
        ("sim:ground=absent.jpg", "does not exist"),
    ],
)
def test_bad_settings_are_refused(spec, phrase):
    with pytest.raises(InputError, match=phrase):
        open_sim_source(spec)


numbers = st.one_of(st.integers(-5, 130), st.floats()).map(str)


@given(
    st.dictionaries(st.sampled_from(sorted(set(FLIGHT_SETTINGS) - {"size", "ground", "height"})), numbers, max_size=2)
)
def test_any_settings_are_refused_or_can_be_flown(settings):
    try:
        flight = make_scene({"size": "33x17", "height": "5", **settings})
    except InputError:
        return
    assert flight.frame(1, "ins").picture.y.shape == (17, 33)
