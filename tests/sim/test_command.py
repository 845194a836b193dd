"""`overfly sim`, read back by the product's own readers and by stock ones."""

import csv
import re
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager

import numpy as np
import pytest
from pymavlink import mavutil

from onboard.flights import open_flight
from onboard.frame import psnr, squared_error
from onboard.sim.bench.local import free_udp_address
from onboard.sim.files import write_flight
from onboard.sim.footage import Replayed
from onboard.sim.settings import make_scene
from onboard.sources import open_source
from tests.support import assert_refused, overfly

SETTINGS = {"path": "roll", "size": "192x144", "fps": "10", "height": "30"}
FLAGS = [word for name, value in SETTINGS.items() for word in (f"--{name}", value)]
FLIGHT = make_scene(SETTINGS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sim") / "new" / "flight"
    done = overfly("sim", "-o", folder, "--seconds", 4, *FLAGS)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize(("log", "degrees"), [("poses.csv", 0.001), ("flight.tlog", 1)])
def test_the_files_give_back_the_frames_poses_and_lens(folder, log, degrees):
    with open_flight(folder / "video.mkv", telemetry=folder / log, camera_file=folder / "camera.txt") as source:
        frames = list(source)
    assert (len(frames), source.video.camera) == (40, FLIGHT.camera)
    for frame, wanted in zip(frames, FLIGHT.frames(40, "ins"), strict=True):
        assert squared_error(frame.picture, wanted.picture) == 0
        assert np.hypot(*frame.pose.position.offset_to(wanted.pose.position)) < degrees + 0.01
        assert np.abs(frame.pose.camera.matrix() - wanted.pose.camera.matrix()).max() < np.radians(degrees)


def test_pymavlink_reads_the_log_and_the_truth_has_the_motion(folder):
    with closing(mavutil.mavlink_connection(str(folder / "flight.tlog"))) as log:
        kinds = Counter(message.get_type() for message in iter(log.recv_msg, None))
    assert (kinds["ATTITUDE"], kinds["GLOBAL_POSITION_INT"], kinds["BAD_DATA"]) == (401, 81, 0)
    row = list(csv.reader((folder / "truth.csv").read_text().splitlines()))[1 + 7]
    assert np.array(row[-9:], float) == pytest.approx(FLIGHT.homography(6, 7).ravel())


def test_a_screen_comes_with_its_text(tmp_path):
    display = make_scene({"path": "screen", "size": "640x360"})
    rows = list(csv.DictReader(write_flight(display, tmp_path, 2)[1].read_text().splitlines()))
    assert len(rows) == len(display.texts(0)) + len(display.texts(1))


def test_existing_files_are_kept(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert_refused(overfly("sim", "-o", folder, "--frames", 1), "exists already", "--force")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("words", "phrase"),
    [((), "-o DIR"), (("-o", "x", "--seconds", "1e9"), "at most"), (("--video", "somewhere"), "udp://HOST:PORT")],
)
def test_a_bad_command_is_refused_and_leaves_nothing(tmp_path, words, phrase):
    assert_refused(overfly("sim", *words, cwd=tmp_path), phrase)
    assert not list(tmp_path.iterdir())


def test_a_recording_is_replayed_in_a_loop_with_its_poses(folder):
    with closing(Replayed(folder / "video.mkv", folder / "poses.csv")) as replayed:
        frame = replayed.frame_after(4.25)
        assert frame.time_us == 4_300_000
        assert squared_error(frame.picture, FLIGHT.frame(3).picture) == 0
        assert replayed.pose_at(4.21).height == pytest.approx(FLIGHT.ins_pose(0.2).height, abs=0.001)


@contextmanager
def playing(*words):
    """Gives the addresses that it prints for the daemon."""
    command = [sys.executable, "-m", "onboard", "sim", *FLAGS, "--seconds", "300", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield dict(re.findall(r"--(\w+) '(.*?)'", process.stdout.readline()))
        finally:
            process.kill()


@pytest.mark.parametrize("kind", ["udp", "tcp"])
def test_live_video_is_the_flight(kind):
    url = free_udp_address() if kind == "udp" else "tcp://127.0.0.1:0"
    with playing("--video", url) as given, open_source(given["source"], frames=3, timeout=60) as source:
        picture = list(source)[-1].picture
    assert any(psnr([squared_error(picture, frame.picture)]) > 40 for frame in FLIGHT.frames(900))


@pytest.mark.parametrize("kind", ["pty", "udp", "tcp"])
def test_the_live_autopilot_answers_pymavlink(kind):
    url = {"pty": "pty", "udp": free_udp_address(), "tcp": "tcp://127.0.0.1:0"}[kind]
    with playing("--mavlink", url) as given:
        device = re.sub(r"^serial://|\?.*|//", "", given["mavlink"])
        with closing(mavutil.mavlink_connection(device)) as link:
            assert link.wait_heartbeat(timeout=60)
            link.mav.request_data_stream_send(1, 1, mavutil.mavlink.MAV_DATA_STREAM_POSITION, 10, 1)
            place = link.recv_match(type="GLOBAL_POSITION_INT", blocking=True, timeout=60)
    assert place.relative_alt / 1000 == pytest.approx(30, abs=3)
