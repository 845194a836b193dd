import csv
import json
import os
import shutil
import subprocess
import time
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.flights import describe, list_flights, open_flight
from onboard.frame import Box, Frame, Picture, Text, ToneMap, Video, psnr, squared_error
from onboard.stream.archive import Policy, Recorder, save_photo
from tests.support import SAMPLES, needs, overfly
from tools.power_cuts import POLICY, VIDEO, number_in, numbered, played

THERMAL = Video(33, 21, Fraction(1, 2), full_range=True, tone=ToneMap(2000, 4000))


def record(folder, frames, video=VIDEO, **options):
    recorder = Recorder(folder, video, **{"policy": POLICY} | options)
    assert all(map(recorder.write, frames))
    recorder.stop()
    return recorder.status.path


def thermal(index):
    counts = np.random.default_rng(index).integers(0, 65536, (21, 33), np.uint16)
    return Frame(Picture.from_grey(THERMAL.tone.apply(counts)), index * 2_000_000, numbered(index).pose, counts)


def test_frames_come_back_near_lossless_with_their_times_poses_and_camera(tmp_path):
    video = Video(97, 65, Fraction(30000, 1001), True, 1, Fraction(4, 3), camera=Camera.from_fov(97, 65, 60))
    frames = [replace(numbered(index, video), time_us=500 + index * 33_367 + index % 3 * 777) for index in range(70)]
    frames[3] = replace(frames[3], pose=None)
    with open_flight(record(tmp_path, frames, video)) as recording:
        back = list(recording)
    assert (recording.video, recording.count, recording.warnings) == (video, 70, [])
    assert [(frame.time_us + 500, frame.pose) for frame in back] == [(frame.time_us, frame.pose) for frame in frames]
    assert psnr([squared_error(a.picture, b.picture) for a, b in zip(frames, back, strict=True)]) > 45


def test_16_bit_counts_come_back_exactly(tmp_path):
    frames = [thermal(index) for index in range(3)]
    with open_flight(record(tmp_path, frames, THERMAL)) as recording:
        for frame, back in zip(frames, recording, strict=True):
            assert np.array_equal(frame.counts, back.counts)
            assert np.array_equal(frame.picture.y, back.picture.y)


def test_each_segment_plays_alone_with_its_true_length_and_they_join(tmp_path):
    folder = record(tmp_path, map(numbered, range(75)))
    lengths = []
    for path in sorted(folder.iterdir()):
        with av.open(str(path)) as container:
            lengths.append((container.start_time, container.duration))
    assert lengths == [(0, 1_000_000), (0, 1_000_000), (0, 500_000)]
    assert played(folder) == list(range(75))


def test_a_finished_segment_has_an_index_to_seek_by(tmp_path):
    (path,) = record(tmp_path, map(numbered, range(130)), policy=replace(POLICY, segment_s=60)).iterdir()
    with av.open(str(path)) as container:
        container.seek(3_000_000)
        assert number_in(next(container.decode(video=0)).to_ndarray()) == 60


@pytest.mark.parametrize(("video", "frame", "codec"), [(VIDEO, numbered, "h264"), (THERMAL, thermal, "ffv1")])
def test_ffmpeg_finds_no_fault_and_gives_the_poses_as_subtitles(tmp_path, video, frame, codec):
    needs(shutil.which("ffprobe"), "ffmpeg")
    (path,) = record(tmp_path, map(frame, range(5)), video, policy=replace(POLICY, segment_s=60)).iterdir()
    probe = ["ffprobe", "-v", "warning", "-count_frames", "-show_streams", "-of", "json", path]
    done = subprocess.run(probe, capture_output=True, text=True, check=True)
    stream = json.loads(done.stdout)["streams"][0]
    assert (stream["codec_name"], stream["nb_read_frames"], done.stderr) == (codec, "5", "")
    subprocess.run(["ffmpeg", "-v", "error", "-i", path, tmp_path / "poses.srt"], check=True)
    assert describe(tmp_path / "poses.srt")["last"]["height"] == 4


