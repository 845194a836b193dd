"""encode, decode and info, through the real command and the Python API."""

import json
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from onboard import api
from onboard.avframes import from_av, to_av
from onboard.frame import psnr, squared_error
from onboard.modes.registry import open_mode_encoder
from onboard.sim.flight import Flight
from onboard.stream.videoout import open_video_out
from tests.inputs.clips import write_pictures, write_video
from tests.support import assert_refused, footage, overfly

SIZE = 161, 97
TIMES_MS = [0, 40, 80, 200, 240, 251, 400, 440, 480, 520, 560, 600]


def read_video(path):
    with av.open(str(path)) as container:
        return [(frame.time, from_av(frame.reformat(format="yuv420p"))) for frame in container.decode(video=0)]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """A lossless video of an odd size, with an uneven frame rate."""
    path = tmp_path_factory.mktemp("clip") / "clip.mkv"
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25)
        stream.width, stream.height = SIZE
        stream.codec_context.time_base = Fraction(1, 1000)
        for time_ms, frame in zip(TIMES_MS, Flight(size=(162, 98), height=40).frames(12), strict=True):
            image = to_av(frame.picture.fitted(*SIZE))
            image.pts, image.time_base = time_ms, Fraction(1, 1000)
            container.mux(stream.encode(image))
        container.mux(stream.encode())
    return path


@pytest.fixture(scope="module")
def stream(clip):
    path = clip.with_suffix(".ofly")
    return path, api.encode(clip, path, api.Coding(qp=24, keyint=4))


@pytest.mark.parametrize("suffix", [".y4m", ".mkv", ".MP4"])
def test_every_frame_comes_back_at_its_size_and_time(clip, stream, tmp_path, suffix):
    out, (path, summary) = tmp_path / f"back{suffix}", stream
    assert overfly("decode", path, "-o", out).returncode == 0
    before, after = read_video(clip), read_video(out)
    measured = psnr([squared_error(a, b) for (_, a), (_, b) in zip(before, after, strict=True)])
    assert measured == pytest.approx(summary.psnr, abs=0.7 if suffix == ".MP4" else 1e-9)
    if suffix != ".y4m":
        assert [round(1000 * time) for time, _ in after] == TIMES_MS


def test_the_summary_and_info_agree_with_the_file(clip, tmp_path):
    out = tmp_path / "out.ofly"
    summary = json.loads(overfly("encode", clip, "-o", out, "--frames", 5, "--fov", 90, "--json").stdout)
    facts = json.loads(overfly("info", out, "--json").stdout)
    assert summary["bytes"] == facts["bytes"] == out.stat().st_size
    assert summary["bitrate"] == pytest.approx(8 * out.stat().st_size / 0.28)
    assert summary["backends"]["warp"] == "native"
    expected = {"mode": "aerial", "frames": 5, "width": 161, "key_frames": 1, "whole": True, "lost": [], "focal": 80.5}
    assert {name: facts[name] for name in expected} == expected
    assert "key frames  1" in overfly("info", out).stdout


def test_the_api_gives_frames_and_progress(clip, stream, tmp_path):
    reader, ticks = api.Reader(stream[0]), []
    assert [(shown.index, shown.frame.time_us) for shown in reader] == [(i, 1000 * t) for i, t in enumerate(TIMES_MS)]
    assert (reader.lost, reader.whole) == ((), True)
    summary = api.encode(str(clip), str(tmp_path / "plain.ts"), frames=3, progress=lambda *tick: ticks.append(tick))
    assert (summary.mode, ticks) == ("standard", [(1, 3), (2, 3), (3, 3)])


def test_the_tone_mapping_of_thermal_pictures_is_recorded(tmp_path):
    counts = 3000 + np.add.outer(np.arange(64), np.arange(80)).astype(np.uint16) * 4
    for index in (1, 2, 10):
        cv2.imwrite(str(tmp_path / f"{index}.png"), counts + np.uint16(index))
    api.encode(tmp_path, tmp_path / "heat.ofly", api.Coding(qp=10))
    tone, last = api.info(tmp_path / "heat.ofly")["tone"], list(api.Reader(tmp_path / "heat.ofly"))[-1]
    back = tone["low"] + last.frame.picture.y / 255 * (tone["high"] - tone["low"])
    assert np.median(np.abs(back - counts - 10)) < 2


def test_the_pose_of_a_real_flight_travels_with_the_stream(tmp_path):
    folder = footage("aerial/thermal_wheat/pass2")
    api.encode(folder, tmp_path / "wheat.ofly", telemetry=folder / "telemetry.csv", focal=741, frames=3)
    facts, logged = api.info(tmp_path / "wheat.ofly"), api.info(folder / "telemetry.csv")
    assert facts["poses"] == 3
    assert facts["first"] == pytest.approx({name: logged["first"][name] for name in ("lat", "lon")}, abs=1e-6)


