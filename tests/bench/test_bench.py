"""`overfly bench` against real daemons, on a pseudo-terminal and loopback. No mark here is one of speed."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from onboard.sim.bench.hardware import check_board
from onboard.sim.bench.local import free_udp_address
from onboard.sim.board import Board, process_seconds
from onboard.sim.files import write_flight
from onboard.sim.flight import Flight
from onboard.sim.worker import Worker
from tests.support import assert_refused, overfly

SCENARIO = """
[scenario]
seconds = 7
[flight]
size = 192x128
fps = 8
height = 30
noise = 3
[daemon]
preset = ultrafast
bitrate = 300k
record = yes
[events]
0 = loss 3 %
0 = bitrate 140k
0.5 = blackout 0.5
1.5 = budget 100 W
[pass]
frames_shown = 1 %
psnr = 24
poses = 30 %
position_error = 12 m
recovery = 7 s
link_peak = 150 %
recorded = 1 %
"""


def bench(folder, *words, scenario=SCENARIO):
    """The finished command, and each check's failure message or None."""
    (folder / "small.ini").write_text(scenario)
    done = overfly("bench", folder / "small.ini", "-o", folder / "out", "--wait", 200, *words)
    assert not done.stderr
    cases = ElementTree.parse(folder / "out" / "junit.xml").iter("testcase")
    return done, {case.get("name"): next((f.get("message") for f in case.iter("failure")), None) for case in cases}


def broken(fault):
    return shlex.join([sys.executable, str(Path(__file__).with_name("broken_daemon.py")), fault])


def test_the_real_daemon_passes(tmp_path):
    done, failures = bench(tmp_path)
    assert done.returncode == 0, done.stdout
    assert failures.keys() >= {"starts", "stops", "wrong_frames", "psnr", "poses", "recorded"}
    assert (tmp_path / "out" / "report.html").read_text().count("<svg") >= 6


def test_a_careless_daemon_fails_on_each_of_its_faults(tmp_path):
    done, failures = bench(tmp_path, "--daemon", broken("careless"))
    assert done.returncode == 1
    assert {name for name, why in failures.items() if why} == {"wrong_frames", "poses", "position_error", "link_peak"}


def test_a_daemon_that_crashes_fails_and_its_last_words_are_kept(tmp_path):
    done, failures = bench(tmp_path, "--daemon", broken("crashing"))
    assert (done.returncode, failures["stops"]) == (1, "exit code 3 before it was asked to stop")
    assert "out of cheese" in (tmp_path / "out" / "report.html").read_text()


def test_no_daemon_at_all_fails(tmp_path):
    done, failures = bench(tmp_path, "--video", free_udp_address(), "--listen", "udp://127.0.0.1:0", "--wait", 0.3)
    assert (done.returncode, list(failures)) == (1, ["starts"])
    assert "no picture" in failures["starts"]


def test_a_running_daemon_gets_a_recorded_flight_and_its_settings_back(tmp_path):
    write_flight(Flight(size=(192, 128), fps=8, height=30), tmp_path, 24)
    video, mavlink, link = (free_udp_address() for _ in range(3))
    words = ["--source", video, "--mavlink", mavlink, "--link", link, "--bitrate", "200k", "--preset", "ultrafast"]
    scenario = "[scenario]\nseconds = 3\n[flight]\nreplay = video.mkv\ntelemetry = poses.csv\n"
    scenario += "[events]\n0 = budget 50\n[pass]\npsnr = 24\nposes = 30"
    with subprocess.Popen([sys.executable, "-m", "onboard", "run", *words, "--json"], stdout=subprocess.PIPE) as daemon:
        try:
            done, _ = bench(tmp_path, "--video", video, "--mavlink", mavlink, "--listen", link, scenario=scenario)
        finally:
            daemon.terminate()
        status = json.load(daemon.stdout)
    assert done.returncode == 0, done.stdout
    assert (status["link"]["limit"], status["power"]["budget"]) == (200_000, None)


@pytest.mark.parametrize("alive", [True, False])
def test_the_board_check_tells_a_live_power_sensor_from_a_stuck_one(tmp_path, alive):
    board = Board(tmp_path)

    def step():
        time.sleep(0.1)
        board.step(time.monotonic(), process_seconds(os.getpid()) if alive else None)

    with Worker("board", step):
        (outcome,) = check_board(["sensors"], tmp_path)
    assert [check.state for check in outcome.checks] == ["passed", "passed" if alive else "failed"]


def test_a_machine_without_the_hardware_fails_the_board_checks(tmp_path):
    done = overfly("bench", "--board", "--sensors", tmp_path, "-o", tmp_path)
    assert done.returncode == 1, done.stderr
    assert "0 passed, 4 failed" in done.stdout


@pytest.mark.parametrize(
    ("words", "phrase"),
    [(("--video", "udp://127.0.0.1:9"), "--listen"), (("absent.ini",), "does not exist"), (("-o", "."), "--force")],
)
def test_a_bad_command_is_refused_before_anything_runs(tmp_path, words, phrase):
    (tmp_path / "report.html").write_text("mine")
    assert_refused(overfly("bench", *words, cwd=tmp_path), phrase)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
