"""FFmpeg's real V4L2 input, over a stand-in driver."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from onboard.errors import DeviceError
from onboard.sources import is_live
from onboard.sources.live import LiveSource
from tests.support import needs

CAPTURE = """
import json, sys, time
from onboard.errors import DeviceError
from onboard.sources.live import LiveSource

with LiveSource(sys.argv[1], timeout=2) as source:
    frames = []
    try:
        for frame in source:
            value = frame.picture.y[9, 9] if frame.counts is None else frame.counts[9, 9]
            frames.append((int(value), frame.time_us, time.monotonic() - frame.time_us / 1e6))
    except DeviceError as error:
        print(json.dumps([float(source.video.fps), frames, str(error)]))
"""


@pytest.mark.parametrize(("settings", "fps", "first"), [("", 30, 50), ("?size=64x48&fps=50&format=gray16le", 50, 3000)])
def test_a_camera_gives_its_frames_and_capture_times_until_it_falls_silent(tmp_path, settings, fps, first):
    needs(shutil.which("cc"), "build-essential")
    driver = tmp_path / "camera.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", driver, Path(__file__).with_name("camera.c")], check=True)
    (tmp_path / "device").touch()
    command = [sys.executable, "-c", CAPTURE, f"{tmp_path / 'device'}{settings}"]
    printed = subprocess.check_output(command, env=os.environ | {"LD_PRELOAD": str(driver)}, timeout=120)
    found_fps, frames, error = json.loads(printed)
    values, times_us, ages = np.transpose(frames)
    assert (found_fps, values.tolist()) == (fps, list(range(first, first + 20)))
    assert np.median(np.diff(times_us)) == pytest.approx(1e6 / fps, abs=2)
    assert 0 <= ages.min() < 30
    assert "nothing arrives" in error


def test_a_file_is_no_camera_but_a_link_to_one_is(tmp_path):
    (tmp_path / "plain").write_bytes(b"x")
    (tmp_path / "thermal").symlink_to("/dev/video250")
    assert (is_live(tmp_path / "plain"), is_live(f"{tmp_path / 'thermal'}?fps=9")) == (False, True)
    with pytest.raises(DeviceError, match="no video from"):
        LiveSource(str(tmp_path / "plain"), 1)
