import math

import pytest

from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.clock import BootClock
from onboard.telemetry.track import Lengths, Track
from tests.telemetry.made import degrees_between


def lengths(*samples):
    series = Lengths()
    for time, metres in samples:
        series.add_metres(time, metres)
    return series


def test_yaw_and_longitude_take_the_short_way_round():
    track = Track()
    track.add_pose(0, Pose(Position(10, 179.9), body=Attitude(170, 0, 0)))
    track.add_pose(1, Pose(Position(12, -179.7), body=Attitude(-150, 0, 0)))
    pose = track.pose_at(0.5)
    assert (pose.position.lat, pose.position.lon, pose.body.yaw) == pytest.approx((11, -179.9, -170))


def test_a_camera_passes_smoothly_through_straight_down():
    track = Track()
    track.add_pose(0, Pose(camera=Attitude(20, -88, 0)))
    track.add_pose(1, Pose(camera=Attitude(200, -88, 180)))
    assert degrees_between(track.pose_at(0.5).camera, Attitude(20, -90, 0)) < 1e-4


def test_a_gap_is_not_bridged_but_a_slow_log_is():
    gapped = lengths((0, 0), (1, 1), (2, 2), (12, 12), (13, 13))
    assert [gapped.metres_at(time) for time in (2.5, 7, 11.5, 15)] == [2.5, None, 11.5, None]
    assert lengths((0, 0), (10, 10), (20, 20)).metres_at(15) == 15


def test_a_fast_series_is_extrapolated_only_briefly():
    series = lengths(*((step / 20, step / 20) for step in range(21)))
    assert [series.metres_at(time) for time in (1.25, 1.35)] == [pytest.approx(1.25), None]


def test_nothing_is_interpolated_across_a_reset():
    series = Lengths()
    for time, metres, jump in ((0, 0, False), (1, 1, False), (2, 50, True), (3, 51, False)):
        series.add(time, (metres,), jump)
    assert [series.metres_at(time) for time in (1.4, 1.6)] == pytest.approx([1.4, 49.6])


def test_samples_that_are_late_or_not_numbers_are_left_out():
    assert list(lengths((1, 1), (0.5, 9), (2, math.nan), (math.nan, 1), (3, 1e9), (4, 4)).times) == [1, 4]


def test_a_fixed_camera_turns_with_the_airframe_and_a_silent_gimbal_points_nowhere():
    track = Track()
    for time in range(10):
        track.body.add_attitude(time, Attitude(90, 10, 0))
    assert degrees_between(track.pose_at(5).camera, Attitude(90, -80, 0)) < 1e-4
    track.gimbal.add_attitude(0, Attitude(15, -30, 0))
    assert degrees_between(track.pose_at(0).camera, Attitude(105, -30, 0)) < 1e-4
    track.forget(3)
    assert track.pose_at(5).camera is None


def test_the_clock_follows_the_least_delayed_message_across_the_wrap():
    clock, start_ms = BootClock(), 2**32 - 500
    delays = [0.05, 0.01, 0.2, 0.08, 0.3]
    times = [clock.local((start_ms + 250 * at) % 2**32, 100 + at / 4 + delay) for at, delay in enumerate(delays)]
    assert times[1:] == pytest.approx([100.26, 100.51, 100.76, 101.01])
    assert clock.reboots == 0


def test_the_clock_tells_a_late_message_from_a_reboot():
    clock = BootClock()
    assert [clock.local(*each) for each in ((50_000, 10.0), (49_900, 10.1))] == pytest.approx([10.0, 9.9])
    assert (clock.local(3000, 14.0), clock.reboots) == (14.0, 1)


def test_a_timesync_reply_from_another_clock_is_not_believed():
    clock = BootClock()
    clock.round_trip(9.9, 1.7e9, 10.0)
    assert clock.local(50_000, 10.0) == 10.0