def test_a_damaged_file_decodes_as_far_as_it_can_and_names_the_lost_frames(stream, tmp_path):
    data = bytearray(stream[0].read_bytes())
    data[data.index(b"\0OFLY", 1) + 50] ^= 1
    (tmp_path / "hurt.ofly").write_bytes(data)
    assert_refused(overfly("decode", tmp_path / "hurt.ofly", "-o", tmp_path / "out.mkv"), "lost frames 4-7")
    assert [round(1000 * time) for time, _ in read_video(tmp_path / "out.mkv")] == TIMES_MS[:4] + TIMES_MS[8:]
    assert api.info(tmp_path / "hurt.ofly")["lost"] == [[4, 7]]


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
def test_lost_first_frames_move_no_others_but_a_live_video_starts_at_0(stream, tmp_path, suffix):
    data, out = stream[0].read_bytes(), tmp_path / f"out{suffix}"
    (tmp_path / "late.ofly").write_bytes(data[50:])
    assert api.decode(tmp_path / "late.ofly", out).lost == (range(4),)
    assert [round(1000 * time) for time, _ in read_video(out)] == TIMES_MS[4:]
    shown = next(iter(api.Reader(tmp_path / "late.ofly")))
    with closing(open_video_out(out, shown.video)) as live:
        live.write(shown.frame)
    assert [time for time, _ in read_video(out)] == [0]


def test_a_daemons_stream_starts_by_its_frame_numbers_not_by_its_clock(tmp_path):
    flight, powered_us = Flight(size=(128, 96), fps=10), 3_600_000_000
    encoder = open_mode_encoder(flight.video, api.Coding(keyint=2, preset="ultrafast"))
    frames = [replace(frame, time_us=frame.time_us + powered_us) for frame in flight.frames(4)]
    messages = [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()
    (tmp_path / "late.ofly").write_bytes(b"".join(coded.data for coded in messages[2:]))
    assert overfly("decode", tmp_path / "late.ofly", "-o", tmp_path / "out.mkv").returncode == 0
    assert api.info(tmp_path / "late.ofly")["lost"] == []
    assert [time for time, _ in read_video(tmp_path / "out.mkv")] == pytest.approx([0.2, 0.3])


@pytest.mark.parametrize(("mode", "hurt"), [("fixed", 1), ("screen", 0)])
def test_info_counts_the_frames_that_lean_on_lost_ones(tmp_path, mode, hurt):
    path, video = tmp_path / "a.ofly", tmp_path / "a.mkv"
    flight = Flight(size=(162, 98), height=40, fps=5)
    with closing(open_video_out(video, flight.video)) as out:
        for frame in flight.frames(16):
            out.write(frame)
    api.encode(video, path, api.Coding(mode=mode, preset="ultrafast", keyint=4, ratio=20))
    parts = path.read_bytes().split(b"\0OFLY")
    del parts[1 + hurt]
    path.write_bytes(b"\0OFLY".join(parts))
    summary, facts = api.decode(path, tmp_path / "out.y4m"), api.info(path)
    assert len(summary.lost[0]) > 4
    assert (facts["lost"], facts["frames"]) == ([[span[0], span[-1]] for span in summary.lost], summary.frames)


def test_a_cut_file_says_where_it_ends(stream, tmp_path):
    data = stream[0].read_bytes()
    (tmp_path / "cut.ofly").write_bytes(data[: data.index(b"\0OFLY", 1) + 50])
    assert_refused(overfly("decode", tmp_path / "cut.ofly", "-o", tmp_path / "out.y4m"), "cut short", "from 4 on")
    assert len(read_video(tmp_path / "out.y4m")) == 4


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("encode missing.mp4 -o new.ofly", "does not exist"),
        ("encode empty.ofly -o new.ofly", "empty"),
        ("encode notes.txt -o kept.ofly --force", "not a video"),
        ("encode clip.mkv -o kept.ofly", "--force"),
        ("encode clip.mkv -o clip.mkv --force", "also an input"),
        ("encode clip.mkv -o new.avi", ".ofly"),
        ("encode clip.mkv -o new.mp4 --mode aerial", "drop --mode"),
        ("encode clip.mkv -o new.ofly --mode standard", ".ts"),
        ("encode clip.mkv -o nowhere/new.ofly", "create it"),
        ("encode clip.mkv -o new.ofly --qp 60", "0 to 51"),
        ("encode clip.mkv -o new.ofly --frames 0", "above 0"),
        ("encode /dev/video99 -o new.ofly", "overfly run"),
        ("decode missing.ofly -o new.y4m", "does not exist"),
        ("decode empty.ofly -o new.y4m", "empty"),
        ("decode clip.mkv -o new.y4m", "not an Overfly stream"),
        ("decode stub.ofly -o new.y4m", "cut short"),
        ("decode kept.ofly -o new.gif", ".y4m"),
        ("decode kept.ofly -o clip.mkv", "--force"),
        ("decode kept.ofly", "nothing to write"),
        ("decode kept.ofly -o new.y4m --text new.y4m", "two names"),
        ("info stub.ofly", "cut short"),
        ("info notes.txt", "notes.txt"),
        ("fly", "--help"),
    ],
)
def test_bad_input_gets_one_line_and_harms_no_file(clip, stream, tmp_path, words, phrase):
    whole = stream[0].read_bytes()
    files = {"clip.mkv": clip.read_bytes(), "kept.ofly": whole, "stub.ofly": whole[:40], "empty.ofly": b""}
    files["notes.txt"] = b"Buy propellers.\n"
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert_refused(overfly(*words.split(), cwd=tmp_path), phrase)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize(
    "words",
    [
        "encode a.ofly -o new.mp4",
        "encode renamed.mkv -o new.mp4",
        "encode clip.mkv -o new.mp4 --telemetry a.ofly",
        "map build a.ofly -o farm",
        "run --source a.ofly --archive kept --seconds 2",
    ],
)
def test_a_stream_is_not_taken_for_a_video_or_a_log(clip, stream, tmp_path, words):
    for name, path in (("a.ofly", stream[0]), ("renamed.mkv", stream[0]), ("clip.mkv", clip)):
        (tmp_path / name).write_bytes(path.read_bytes())
    assert_refused(overfly(*words.split(), cwd=tmp_path), "overfly decode")


