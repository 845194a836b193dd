import math

import klvdata
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stanag4609.st0601 import decode_uas_local_set

from onboard.camera import Camera
from onboard.flights import open_flight
from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.klv import pack_klv, unpack_klv
from tests.support import SAMPLES, footage
from tests.telemetry.made import degrees_between

CAMERA = Camera.from_fov(640, 480, 90)
POSE = Pose(Position(47.25, 8.5), 100, 500, Attitude(90, -90, 0), Attitude(80, -25, 10), 1_700_000_000_000_000)
ANGLES = st.builds(Attitude, st.floats(-180, 180), st.floats(-90, 90), st.floats(-180, 180))


def fields(packet):
    return {field.definition.tag: field.value for field in decode_uas_local_set(packet).fields}


def test_stanag4609_reads_the_pose_and_the_footprint():
    values = fields(pack_klv(POSE, CAMERA, 0))
    assert values[2].timestamp() == 1_700_000_000
    assert [values[tag] for tag in (5, 90, 91, 13, 14, 16, 21, 113)] == pytest.approx(
        [80, -25, 10, 47.25, 8.5, 90, 100, 100], abs=0.01
    )
    assert [values[15], values[25]] == pytest.approx([500, 400], abs=0.2)
    assert 6 not in values  # Past its 20 degrees.
    places = [POSE.position.offset_to(Position(values[tag], values[tag + 1])) for tag in (23, 82, 84, 86, 88)]
    expected = [(0, 0), (100, 75), (-100, 75), (-100, -75), (100, -75)]
    assert places == [pytest.approx(place, abs=0.02) for place in expected]


def test_klvdata_reads_it():
    (packet,) = klvdata.StreamParser(pack_klv(POSE, CAMERA, 0))
    values = [packet.items[bytes([tag])].value.value for tag in (5, 13, 14, 23, 24)]
    assert values == pytest.approx([80, 47.25, 8.5, 47.25, 8.5], abs=0.01)


def test_corners_above_the_horizon_and_unknown_values_are_left_out():
    level = Pose(POSE.position, 100, camera=Attitude(0, 0, 0))
    assert {82, 84, 86, 88, 23, 15, 5} & set(fields(pack_klv(level, CAMERA, 0))) == {86, 88}
    assert set(fields(pack_klv(None, None, 5))) == {1, 2, 65}


@given(ANGLES, st.none() | ANGLES, st.floats(-89, 89), st.floats(1, 180), st.floats(-10, 9000))
def test_any_pose_comes_back(camera, body, lat, lon, height):
    packet = pack_klv(Pose(Position(lat, lon), height, None, camera, body), CAMERA, 40_000)
    (report,) = unpack_klv(packet)
    assert fields(packet)[13] == pytest.approx(lat, abs=1e-7)
    assert math.hypot(*report.pose.position.offset_to(Position(lat, lon))) < 0.02
    assert degrees_between(report.pose.camera, camera) < 0.01
    assert (report.pose.height, report.fov) == pytest.approx((height, 90), abs=0.01)
    assert (report.time_us, report.pose.utc_us) == (40_000, None)


def test_a_damaged_or_cut_packet_is_skipped_and_the_next_is_read():
    good = pack_klv(POSE, CAMERA, 0)
    damaged = good[:40] + bytes([good[40] ^ 4]) + good[41:]
    assert len(list(unpack_klv(damaged + good[:50] + good + b"\0\0" + good[:-1]))) == 1


def test_the_sample_opens():
    (report,) = unpack_klv((SAMPLES / "telemetry" / "st0601.klv").read_bytes())
    assert (report.pose.position.lat, report.pose.height, report.pose.utc_us) == pytest.approx((47.25, 100, 1.7e15))
    assert degrees_between(report.pose.camera, POSE.camera) < 0.01


def test_real_st_0104_points_at_the_frame_centre_that_it_states():
    with open_flight(footage("aerial/aphill_klv/aphill_short.ts")) as flight:
        poses = [frame.pose for frame in flight]
    assert len(poses) == 48
    north, east = poses[-1].position.offset_to(Position(38.245505, -77.354285))
    assert poses[-1].camera.yaw == pytest.approx(math.degrees(math.atan2(east, north)), abs=2)
    assert poses[-1].camera.pitch == pytest.approx(-math.degrees(math.atan2(1054.4, math.hypot(north, east))), abs=0.5)
