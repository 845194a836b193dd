"""What every command gets from the program round it."""

import os
import signal

import pytest

from onboard import api
from onboard.cli import reporting
from onboard.cli.main import main
from tests.inputs.clips import write_pictures, write_video
from tests.support import overfly


def test_a_value_may_start_with_a_minus(tmp_path):
    picture, farm = write_pictures(tmp_path, ["a.png"]) / "a.png", tmp_path / "farm"
    assert main(["map", "import", str(picture), "--at", "-33.5,151", "--gsd", "0.1", "-o", str(farm)]) == 0
    assert api.info(farm)["south"] < -33.5 < api.info(farm)["north"]
    video = write_video(tmp_path / "a.mkv", 1)
    assert main(["encode", str(video), "-o", str(tmp_path / "a.ts"), "--roi", "-10,-10,50,50"]) == 0


@pytest.mark.parametrize(
    ("number", "handler", "code", "left"),
    [
        (signal.SIGTERM, signal.SIG_DFL, 143, ["a.mkv"]),
        (signal.SIGHUP, signal.SIG_DFL, 129, ["a.mkv"]),
        (signal.SIGHUP, signal.SIG_IGN, 0, ["a.mkv", "a.ts"]),
    ],
)
def test_a_signal_leaves_no_scratch_file_unless_it_is_ignored(tmp_path, monkeypatch, number, handler, code, left):
    monkeypatch.setattr(reporting.Ticker, "__call__", lambda *_: signal.raise_signal(number))
    video, usual = write_video(tmp_path / "a.mkv", 3), signal.signal(number, handler)
    try:
        assert main(["encode", str(video), "-o", str(tmp_path / "a.ts")]) == code
    finally:
        assert signal.signal(number, usual) == handler
    assert sorted(path.name for path in tmp_path.iterdir()) == left


@pytest.mark.parametrize(("encoding", "name", "shown"), [("cp1252", "農", r"\u8fb2"), ("utf-8", "\udce9", r"\udce9")])
def test_a_name_that_stdout_cannot_encode_is_escaped(tmp_path, encoding, name, shown):
    video, settings = write_video(tmp_path / "a.mkv", 1), os.environ | {"PYTHONIOENCODING": encoding}
    done = overfly("encode", video, "-o", f"{name}.ts", cwd=tmp_path, env=settings)
    assert (done.returncode, done.stdout.split(":")[0]) == (0, f"{shown}.ts")


def test_one_frame_is_not_plural(tmp_path, capsys):
    main(["encode", str(write_video(tmp_path / "a.mkv", 1)), "-o", str(tmp_path / "a.ofly")])
    main(["decode", str(tmp_path / "a.ofly"), "-o", str(tmp_path / "a.y4m")])
    assert capsys.readouterr().out.count(": 1 frame of 64x48") == 2