def test_gstreamer_plays_a_segment(tmp_path):
    has_decoder = shutil.which("gst-inspect-1.0") and not subprocess.call(["gst-inspect-1.0", "--exists", "avdec_h264"])
    needs(has_decoder, "gstreamer1.0-tools", "gstreamer1.0-plugins-good", "gstreamer1.0-libav")
    (path,) = record(tmp_path, map(numbered, range(5))).iterdir()
    pipeline = f"filesrc location={path} ! matroskademux ! avdec_h264 ! filesink location={tmp_path / 'raw'}"
    subprocess.run(["gst-launch-1.0", "-q", *pipeline.split()], check=True)
    frames = np.fromfile(tmp_path / "raw", np.uint8).reshape(-1, VIDEO.height * 3 // 2, VIDEO.width)
    assert list(map(number_in, frames)) == list(range(5))


def test_recordings_are_numbered_past_whatever_is_there_and_never_by_the_date(tmp_path):
    (tmp_path / "Camera-0007").write_text("not ours")
    names = [record(tmp_path, [numbered(0)], name=name).name for name in ("camera", "camera", "../ir cam")]
    assert names == ["camera-0008", "camera-0009", "___ir_cam-0009"]
    assert len(list_flights(tmp_path)) == len(describe(tmp_path)["recordings"]) == 3
    assert overfly("info", tmp_path).stdout.count("\n\nname ") == 3
    with pytest.raises(InputError, match="holds 3 recordings"):
        open_flight(tmp_path)


def test_text_is_logged_beside_its_own_segment_even_when_it_comes_late(tmp_path):
    recorder = Recorder(tmp_path, VIDEO, "screen", POLICY)
    for index in range(33):
        recorder.write(numbered(index))
    for index in (29, 31):
        recorder.write_text(numbered(index).time_us, [Text(f"ALT {index}", Box(1, 2, 3, 4), 0.5)])
    recorder.stop()
    logs = [list(csv.DictReader(path.read_text().splitlines())) for path in sorted(tmp_path.rglob("*.csv"))]
    assert [[(row["frame"], row["text"]) for row in rows] for rows in logs] == [[("29", "ALT 29")], [("1", "ALT 31")]]


def test_the_last_frames_are_synced_when_no_more_come(tmp_path, monkeypatch):
    recorder, synced = Recorder(tmp_path, VIDEO, policy=Policy(reserve_mb=0, sync_s=50)), []
    recorder.write(numbered(0))
    recorder.write(numbered(1))
    monkeypatch.setattr(os, "fdatasync", synced.append)
    recorder.tick()
    assert not synced
    later = time.monotonic() + 51
    monkeypatch.setattr(time, "monotonic", lambda: later)
    recorder.tick()
    assert len(synced) == 1
    recorder.stop()


@pytest.mark.parametrize(("video", "frame"), [(VIDEO, numbered), (THERMAL, thermal)])
def test_photos_carry_their_pose_and_lens(tmp_path, video, frame):
    video = replace(video, camera=Camera.from_focal(video.width, video.height, 80))
    paths = [save_photo(tmp_path, frame(index), video, policy=POLICY) for index in (5, 6)]
    with open_flight(paths[0].parent) as photos:
        back = list(photos)
    assert [photo.pose for photo in back] == [frame(5).pose, frame(6).pose]
    assert photos.video.camera == video.camera
    assert np.array_equal(back[1].counts, frame(6).counts)


def test_the_samples_of_version_1_open():
    with open_flight(SAMPLES / "archive" / "camera-0001") as recording:
        assert [(number_in(frame.picture.y), frame.pose) for frame in recording] == [
            (n, numbered(n).pose) for n in range(4)
        ]
    assert "still open" in recording.warnings[0]
    with open_flight(SAMPLES / "archive" / "thermal-0001") as recording:
        assert [int(frame.counts[0, 1]) for frame in recording] == [2001]


def test_a_later_version_is_refused_by_name(tmp_path):
    (path,) = record(tmp_path, [numbered(0)]).iterdir()
    path.write_bytes(path.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(InputError, match="later version"):
        open_flight(path)
