from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.camera import Camera
from onboard.coding import Coding, parse_bitrate
from onboard.errors import InputError
from onboard.frame import Picture, ToneMap, psnr, squared_error
from onboard.outputs import check_output, replacing
from onboard.pose import Attitude, Pose, Position


@given(st.floats(-180, 180), st.sampled_from([-90, 90]) | st.floats(-89, 89), st.floats(-180, 180))
def test_an_attitude_survives_a_quaternion(yaw, pitch, roll):
    attitude = Attitude(yaw, pitch, roll)
    assert np.allclose(Attitude.from_quaternion(attitude.quaternion()).matrix(), attitude.matrix(), atol=1e-6)


def test_offsets_are_metres_and_cross_the_date_line():
    assert Position(45, 0).offset_to(Position(45.001, 0.001)) == pytest.approx((111.13, 78.85), abs=0.01)
    start = Position(0, 179.9999)
    assert start.offset_to(start.moved(3, 40)) == pytest.approx((3, 40))


def test_a_camera_that_looks_down_heading_east_sees_north_on_its_left():
    here, camera = Position(47, 8), Camera.from_focal(641, 481, 1000)
    x, y, depth = camera.ground_to_picture(Pose(here, 100, camera=Attitude(90, -90, 0)), here) @ [10, 5, 1]
    assert (x / depth, y / depth) == pytest.approx((320 - 100, 240 - 50))


@pytest.mark.parametrize(
    ("text", "rate"), [("300k", 300_000), (" 2.5M", 2_500_000), ("2,4 kbit/s", 2400), ("64000", 64000)]
)
def test_bit_rates_as_people_write_them(text, rate):
    assert parse_bitrate(text) == rate


@pytest.mark.parametrize(
    "settings",
    [{"qp": 52}, {"bitrate": 0}, {"ratio": float("nan")}, {"qp": 1, "ratio": 5}, {"codec": "av1"}, {"text_only": True}],
)
def test_settings_that_cannot_work_are_refused(settings):
    with pytest.raises(InputError):
        Coding(**settings)


@pytest.mark.parametrize(
    ("name", "given", "kept"),
    [
        ("map", "farm", Path("farm")),
        ("roi", "auto", ("auto",)),
        ("roi", None, ()),
        ("roi", [Path("boxes.csv"), (10, 10, 50, 50)], ("boxes.csv", "10,10,50,50")),
        ("roi", (10, 10, 50, 50), ("10,10,50,50",)),
        ("bitrate", "300k", 300_000),
        ("bitrate", 3e5, 300_000),
        ("qp", np.int64(30), 30),
    ],
)
def test_settings_are_taken_in_their_natural_forms(name, given, kept):
    assert repr(getattr(Coding(**{name: given}), name)) == repr(kept)


@pytest.mark.parametrize(
    "settings", [{"qp": 30.5}, {"qp": "30"}, {"keyint": None}, {"map": 3}, {"roi": 3}, {"roi": [(1, 2)]}]
)
def test_settings_of_the_wrong_type_are_refused(settings):
    with pytest.raises(InputError):
        Coding(**settings)


def test_psnr_weighs_luma_six_times_a_chroma_plane():
    black = Picture.from_grey(np.zeros((4, 4), np.uint8))
    assert squared_error(black, black._replace(y=black.y + 2, u=black.u + 4)) == (6 * 4 + 16) / 8
    assert psnr([255**2 / 100]) == pytest.approx(20)


def test_a_tone_map_clips_and_rounds():
    assert ToneMap(100, 610).apply(np.array([0, 100, 103, 610, 65535], np.uint16)).tolist() == [0, 0, 2, 255, 255]


def test_a_failed_write_leaves_the_old_file_and_no_scraps(tmp_path):
    path = tmp_path / "kept.ofly"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_bytes(b"half")
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_link_to_the_input_is_the_input(tmp_path):
    (tmp_path / "in").write_bytes(b"x")
    (tmp_path / "out").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="also an input"):
        check_output(tmp_path / "out", [tmp_path / "in"], overwrite=True)
