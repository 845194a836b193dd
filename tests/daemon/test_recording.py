"""The archive and the autopilot as the daemon wires them, beside the live stream."""

import json
import os
import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import av
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.daemon import flightlog, recording
from onboard.daemon.capture import Shot
from onboard.daemon.config import ArchiveConfig, LinkConfig, MavlinkConfig, ServiceConfig, SourceConfig
from onboard.daemon.ports import open_port
from onboard.daemon.stages import Shift
from onboard.flights import list_flights, open_flight
from onboard.frame import Frame, Video
from onboard.pose import Attitude, Pose, Position
from onboard.sim.autopilot import Autopilot
from onboard.stream.archive import Policy
from tests.daemon.rig import CAMERA, QUICK, Camera, flying, until
from tests.support import SAMPLES

LISTENING = MavlinkConfig(url="udp://127.0.0.1:0")
POSE = Pose(Position(47.5, 8.25), 80.0, 500.0, Attitude(0, -90, 0), Attitude(0, 0, 0))


def archive_in(folder, record="always", **policy):
    return ArchiveConfig(folder=folder, record=record, policy=Policy(**{"reserve_mb": 1} | policy))


def frames_on_disk(folder):
    count = 0
    for path in folder.rglob("*.mkv"):
        with av.open(str(path)) as container:
            count += sum(1 for _ in container.decode(video=0))
    return count


class Peer:
    """One MAVLink component that talks to the daemon."""

    def __init__(self, rig, system, component):
        self.port = open_port(rig.daemon.mavlink_address, listen=False)
        self.link = mavlink.MAVLink(self.port, system, component)
        self.heard = []

    def has_heard(self, kind, fits=lambda message: True):
        self.heard += [message for data in self.port.read(0.02) for message in self.link.parse_buffer(data) or ()]
        return next((message for message in self.heard if message.get_type() == kind and fits(message)), None)

    def command(self, number, *parameters):
        self.heard.clear()
        self.link.command_long_send(0, 100, number, 0, *[*parameters, *[0] * 7][:7])
        return until(lambda: self.has_heard("COMMAND_ACK", lambda ack: ack.command == number)).result


@contextmanager
def peer(rig, system=255, component=190):
    opened = Peer(rig, system, component)
    yield opened
    opened.port.close()


def test_the_archive_has_every_frame_whatever_the_link_does(tmp_path):
    with flying(Camera(), archive=archive_in(tmp_path), on_coded=lambda *_: time.sleep(0.2)) as rig:
        rig.radio.loss = 1.0
        until(lambda: rig.source()["archive"]["frames"] > 25 and rig.source()["archive"]["recording"])
    source = rig.source()
    assert source["dropped"] and source["captured"] == source["archive"]["frames"] == frames_on_disk(tmp_path)


def test_a_stalled_disk_holds_up_nothing_and_its_losses_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "_QUEUE_S", 0.3)
    monkeypatch.setattr(recording, "_STALLED_S", 0.3)
    working = threading.Event()
    working.set()
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda _: working.wait())
    with flying(Camera(), archive=archive_in(tmp_path)) as rig:
        until(lambda: rig.source()["archive"]["frames"])
        working.clear()
        until(lambda: rig.has_fault("disk has stalled") and rig.source()["archive"]["dropped"] > 5)
        rig.more_frames(10)
        stalled = rig.source()["archive"]
        assert not stalled["recording"]
        working.set()
        until(lambda: rig.source()["archive"]["frames"] > stalled["frames"] + 10)
    source = rig.source()
    assert source["captured"] == frames_on_disk(tmp_path) + source["archive"]["dropped"]


