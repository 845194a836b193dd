"""The simulated autopilot, as pymavlink sees it."""

import math
from collections import Counter

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.sim.autopilot import BOOT_S, LOG_RATES, Autopilot
from onboard.sim.flight import Flight
from onboard.sim.paths import InsErrors

FLIGHT = Flight(path="turn", wobble=0, ins=InsErrors(0, 0, 0))


class Client:
    def __init__(self, rates=None):
        self.autopilot = Autopilot(FLIGHT.ins_pose, rates)
        self.link = mavlink.MAVLink(self, 1, 100)
        self.seconds = 0.0

    def write(self, data):
        self.autopilot.receive(b"\x00noise" + data, self.seconds)

    def listen(self, seconds):
        times, self.seconds = self.seconds + np.arange(0, seconds, 0.005), self.seconds + seconds
        return self.link.parse_buffer(b"".join(data for at in times for data in self.autopilot.due(float(at)))) or []

    def count(self, seconds):
        return Counter(message.get_type() for message in self.listen(seconds))

    def command(self, command, *parameters, system=1):
        self.link.command_long_send(system, 1, command, 0, *parameters, *[0] * (7 - len(parameters)))
        return self.listen(0.005)


def results(messages):
    return [each.result for each in messages if each.get_type() == "COMMAND_ACK"]


def test_it_sends_only_heartbeats_until_asked_and_forgets_at_a_reboot():
    client = Client()
    assert client.count(2) == {"HEARTBEAT": 2}
    assert results(client.command(511, 30, 50_000)) == [mavlink.MAV_RESULT_ACCEPTED]
    client.link.request_data_stream_send(1, 1, mavlink.MAV_DATA_STREAM_POSITION, 4, 1)
    assert client.count(2) == {"HEARTBEAT": 2, "ATTITUDE": 40, "GLOBAL_POSITION_INT": 8}
    client.command(511, 30, -1)
    assert client.count(1) == {"HEARTBEAT": 1, "GLOBAL_POSITION_INT": 4}
    client.autopilot.reboot(client.seconds)
    assert client.count(2) == {"HEARTBEAT": 2}
    assert [each.time_boot_ms for each in client.command(512, 2) if each.get_type() == "SYSTEM_TIME"] == [2000]


@pytest.mark.parametrize(
    ("command", "result"),
    [((511, 9999, 1e5), 2), ((511, 30, 10), 2), ((511, 30, math.nan), 2), ((511, math.nan, 0), 2), ((400, 1), 3)],
)
def test_what_it_cannot_do_is_turned_down(command, result):
    client = Client()
    assert results(client.command(*command)) == [result]
    assert results(client.command(*command, system=2)) == []


def test_time_sync_is_answered_with_the_clock_that_stamps_the_messages():
    client = Client({"ATTITUDE": 1})
    client.seconds = 3.0
    client.link.timesync_send(0, 12345)
    heard = {each.get_type(): each for each in client.listen(0.005)}
    assert heard["TIMESYNC"].ts1 == 12345
    assert heard["TIMESYNC"].tc1 / 1e6 == heard["ATTITUDE"].time_boot_ms == 1000 * (BOOT_S + 3)


def test_the_messages_tell_the_pose_and_its_rates_of_change():
    client = Client(LOG_RATES)
    client.seconds = 6.0  # A quarter of the circle: flying east.
    heard, pose = {each.get_type(): each for each in client.listen(0.005)}, FLIGHT.pose(6)
    attitude, place = heard["ATTITUDE"], heard["GLOBAL_POSITION_INT"]
    assert np.degrees([attitude.yaw, attitude.yawspeed]) == pytest.approx([90, 15], abs=0.01)
    assert [place.lat / 1e7, place.lon / 1e7] == pytest.approx([pose.position.lat, pose.position.lon], abs=1e-7)
    assert [place.relative_alt, place.hdg, place.vx, place.vy] == pytest.approx([80_000, 9000, 0, 1200], abs=40)
    assert heard["GIMBAL_DEVICE_ATTITUDE_STATUS"].q == pytest.approx(pose.camera.quaternion(), abs=1e-6)
    assert heard["SYSTEM_TIME"].time_unix_usec == pose.utc_us
