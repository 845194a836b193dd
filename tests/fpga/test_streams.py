"""`--kernels fpga-sim` through the real command."""

import json
import subprocess
import sys

import pytest

from onboard.kernels.fpga.layout import CORES
from tests.support import assert_refused, overfly


def clip(folder, *words):
    done = overfly("sim", "-o", folder / "sim", *words)
    assert done.returncode == 0, done.stderr
    return folder / "sim" / "video.mkv"


def encode(video, kernels, *words):
    path = video.with_name(f"{kernels}.ofly")
    done = overfly("encode", video, "-o", path, "--kernels", kernels, "--codec", "h264", "--json", *words)
    assert (done.returncode, done.stderr) == (0, "")
    return path, json.loads(done.stdout)["backends"]


def test_an_aerial_stream_is_that_of_numpy_and_decodes_alike(shared_fpga, tmp_path):
    video = clip(tmp_path, "--path", "turn", "--size", "200x150", "--height", "40", "--fps", "10", "--frames", "5")
    (simulated, backends), (plain, _) = encode(video, "fpga-sim"), encode(video, "numpy")
    assert backends["warp"] == backends["match"] == "fpga-sim"
    assert simulated.read_bytes() == plain.read_bytes()
    for kernels in ("fpga-sim", "numpy"):
        done = overfly("decode", plain, "-o", tmp_path / f"{kernels}.y4m", "--kernels", kernels)
        assert f"warp {kernels}" in done.stdout, done.stderr
    assert (tmp_path / "fpga-sim.y4m").read_bytes() == (tmp_path / "numpy.y4m").read_bytes()


def test_a_screen_stream_is_that_of_numpy(shared_fpga, tmp_path):
    video = clip(tmp_path, "--path", "screen", "--size", "640x360", "--frames", "2")
    (simulated, backends), (plain, _) = (encode(video, each, "--mode", "screen") for each in ("fpga-sim", "numpy"))
    assert backends["lenet"] == "fpga-sim"
    assert simulated.read_bytes() == plain.read_bytes()
    assert overfly("decode", simulated, "-o", tmp_path / "back.y4m", "--text", tmp_path / "text.csv").returncode == 0
    assert len((tmp_path / "text.csv").read_text().splitlines()) > 20


def self_test(**options):
    command = [sys.executable, "-m", "onboard.kernels.fpga", "--sim"]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_the_self_test_command(shared_fpga):
    done = self_test()
    assert (done.returncode, done.stderr) == (0, "")
    assert [line.partition(" (")[0] for line in done.stdout.splitlines()] == [
        f"{core}: the same bytes as numpy" for core in CORES
    ]


@pytest.mark.parametrize(("cache", "remedy"), [("cache", "apt-get install verilator"), ("file", "XDG_CACHE_HOME")])
def test_a_simulator_that_cannot_be_built_says_what_to_do(shared_fpga, tmp_path, cache, remedy):
    (tmp_path / "file").touch()
    assert_refused(self_test(env={"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / cache)}), remedy)