@pytest.mark.parametrize(("waited", "warns"), [(0.1, False), (0.6, True)])
def test_the_archive_is_behind_when_frames_wait_and_not_when_they_come_in_a_burst(tmp_path, monkeypatch, waited, warns):
    clock, camera = SimpleNamespace(monotonic=lambda: 0.0), Camera()
    monkeypatch.setattr(recording, "time", clock)
    archive = recording.Recording(tmp_path, "camera", Policy(reserve_mb=1), lambda *_: None)
    archive.wanted = True
    for index in range(12):
        archive.offer(Shot(Video(128, 96, Fraction(5)), Frame(camera.picture(), index * 200_000)))
    archive.inbox.close()
    clock.monotonic = lambda: waited
    archive.work(Shift())
    assert ("falling behind" in (archive.notice.text or "")) == warns and frames_on_disk(tmp_path) == 12


def test_a_full_disk_is_reported_and_the_stream_goes_on(tmp_path):
    free_mb = os.statvfs(tmp_path).f_bavail * os.statvfs(tmp_path).f_frsize // 1_000_000
    with flying(Camera(), archive=archive_in(tmp_path, reserve_mb=free_mb + 10_000)) as rig:
        until(lambda: rig.source()["archive"]["fault"])
        rig.more_frames()
    archive = rig.source()["archive"]
    assert (archive["recording"], archive["frames"], archive["dropped"]) == (False, 0, rig.source()["captured"])


@pytest.mark.parametrize("manifest", [None, "{"])
def test_a_missing_or_damaged_map_is_reported_and_stops_neither_recording_nor_stream(tmp_path, manifest):
    if manifest:
        (tmp_path / "map.json").write_text(manifest)
    source = replace(CAMERA, coding=replace(QUICK, map=tmp_path))
    with flying(Camera(), sources=(source,), archive=archive_in(tmp_path / "card")) as rig:
        rig.more_frames()
        assert rig.has_fault("going on with no map")
    assert frames_on_disk(tmp_path) == rig.source()["captured"]


