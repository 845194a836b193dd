"""Tables in the layouts of the programs that export flight logs."""

from dataclasses import astuple

import pytest

from tests.telemetry.test_csv import read

START_S = 1_717_164_207


def track_of(tmp_path, header, row):
    return read(tmp_path, "\n".join([header, *map(row, range(30))])).track


def pose_of(track):
    return track.pose_at(track.span()[0] + 1)


def test_px4_positions_have_radians_and_altitudes(tmp_path):
    header = "timestamp,lat,lon,alt,vel_n,yaw,eph,epv"
    pose = pose_of(track_of(tmp_path, header, lambda n: f"{5_080_903_927 + 100_000 * n},47.3,8.5,432,0,-1.5708,1.6,2"))
    assert (pose.body.yaw, pose.altitude, pose.height) == (pytest.approx(-90, abs=0.01), 432, None)


def test_px4_attitudes_have_numbered_quaternions(tmp_path):
    header = "timestamp,rollspeed,q[0],q[1],q[2],q[3],delta_q_reset[0]"
    pose = pose_of(track_of(tmp_path, header, lambda n: f"{5_080_903_927 + 100_000 * n},0,0.70711,0,0,0.70711,1"))
    assert pose.body.yaw == pytest.approx(90, abs=0.01)


def test_mavlink_messages_take_turns(tmp_path):
    fields = [f"GLOBAL_POSITION_INT.{name}" for name in ("lat", "lon", "relative_alt", "hdg")]
    header = ",".join(["timestamp", *fields, "ATTITUDE.roll", "ATTITUDE.pitch", "ATTITUDE.yaw"])
    cells = "-353619363,1491642653,76231,2865,,,", ",,,,0.1,0.2,0.5"
    pose = pose_of(track_of(tmp_path, header, lambda n: f"{START_S + n / 10},{cells[n % 2]}"))
    assert astuple(pose.body) == pytest.approx((28.65, 11.46, 5.73), abs=0.01)


def test_a_clock_that_waits_for_a_fix_gives_way(tmp_path):
    header = "timestamp,TimeMS,Lat,Lng,RelAlt"
    track = track_of(tmp_path, header, lambda n: f"{START_S + n / 10},{(n > 3) * (604_000_000 + 100 * n)},-35,149,2")
    assert track.span() == pytest.approx((0, 2.9))


def test_airdatas_whole_seconds_get_their_fractions(tmp_path):
    def row(n):
        return f"{100 * n},2024-05-31 14:03:{27 + (n + 7) // 10},47.25,8.5,200"

    pose = pose_of(track_of(tmp_path, "time(millisecond),datetime(utc),latitude,longitude,height(feet)", row))
    assert pose.utc_us / 1e6 - START_S == pytest.approx(1.7, abs=1e-3)


def test_litchis_gimbal_is_in_tenths(tmp_path):
    header = "latitude,longitude,time(millisecond),pitch(deg),roll(deg),yaw(deg),gimbalPitchRaw,gimbalRollRaw"
    pose = pose_of(track_of(tmp_path, header, lambda n: f"47.25,8.5,{100 * n},-5,1,30,-455,10"))
    assert astuple(pose.camera) == pytest.approx((30, -45.5, 1))


def test_of_two_like_columns_the_one_with_a_unit_is_read(tmp_path):
    header = "OSD.flyTime,OSD.flyTime [s],OSD.latitude,OSD.longitude"
    assert track_of(tmp_path, header, lambda n: f"0m {n / 10}s,{n / 10},47.25,8.5").span() == pytest.approx((0, 2.9))