@pytest.mark.parametrize(("mode", "name"), [("standard", "a.mp4"), ("aerial", "a.ofly"), ("screen", "a.ofly")])
def test_skipped_frames_are_counted_and_lower_the_psnr(clip, tmp_path, mode, name):
    out, before = tmp_path / name, read_video(clip)
    summary = api.encode(clip, out, api.Coding(mode=mode, preset="ultrafast", bitrate=2000))
    if mode == "standard":
        sent = read_video(out)
        held = [[picture for start, picture in sent if start <= time + 1e-4][-1] for time, _ in before]
        shown = [each.fitted(*SIZE) if each.width > SIZE[0] else each.resized(*SIZE) for each in held]
        errors = [squared_error(a, b) for (_, a), b in zip(before, shown, strict=True)]
        assert summary.psnr == pytest.approx(psnr(errors), abs=0.01)
    else:
        sent = [shown for shown in api.Reader(out) if not shown.repeated]
    assert len(sent) < 12
    assert summary.warnings[0].startswith(f"{12 - len(sent)} of the 12 frames were skipped")


@pytest.mark.parametrize("given", [{"coding": {"qp": 30}}, {"frames": 2.5}, {"fov": "60"}])
def test_arguments_of_the_wrong_type_are_refused(clip, tmp_path, given):
    with pytest.raises(api.InputError, match="cannot be"):
        api.encode(clip, tmp_path / "a.ofly", **given)


def test_a_gap_too_long_for_a_container_is_refused_or_if_live_closed_up(tmp_path):
    folder = write_pictures(tmp_path / "in", [f"{1717264207 + seconds}.png" for seconds in (0, 2, 4, 86404)])
    api.encode(folder, path := tmp_path / "a.ofly")
    for write, source, suffix in (
        (api.encode, folder, ".mp4"),
        (api.encode, folder, ".ts"),
        (api.decode, path, ".mp4"),
    ):
        with pytest.raises(api.InputError, match=r"86400 s .* \.mkv"):
            write(source, tmp_path / f"out{suffix}")
        write(source, tmp_path / "out.mkv", overwrite=True)
        assert [time for time, _ in read_video(tmp_path / "out.mkv")] == [0, 2, 4, 86404]
    frames = list(api.Reader(path))
    with closing(open_video_out(tmp_path / "live.mp4", frames[0].video)) as live:
        for shown in frames:
            live.write(shown.frame)
    assert [time for time, _ in read_video(tmp_path / "live.mp4")] == [0, 2, 4, 6]


@pytest.mark.parametrize("aspect", [Fraction(4, 3), Fraction(10, 11)])
def test_pixels_keep_their_shape(tmp_path, aspect):
    def squeezed(_, stream):
        stream.codec_context.sample_aspect_ratio = aspect

    api.encode(write_video(tmp_path / "a.mp4", 3, codec="libx264", prepare=squeezed), tmp_path / "a.ofly")
    for out in (tmp_path / "out.mkv", tmp_path / "out.mp4", tmp_path / "out.y4m"):
        api.decode(tmp_path / "a.ofly", out)
        with av.open(str(out)) as container:
            assert container.streams.video[0].sample_aspect_ratio == aspect
        assert len(read_video(out)) == 3


def test_a_map_or_a_place_that_cannot_be_used_gets_a_warning(tmp_path):
    video, log, farm = write_video(tmp_path / "a.mkv", 2), tmp_path / "log.csv", tmp_path / "farm"
    log.write_text("frame,lat,lon,height,yaw\n0,47,8,50,0\n1,47,8,50,0\n")
    overfly("map", "import", write_pictures(tmp_path, ["a.png"]) / "a.png", "--at", "47,8", "--gsd", 1, "-o", farm)
    given = {"source": video, "output": tmp_path / "a.ofly", "fov": 60, "overwrite": True}
    (warning,) = api.encode(coding=api.Coding(map=farm), **given).warnings
    assert "the map was not used" in warning
    summary = api.encode(coding=api.Coding(map=farm, roi=["geo:47,8", "geo:48,8"]), telemetry=log, **given)
    assert summary.warnings == ("the ROI 'geo:48,8' was never in view; check the place",)