def test_a_busy_mavlink_port_is_awaited_while_the_recording_runs(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        busy = MavlinkConfig(url=f"udp://127.0.0.1:{taken.getsockname()[1]}")
        with flying(Camera(), mavlink=busy, archive=archive_in(tmp_path)) as rig, peer(rig, 1, 1) as pilot:
            until(lambda: rig.source()["archive"]["frames"])
            assert rig.has_fault("cannot listen")
            taken.close()
            until(lambda: pilot.link.heartbeat_send(2, 3, 128, 0, 4) or rig.daemon.status()["mavlink"]["armed"])
            assert not rig.has_fault("cannot listen")


def test_a_screen_is_recorded_with_its_text(tmp_path):
    screen = SourceConfig(input="sim:screen,size=640x360,fps=4", coding=replace(QUICK, mode="screen"))
    with flying(sources=(screen,), archive=archive_in(tmp_path)) as rig:
        rig.more_frames(3)
    logged = "".join(path.read_text() for path in tmp_path.rglob("*.csv"))
    words = [text.text for text in rig.frames[0].texts if text.text.isalpha()]
    assert words and all(word in logged for word in words)


def test_poses_from_mavlink_reach_the_ground_and_the_archive(tmp_path):
    autopilot = Autopilot(lambda _: POSE)
    with flying(Camera(), mavlink=LISTENING, archive=archive_in(tmp_path)) as rig, peer(rig) as wire:

        def has_pose():
            for data in wire.port.read(0.01):
                autopilot.receive(data, time.monotonic() - start)
            for data in autopilot.due(time.monotonic() - start):
                wire.port.write(data)
            pose = rig.frames[-1].frame.pose if rig.frames else None
            return pose and pose.position and pose.camera and pose

        start = time.monotonic()
        pose = until(has_pose)
        assert (pose.position, pose.height, round(pose.camera.pitch)) == (POSE.position, 80.0, -90)
        assert rig.source()["posed"]
    with open_flight(list_flights(tmp_path)[0]) as recorded:
        assert any(frame.pose and frame.pose.position == POSE.position for frame in recorded)


def test_recording_follows_arming_and_each_flight_has_its_log(tmp_path):
    with flying(Camera(), mavlink=LISTENING, archive=archive_in(tmp_path, "armed")) as rig, peer(rig, 1, 1) as pilot:
        for flights, armed in ((0, False), (1, True), (1, False), (2, True)):

            def settled(flights=flights, armed=armed):
                pilot.link.heartbeat_send(2, 3, 128 * armed, 0, 4)
                logs = sorted(tmp_path.glob("logs/*"))
                last = logs[-1].read_text().splitlines()[1:] if len(logs) == flights + 1 else None
                logged = last and json.loads(last[-1])["mavlink"]["armed"] is armed
                return logged and rig.source()["archive"]["recording"] is armed

            until(settled)
            assert bool(rig.source()["archive"]["frames"]) == bool(flights)
    assert len(list_flights(tmp_path)) == 2


def test_a_ground_stations_buttons_work_and_faults_reach_the_pilot(tmp_path):
    with flying(Camera((256, 192)), mavlink=LISTENING, archive=archive_in(tmp_path, "manual")) as rig, peer(rig) as gcs:
        rig.more_frames()
        for command, on in ((2500, True), (2501, False)):
            assert gcs.command(command) == 0
            until(lambda on=on: rig.source()["archive"]["recording"] is on)
        assert gcs.command(2000, 0, 0, 1) == 0
        assert until(lambda: gcs.has_heard("CAMERA_IMAGE_CAPTURED")).capture_result == 1
        assert len(list(tmp_path.rglob("*.jpg"))) == 1
        assert gcs.command(2005, 0.5, 0.25, 0.75, 0.5) == 0
        status = until(lambda: gcs.has_heard("CAMERA_TRACKING_IMAGE_STATUS", lambda told: told.tracking_status == 1))
        assert status.rec_top_y == pytest.approx(0.25, abs=0.05)
        assert gcs.command(2010) == gcs.command(2503, 1) == 0
        until(lambda: rig.source()["spared"] > 3)
        assert gcs.command(2502, 1) == 0 and gcs.command(2502, 5) != 0
        rig.more_frames()
        rig.camera.plugged = False
        until(lambda: gcs.has_heard("STATUSTEXT", lambda told: "unplugged" in told.text))
    assert all(map(rig.camera.is_true, rig.frames))


def test_a_full_radio_buffer_lowers_the_rate():
    with flying(Camera(), mavlink=LISTENING, link=LinkConfig(bitrate=200_000)) as rig, peer(rig, 51, 68) as radio:
        until(
            lambda: (
                radio.link.radio_status_send(90, 90, 10, 0, 0, 0, 0) or rig.daemon.status()["link"]["target"] < 150_000
            )
        )


def keys_of(value):
    if isinstance(value, list):
        return set().union(*map(keys_of, value))
    items = value.items() if isinstance(value, dict) and "encoder" not in value else ()
    return {f"{key}.{inner}" for key, each in items for inner in keys_of(each) or [""]}


def test_the_flight_log_has_all_that_version_1_had(tmp_path):
    with flying(
        Camera(), service=ServiceConfig(state=tmp_path), archive=archive_in(tmp_path), mavlink=LISTENING
    ) as rig:
        rig.more_frames()
    header, *_, last = map(json.loads, (tmp_path / "logs" / "flight-000001.jsonl").read_text().splitlines())
    old_header, old = map(json.loads, (SAMPLES / "daemon" / "flight-v1.jsonl").read_text().splitlines())
    assert header == old_header and keys_of(old) <= keys_of(last)
    assert (
        last["sources"][0]["captured"] == rig.source()["captured"]
        and last["link"]["bytes"]
        and last["sources"][0]["psnr"]
    )


def test_old_flight_logs_are_removed_but_no_other_file(tmp_path, monkeypatch):
    monkeypatch.setattr(flightlog, "_KEPT_FILES", 3)
    (tmp_path / "flight-000001.jsonl").write_text("someone's notes")
    for _ in range(5):
        log = flightlog.FlightLog(tmp_path)
        log.inbox.put({"mavlink": None})
        log.inbox.close()
        log.work(Shift())
    assert sorted(int(path.stem[-6:]) for path in tmp_path.iterdir()) == [1, 4, 5, 6]
