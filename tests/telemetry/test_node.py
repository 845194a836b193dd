import math
import os
import select
import time

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.daemon.address import parse_address
from onboard.daemon.ports import open_port
from onboard.pose import Attitude, Pose, Position
from onboard.sim.autopilot import Autopilot
from onboard.telemetry.framing import Framer
from onboard.telemetry.node import MavlinkNode
from tests.telemetry.made import assert_near, degrees_between, gps, heartbeat, packed, pose_messages, truth
from tools.telemetry_rig import Wire


def flying(*more, seconds=0.0):
    node = MavlinkNode()
    for message in (heartbeat(), *pose_messages(truth(0), 90_000), *more):
        node.receive(packed(message), round(seconds * 1e6))
    return node


def test_it_asks_for_its_rates_and_timesync_takes_out_the_delay():
    wire = Wire(truth, delay_s=0.08, jitter_s=0.004)
    wire.run(6)
    assert (wire.autopilot.rates["ATTITUDE"], wire.autopilot.rates["GLOBAL_POSITION_INT"]) == (25, 10)
    for seconds in (5.5, 6):  # The second is ahead of the newest message.
        assert_near(wire.pose_at(seconds), truth(seconds), metres=0.1, degrees=0.05)
    assert wire.pose_at(5.5).utc_us == pytest.approx(truth(5.5).utc_us, abs=5000)
    state = wire.node.state(wire.clock_us(6))
    assert (state.connected, state.armed, state.battery.amps, state.battery.percent) == (True, True, 15, 100)


def test_it_leaves_a_faster_rate_alone():
    wire = Wire(truth, rates={"ATTITUDE": 100})
    wire.run(5)
    assert wire.autopilot.rates["ATTITUDE"] == 100


def test_it_recovers_from_a_reboot_and_gives_no_pose_in_a_gap():
    wire = Wire(truth)
    wire.run(4)
    wire.run(11, cut=True)
    assert wire.pose_at(8) is None
    assert not wire.node.state(wire.clock_us(11)).connected
    wire.autopilot.reboot(10)
    wire.run(16)
    assert wire.node.state(wire.clock_us(16)).reboots == 1
    assert_near(wire.pose_at(15.5), truth(15.5), metres=0.1, degrees=0.05)
    assert wire.pose_at(8) is None


def test_its_history_stays_short():
    wire = Wire(truth, step_s=0.1)
    wire.run(70)
    assert wire.pose_at(45) is not None
    assert wire.pose_at(35) is None


def test_line_noise_costs_no_frame():
    rng, framer = np.random.default_rng(3), Framer()
    frames = [packed(pose_messages(truth(0), at)[at % 2], force_mavlink1=at % 3 == 0) for at in range(1500)]
    data = b"".join(rng.bytes(rng.integers(40)) + frame for frame in frames) + bytes(300)
    found = [message for at in range(0, len(data), 37) for message in framer.feed(data[at : at + 37])]
    assert [message.time_boot_ms for message in found] == list(range(1500))
    assert framer.skipped == len(data) - sum(map(len, frames))


def test_a_stale_position_without_a_fix_is_not_used():
    node = MavlinkNode()
    for message in (heartbeat(), gps(1), *pose_messages(truth(0), 90_000)):
        node.receive(packed(message), 0)
    assert node.pose_at(0).position is None
    assert node.pose_at(0).body.yaw == pytest.approx(30)


def test_a_reset_of_the_estimator_is_not_smoothed_over():
    node = flying()
    jumped = Pose(Position(47.26, 8.5), 40.5, 440.5, body=Attitude(120, 2.5, -4.5))
    node.receive(b"".join(map(packed, pose_messages(jumped, 90_100))), 100_000)
    assert_near(node.pose_at(40_000), truth(0))
    assert_near(node.pose_at(60_000), jumped)


def test_it_follows_the_autopilot_and_not_a_ground_station_or_a_second_aircraft():
    node = MavlinkNode()
    node.receive(packed(heartbeat(kind=mavlink.MAV_TYPE_GCS), 255, 190), 0)
    for system, seconds in ((4, 0), (5, 3)):
        for message in (heartbeat(armed=system == 5), *pose_messages(truth(seconds), 90_000 + seconds)):
            node.receive(packed(message, system), 0)
    assert_near(node.pose_at(0), truth(0))
    assert node.state(0).armed is False
    assert {frame[5] for frame in node.poll(0)} == {4}


def gimbal(flags):
    quaternion = Attitude(10, -60, 0).quaternion().tolist()
    return mavlink.MAVLink_gimbal_device_attitude_status_message(0, 0, 90_000, flags, quaternion, 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("message", "yaw"),
    [
        (gimbal(64), 10),
        (gimbal(16), 10),
        (gimbal(32 | 16), 40),
        (gimbal(0), 40),
        (mavlink.MAVLink_mount_orientation_message(90_000, 0, -60, 10, 0), 40),
        (mavlink.MAVLink_mount_orientation_message(90_000, 0, -60, 10, 77), 77),
        (mavlink.MAVLink_mount_status_message(0, 0, -6000, 0, 1000), 40),
    ],
)
def test_a_gimbal_takes_the_heading_but_not_the_tilt_of_the_aircraft(message, yaw):
    assert degrees_between(flying(message).pose_at(0).camera, Attitude(yaw, -60, 0)) < 0.01


def test_the_ground_itself_is_preferred_to_home():
    def ranged(centimetres, orientation=25):
        return mavlink.MAVLink_distance_sensor_message(90_000, 20, 5000, centimetres, 0, 0, orientation, 0)

    terrain = mavlink.MAVLink_terrain_report_message(0, 0, 100, 410, 30.5, 0, 0)
    upright = math.cos(math.radians(2.5)) * math.cos(math.radians(4.5))
    assert flying(terrain).pose_at(0).height == 30.5
    assert flying(ranged(2000), terrain).pose_at(0).height == pytest.approx(20 * upright)
    assert flying(ranged(5000), ranged(2000, orientation=0)).pose_at(0).height == 40.5


def test_radio_status_is_heard_from_any_address():
    node = MavlinkNode()
    node.receive(packed(mavlink.MAVLink_radio_status_message(200, 190, 35, 0, 0, 7, 0), 51, 68), 5)
    assert tuple(node.state(5).radio) == (35, 200, 190, 7, 5)


def test_a_pose_comes_over_a_serial_line():
    master, slave = os.openpty()
    port = open_port(parse_address(f"serial://{os.ttyname(slave)}?baud=57600"), listen=True)
    node, autopilot, started = MavlinkNode(), Autopilot(lambda _: truth(0)), time.monotonic()
    pose = None
    while (pose is None or None in (pose.position, pose.body)) and (seconds := time.monotonic() - started) < 60:
        if select.select([master], [], [], 0)[0]:
            autopilot.receive(os.read(master, 4096), seconds)
        os.write(master, b"\xfd\x00\xff" + b"".join(autopilot.due(seconds)))
        for data in port.read(0.02):
            node.receive(data, round(seconds * 1e6))
        port.write(b"".join(node.poll(round(seconds * 1e6))))
        pose = node.pose_at(round(seconds * 1e6))
    port.close()
    os.close(master)
    os.close(slave)
    assert_near(pose, truth(0))
