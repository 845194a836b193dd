"""The ground station and its files, when one sender follows another."""

from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from onboard.daemon.config import Config, LinkConfig
from onboard.daemon.service import Daemon
from onboard.errors import DeviceError, InputError
from onboard.frame import Frame, Picture, Video
from onboard.ground.saving import Saver
from onboard.ground.station import Station
from onboard.modes.base import Decoded
from onboard.stream.videoout import open_video_out
from tests.daemon.rig import CAMERA, QUICK, Camera, until


def sending(station, mode):
    source = replace(CAMERA, coding=replace(QUICK, mode=mode, keyint=5))
    return Daemon(Config(sources=(source,), link=LinkConfig(url=str(station.address))), open_source=Camera())


def shows_standard(station):
    return station.hears_standard and (shown := station.feeds[0].slot.latest) and shown.decoded.frame.time_us < 60e6


def test_a_standard_stream_inherits_no_clock_or_status_from_the_daemon_before():
    with Station("udp://127.0.0.1:0") as station:
        with sending(station, "aerial"):
            until(lambda: station.status()["air"])
        with sending(station, "standard"):
            until(lambda: shows_standard(station))
            status = station.status()
            assert status["air"] is None and status["air_age"] is None and status["channels"][0]["age"] < 60
            assert station.age(station.feeds[0].slot.latest.decoded) is None
            with pytest.raises(DeviceError, match="a standard one"):
                station.command({"bitrate": 50_000})


def test_saved_times_keep_real_gaps_and_run_on_when_the_senders_clock_changes(tmp_path):
    saver, camera = Saver(tmp_path / "got.mkv", overwrite=False), Camera()
    for index, time_ms in enumerate((0, 100, 2100, 3_000_000, 3_000_100, 50, 150)):
        saver.write_frame(0, Decoded(index, Frame(camera.picture(), time_ms * 1000), Video(128, 96, Fraction(10))))
    saver.close()
    with av.open(str(tmp_path / "got.mkv")) as container:
        assert [round(frame.time, 2) for frame in container.decode(video=0)] == [0, 0.1, 2.1, 2.2, 2.3, 2.4, 2.5]


def test_the_frame_count_runs_on_through_changes_of_mode():
    frames = []
    with Station("udp://127.0.0.1:0", on_frame=lambda _, decoded: frames.append(decoded)) as station:
        for mode in ("standard", "aerial"):
            with sending(station, mode):
                until(lambda mode=mode: station.feeds and station.hears_standard == (mode == "standard"))
                start = len(frames)
                until(lambda start=start: len(frames) > start + 4)
    assert station.status()["channels"][0]["frames"] == len(frames)


def test_a_file_in_the_way_of_a_later_source_is_refused_at_the_start(tmp_path):
    (tmp_path / "got-2.mkv").write_text("an earlier flight")
    with pytest.raises(InputError, match=r"source 2 .*got-2.mkv exists already"):
        Saver(tmp_path / "got.mkv", overwrite=False)
    Saver(tmp_path / "got.mkv", overwrite=True).close()
    assert (tmp_path / "got-2.mkv").read_text() == "an earlier flight"


@pytest.mark.parametrize(
    ("scheme", "key", "phrase"), [("tcp", None, "only on udp://"), ("udp", bytes(32), "drop --key")]
)
def test_a_standard_stream_that_cannot_be_taken_is_named(scheme, key, phrase):
    with Station(f"{scheme}://127.0.0.1:0", key=key) as station, sending(station, "standard"):
        until(lambda: phrase in (station.status()["link"]["fault"] or ""))


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_saved_video_plays_before_it_is_closed_and_a_full_disk_is_one_fault(tmp_path, suffix):
    video, grey = Video(64, 48), Picture.from_grey(np.full((48, 64), 90, np.uint8))
    (full := tmp_path / f"full{suffix}").symlink_to("/dev/full")
    with closing(open_video_out(tmp_path / f"a{suffix}", video)) as out:
        for index in range(8):
            out.write(Frame(grey, 40_000 * index))
        with av.open(str(tmp_path / f"a{suffix}")) as unfinished:
            assert len(list(unfinished.decode(video=0))) >= 7
    with pytest.raises(InputError, match="free space"), closing(open_video_out(full, video)) as out:
        for index in range(8):
            out.write(Frame(grey, 40_000 * index))
