"""`overfly run` and `overfly receive`, as a user and systemd start them."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from fractions import Fraction

import av
import pytest

from onboard.cli.main import main
from onboard.frame import Frame, Video
from onboard.stream.videoout import open_video_out
from tests.daemon.rig import Camera, free_port, until
from tests.support import assert_refused, overfly

QUICK = ("--codec", "h264", "--preset", "ultrafast")


@contextmanager
def started(*words, **options):
    command = [sys.executable, "-m", "onboard", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process):
    process.send_signal(signal.SIGTERM)
    out, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return out


def count_frames(path):
    with av.open(str(path)) as container:
        return sum(1 for _ in container.decode(video=0))


@pytest.fixture
def clip(tmp_path):
    camera, out = Camera(), open_video_out(tmp_path / "clip.y4m", Video(128, 96, Fraction(10)))
    for index in range(15):
        out.write(Frame(camera.picture(), index * 100_000))
    out.close()
    return tmp_path / "clip.y4m"


@pytest.mark.parametrize("suffix", [".ofly", ".mkv"])
def test_a_file_is_played_at_its_rate_and_received_whole(clip, tmp_path, suffix):
    output = tmp_path / f"got{suffix}"
    with started("receive", "udp://127.0.0.1:0", "-o", output) as receiver:
        url = receiver.stdout.readline().split()[-1]
        done = overfly("run", "--source", clip, "--link", url, "--bitrate", "100k", *QUICK, "--json")
        assert done.returncode == 0, done.stderr
        status = json.loads(done.stdout)
        source = status["sources"][0]
        assert source["captured"] == 15 and status["uptime"] >= 1.4
        assert f"channel 0: {source['coded']} frames, 0 lost" in finished(receiver)
    if suffix == ".ofly":
        records, output = output, tmp_path / "got.y4m"
        assert main(["decode", str(records), "-o", str(output)]) == 0
    assert count_frames(output) == source["coded"]


def test_under_systemd_it_reports_readiness_feeds_the_watchdog_and_stops_cleanly(clip, tmp_path):
    (tmp_path / "overfly.toml").write_text(
        '[[source]]\ninput = "clip.y4m"\nloop = true\n[archive]\nfolder = "card"\nreserve_mb = 1\n'
    )
    name = f"overfly-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(120)
        environment = os.environ | {"NOTIFY_SOCKET": f"@{name}"}
        with started("run", "--config", tmp_path / "overfly.toml", "--json", env=environment) as daemon:
            assert systemd.recv(4096) == b"READY=1"
            for _ in range(2):
                until(lambda: systemd.recv(4096) == b"STATUS=camera live\nWATCHDOG=1")
            source = json.loads(finished(daemon))["sources"][0]
        until(lambda: systemd.recv(4096) == b"STOPPING=1")
    assert 10 < source["captured"] == sum(map(count_frames, (tmp_path / "card").rglob("*.mkv")))


def test_after_a_kill_the_next_start_recovers_the_recording_and_overwrites_nothing(clip, tmp_path):
    card = tmp_path / "card"
    with started("run", "--source", clip, "--loop", "--archive", card):
        until(lambda: any(path.stat().st_size > 20_000 for path in card.rglob("*.mkv*")))
    done = overfly("run", "--source", clip, "--archive", card)
    assert done.returncode == 0, done.stderr
    counts = [count_frames(path) for path in sorted(card.rglob("*.mkv"))]
    assert len(counts) == 2 and counts[0] > 0 and counts[1] == 15


def test_a_camera_that_never_comes_is_a_failure(tmp_path):
    done = overfly("run", "--source", "/dev/v4l/by-id/no-such-camera", "--archive", tmp_path, "--seconds", 1.5)
    assert_refused(done, "no frame came from camera", "no-such-camera")


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("run --archive card", "give --source"),
        ("run --source missing.mp4 --archive card", "missing.mp4"),
        ("run --source clip.y4m --source sim --archive card", "[[source]] for each"),
        ("run --source sim:size=128x96 --camera nocam.txt --archive card --seconds 1", "nocam.txt does not exist"),
        ("run --config missing.toml", "does not exist"),
        ("run --source clip.y4m --link http://127.0.0.1:{port}", "udp://HOST:PORT"),
        ("run --source clip.y4m --link udp://127.0.0.1:{port} --roi 900,9,9,9", "outside"),
        ("run --source clip.y4m --link udp://127.0.0.1:{port} --key clip.y4m", "key file"),
        ("run --source clip.y4m --link udp://127.0.0.1:{port} --mavlink udp://127.0.0.1:{port}", "cannot listen"),
        ("run --source clip.y4m --archive clip.y4m", "clip.y4m"),
        ("receive udp://127.0.0.1:{port}", "cannot listen"),
        ("receive udp://127.0.0.1:0 -o clip.y4m", "exists already"),
        ("receive udp://127.0.0.1:0 -o out.avi", ".ofly"),
        ("receive udp://127.0.0.1:0 --map nowhere", "nowhere"),
        ("receive udp://127.0.0.1:0 --web nonsense", "host and a port"),
        ("receive udp://127.0.0.1:0 -o out.ofly --seconds 0.2", "nothing arrived"),
    ],
)
def test_bad_input_gets_one_line_and_harms_nothing(clip, words, phrase, capsys, monkeypatch):
    monkeypatch.chdir(clip.parent)
    before = clip.read_bytes()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        assert main(words.format(port=taken.getsockname()[1]).split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert phrase in line and list(clip.parent.iterdir()) == [clip] and clip.read_bytes() == before


def test_the_relay_hands_the_picture_to_a_stock_decoder(clip):
    relay = f"udp://127.0.0.1:{free_port()}"
    with started("receive", "udp://127.0.0.1:0", "--relay", relay) as receiver:
        url = receiver.stdout.readline().split()[-1]
        with started("run", "--source", clip, "--loop", "--link", url, *QUICK):
            with av.open(relay, options={"analyzeduration": "1500000"}, timeout=120) as player:
                assert next(player.decode(video=0)).width == 128
            finished(receiver)


def test_a_standard_stream_that_cannot_be_kept_as_records_is_warned_of_at_once(clip, tmp_path):
    with started("receive", "udp://127.0.0.1:0", "-o", tmp_path / "got.ofly", "--seconds", 120) as receiver:
        url = receiver.stdout.readline().split()[-1]
        with started("run", "--source", clip, "--loop", "--mode", "standard", "--link", url, *QUICK):
            assert receiver.stdout.readline().startswith("warning: a standard stream has no records to keep")


def test_a_run_that_recorded_nothing_ends_with_the_disks_own_fault(clip, tmp_path, capsys):
    (config := tmp_path / "overfly.toml").write_text(
        f'[archive]\nfolder = "card"\nreserve_mb = {shutil.disk_usage(tmp_path).free // 1_000_000 + 10_000}\n'
    )
    assert main(["run", "--config", str(config), "--source", str(clip)]) == 2
    line = capsys.readouterr().err
    assert "no frame was recorded from camera" in line and "is down to its reserve" in line


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("--source clip.y4m --map nomap", "not a map"),
        ("--source clip.y4m --link udp://127.0.0.1:21900 --key nokey", "nokey does not exist"),
        ("--source clip.y4m --telemetry nolog.csv", "nolog.csv"),
        ("--source clip.y4m --roi 900,9,9,9", "outside"),
        ("--source nofile.mp4", "nofile.mp4 does not exist"),
        ("--source sim:trun", "no flight path"),
        ("--source udp://127.0.0.1", "no stream address"),
        ("--source /dev/video250?size=big", "no camera setting"),
        ("--source /dev/video250 --camera nocam.txt", "nocam.txt does not exist"),
        ("--source /dev/video250 --roi 1,2,3", "four numbers"),
        ("--source /dev/video250?fps=30 --roi 900,9,9,9 --roi geo:47,8", None),
        ("--source clip.y4m --mavlink udp://127.0.0.1:21901", None),
    ],
)
def test_check_reads_every_file_but_opens_no_device_or_port(clip, words, phrase, capsys, monkeypatch):
    monkeypatch.chdir(clip.parent)
    monkeypatch.setattr(socket, "socket", None)
    assert main(["run", "--check", "--archive", "card", *words.split()]) == (2 if phrase else 0)
    printed = capsys.readouterr()
    assert phrase in printed.err if phrase else "valid" in printed.out
    assert list(clip.parent.iterdir()) == [clip]
