import re

import pytest
from PIL import Image

from onboard.frame import psnr, squared_error
from onboard.sim.demo.comparison import compare
from onboard.sim.demo.flying import Flown, Taken
from onboard.sim.demo.plain import plain_of_size
from onboard.sim.flight import Flight
from tests.support import assert_refused, overfly

FLIGHT = Flight(size=(192, 128), fps=10, height=30)


@pytest.mark.parametrize(("flags", "phrase"), [((), "with a pose from MAVLink"), (("--screen",), "strings")])
def test_the_demo_ends_by_itself_with_figures_and_a_picture(tmp_path, flags, phrase):
    (tmp_path / "overfly-demo.png").write_text("from last time")
    done = overfly("demo", "--seconds", 2, "--no-browser", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert phrase in done.stdout
    figures = re.findall(r"(Plain H.265|Overfly) +([\d.]+) kbit/s +([\d.]+) dB", done.stdout)
    assert [name for name, _, _ in figures] == ["Plain H.265", "Overfly"]
    assert all(20 < float(decibels) < 60 for _, _, decibels in figures)
    assert Image.open(tmp_path / "overfly-demo-2.png").width > 1280
    assert (tmp_path / "overfly-demo.png").read_text() == "from last time"


@pytest.mark.parametrize("size", [3000, 20_000])
def test_plain_h265_gets_the_same_bytes_and_never_fewer(size):
    pictures = [frame.picture for frame in FLIGHT.frames(10)]
    assert size <= plain_of_size(FLIGHT.video, 60, pictures, size).size <= 1.05 * size


def test_a_frame_that_never_came_counts_against_overfly():
    frames = list(FLIGHT.frames(4))
    flown = Flown([Taken(frame, 1000) for frame in frames], {frame.time_us: frame.picture for frame in frames[:3]})
    ours = compare(flown, FLIGHT.video, 60).overfly
    assert ours.bitrate == pytest.approx(80_000)
    assert ours.psnr == psnr([0, 0, 0, squared_error(frames[2].picture, frames[3].picture)])


@pytest.mark.parametrize(("words", "phrase"), [(("-o", "demo.gif"), ".png"), (("--bitrate", "fast"), "300k")])
def test_a_bad_command_is_refused(tmp_path, words, phrase):
    assert_refused(overfly("demo", *words, cwd=tmp_path), phrase)
