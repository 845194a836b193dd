import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from onboard.errors import InputError
from onboard.flights import open_flight
from onboard.flights.offset import find_offset, watch
from onboard.pose import Attitude
from onboard.sim.files import write_flight
from onboard.sim.flight import Flight
from onboard.telemetry.exif import exif_for
from onboard.telemetry.track import DOWNWARD
from tests.inputs.clips import marked, write_pictures, write_video
from tests.support import assert_refused, footage, needs, overfly
from tests.telemetry import made
from tools.telemetry_rig import Excerpt, logged

SURVEY = Flight(path="survey", size=(192, 160), fps=5, height=25, wobble=1)


def read(path, **options):
    with open_flight(path, **options) as flight:
        return flight, list(flight)


def heights(frames):
    return [frame.pose and round(frame.pose.height, 2) for frame in frames]


def log(tmp_path, data, name="log"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return tmp_path / name


def test_rows_go_with_pictures_by_name_and_give_them_their_times(tmp_path):
    folder = write_pictures(tmp_path / "in", ["a.png", "b.png", "c.png"])
    table = log(tmp_path, "File,time,height,yaw\nD:\\x\\C.JPG,9,3,0\nz.jpg,1,0,0\na.jpg,5,1,0\nb.jpg,7,2,90\n")
    flight, frames = read(folder, telemetry=table)
    assert (heights(frames), [frame.time_us for frame in frames]) == ([1, 2, 3], [0, 2_000_000, 4_000_000])
    assert flight.video.fps == 0.5
    assert made.degrees_between(frames[1].pose.camera, Attitude(90, -90, 0)) < 1e-4


def test_rows_go_with_frames_in_order_and_a_sparse_table_is_interpolated(tmp_path):
    video = write_video(tmp_path / "a.mkv", 5)
    in_order = "file,height\n" + "".join(f"{name}.jpg,{row}\n" for row, name in enumerate("fedcba"))
    for table in (in_order, "frame,height\n1,0\n3,2\n5,4\n"):
        assert heights(read(video, telemetry=log(tmp_path, table))[1]) == [0, 1, 2, 3, 4]
        assert heights(read(video, telemetry=log(tmp_path, table), frames=2)[1]) == [0, 1]


def numbered(tmp_path, numbers):
    return log(tmp_path, "frame,height\n" + "".join(f"{number},{number}\n" for number in numbers))


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (range(4, 12), [None] * 4 + [*range(4, 12)]),
        (range(4, 16), [None] * 4 + [*range(4, 12)]),
        (range(11, -1, -1), range(12)),
        (sorted(range(12), key=str), range(12)),
        (sorted([*range(12)] * 2), range(12)),
        ([f"{number}.0" for number in range(11, -1, -1)], range(12)),
        (range(0, 24, 2), range(12)),
        (range(12, 0, -1), range(1, 13)),
    ],
)
def test_a_row_goes_with_the_frame_that_it_names(tmp_path, numbers, expected):
    _, frames = read(write_video(tmp_path / "a.mkv", 12), telemetry=numbered(tmp_path, numbers))
    assert heights(frames) == list(expected)


def test_a_frame_column_counts_beside_a_file_column_and_finds_pictures_by_their_numbers(tmp_path):
    table = log(tmp_path, "file,frame,height\nb.jpg,1,8\na.jpg,0,7\n")
    assert heights(read(write_video(tmp_path / "a.mkv", 2), telemetry=table)[1]) == [7, 8]
    picked = write_pictures(tmp_path / "picked", ["f10.png", "f20.png"])
    assert heights(read(picked, telemetry=numbered(tmp_path, range(30)))[1]) == [10, 20]
    every = write_pictures(tmp_path / "every", ["1.png", "2.png"])
    assert heights(read(every, telemetry=numbered(tmp_path, range(30)))[1]) == [0, 1]


@pytest.mark.parametrize(("rows", "phrase"), [("100,1\n101,2\n", "100 to 101"), ("0,1\n1,2\n0,3\n", "two poses")])
def test_frame_numbers_that_cannot_be_this_videos_are_refused(tmp_path, rows, phrase):
    with pytest.raises(InputError, match=phrase):
        open_flight(write_video(tmp_path / "a.mkv", 2), telemetry=log(tmp_path, "frame,height\n" + rows))


def test_a_log_that_ends_a_little_early_is_used_as_far_as_it_goes(tmp_path):
    table = log(tmp_path, "frame,height\n0,7\n1,8\n2,9\n")
    flight, frames = read(write_video(tmp_path / "a.mkv", 4), telemetry=table)
    assert heights(frames) == [7, 8, 9, None]
    assert flight.warnings == ["1 of the 4 frames have no pose, as the telemetry does not cover them"]


@pytest.mark.parametrize("names", ["{:.1f}.png", "cam_{:.3f}.png", "202405311403{}0Z.png", "IMG_20240531_1603{}.png"])
def test_pictures_named_by_their_time_find_their_place_in_a_log(tmp_path, names):
    seconds = [1.0, 1.5, 3.0]
    stamps = [made.START_S + each if ":" in names else round(270 + 10 * each) for each in seconds]
    flight, frames = read(
        write_pictures(tmp_path / "in", map(names.format, stamps)), telemetry=log(tmp_path, made.tlog())
    )
    for frame, each in zip(frames, seconds, strict=True):
        made.assert_near(frame.pose, made.truth(each))
    assert any("+2 h" in line for line in flight.warnings) == ("1603" in names)


def test_pictures_carry_their_own_position_and_time(tmp_path):
    for index, seconds in enumerate((0, 2.5)):
        Image.fromarray(marked(index)).save(tmp_path / f"{index}.jpg", exif=exif_for(made.truth(seconds)))
    _, frames = read(tmp_path)
    assert (frames[1].time_us, frames[1].pose.utc_us) == (2_500_000, made.truth(2.5).utc_us)
    assert (frames[1].pose.position.lon, frames[1].pose.altitude) == pytest.approx((8.5005, 443))


def test_subtitles_beside_a_video_are_used_and_bad_ones_only_warn(tmp_path):
    video = write_video(tmp_path / "DJI_1.mkv", 26)
    sidecar = log(tmp_path, made.srt().replace(b"F/5.6", b"[focal_len : 240]"), "DJI_1.SRT")
    flight, frames = read(video)
    made.assert_near(frames[25].pose, made.truth(1))
    assert flight.warnings == [f"the poses come from {sidecar}"]
    assert flight.video.camera.fov()[0] == pytest.approx(71.6, abs=0.1)
    assert read(video, fov=50)[0].video.camera.fov()[0] == pytest.approx(50)
    sidecar.write_text("1\n00:00:00,000 --> 00:00:01,000\nHello\n")
    flight, frames = read(video)
    assert "was not used" in flight.warnings[0]
    assert frames[0].pose is None


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "mov_text"), ("a.mkv", "srt")])
def test_subtitles_inside_a_video_are_used(tmp_path, name, codec):
    needs(shutil.which("ffmpeg"), "ffmpeg")
    cues = re.sub(rb"--> 00:00:0(\d)", lambda end: b"--> 00:00:0%d" % (int(end[1]) + 1), made.srt())
    inputs = "-i", write_video(tmp_path / "plain.mp4", 26, codec="libx264"), "-i", log(tmp_path, cues, "cues.srt")
    subprocess.run(["ffmpeg", "-v", "error", *inputs, "-c:v", "copy", "-c:s", codec, tmp_path / name], check=True)
    made.assert_near(read(tmp_path / name)[1][25].pose, made.truth(1))


def test_an_offset_places_the_video_and_with_no_clue_they_start_together(tmp_path):
    video, tlog = write_video(tmp_path / "a.mkv", 26), log(tmp_path, made.tlog())
    made.assert_near(read(video, telemetry=tlog, offset=2.5)[1][25].pose, made.truth(3.5))
    flight, frames = read(video, telemetry=tlog)
    made.assert_near(frames[25].pose, made.truth(1))
    assert "start together" in flight.warnings[0]


def test_with_no_clue_in_the_motion_a_videos_date_places_it(tmp_path):
    def dated(container, _):
        container.metadata["creation_time"] = "2024-05-31T14:03:29Z"

    _, frames = read(write_video(tmp_path / "a.mkv", prepare=dated), telemetry=log(tmp_path, made.tlog()))
    made.assert_near(frames[0].pose, made.truth(2))


def test_a_log_that_does_not_cover_the_frames_is_refused(tmp_path):
    video, tlog = write_video(tmp_path / "a.mkv", 3, times_ms=[0, 20_000, 40_000]), log(tmp_path, made.tlog())
    another_day = write_pictures(tmp_path / "in", ["1717264207.png", "1717264208.png"])
    for path, options in (
        (video, {"telemetry": tlog}),
        (video, {"telemetry": log(tmp_path, made.srt(), "srt")}),
        (write_video(tmp_path / "b.mkv"), {"telemetry": tlog, "offset": 60}),
        (tmp_path / "b.mkv", {"telemetry": log(tmp_path, "frame,height\n0,1\n1,1\n", "csv")}),
        (another_day, {"telemetry": tlog}),
    ):
        with pytest.raises(InputError, match="does not cover"):
            open_flight(path, **options)


def test_the_motion_places_a_simulated_video_in_its_tlog(tmp_path):
    write_flight(SURVEY, tmp_path, 50)
    flight, frames = read(tmp_path / "video.mkv", telemetry=tmp_path / "flight.tlog")
    assert float(re.search(r"starts (\S+) s", flight.warnings[0])[1]) == pytest.approx(2, abs=0.05)
    made.assert_near(frames[30].pose, SURVEY.ins_pose(6), metres=1, degrees=4)


def test_the_motion_needs_no_lens_or_mount_and_gives_no_answer_for_the_wrong_flight():
    video = Excerpt(SURVEY, 11.4, 10)
    steps, track = watch(video, None), logged(SURVEY, 60)
    assert find_offset(steps, track, video.video, DOWNWARD) == pytest.approx(11.4, abs=0.05)
    turned = steps._replace(motion=steps.motion * np.array([1j, 1]))
    assert find_offset(turned, track, video.video, DOWNWARD) == pytest.approx(11.4, abs=0.05)
    assert find_offset(steps, logged(replace(SURVEY, path="roll", seed=1), 60), video.video, DOWNWARD) is None


def test_the_commands_read_logs_and_carry_the_pose_through_klv(tmp_path):
    video, tlog = write_video(tmp_path / "a.mkv", 26), log(tmp_path, made.tlog())
    facts = json.loads(overfly("info", tlog, "--json").stdout)
    assert (facts["samples"], facts["seconds"], facts["first"]["lat"], facts["last"]["lon"]) == (21, 4, 47.25, 8.5008)
    assert_refused(overfly("encode", video, "-o", tmp_path / "a.ts", "--telemetry", tlog, "--offset", 99), "not cover")
    done = overfly("encode", video, "-o", tmp_path / "a.ts", "--telemetry", tlog, "--offset", 1, "--fov", 60)
    assert done.returncode == 0, done.stderr
    flight, frames = read(tmp_path / "a.ts")
    made.assert_near(frames[25].pose, made.truth(2))
    assert flight.video.camera.fov()[0] == pytest.approx(60, abs=0.01)


def test_real_pictures_find_their_poses():
    flight, (photo,) = read(footage("aerial/photo_brighton"))
    assert (photo.pose.position.lon, photo.pose.height) == pytest.approx((-91.993826, 40))
    assert (photo.pose.camera, round(flight.video.camera.fov()[0])) == (Attitude(-132, -89.9, 0), 82)
    _, frames = read(footage("aerial/cuav_2016"), telemetry=footage("aerial/cuav_2016/flight.tlog"))
    assert [frame.time_us for frame in frames] == [0, 400_000, 930_000]
    assert heights(frames) == pytest.approx([17.8, 18.8, 20.1], abs=0.1)
    village = footage("aerial/npu_village")
    options = {"telemetry": village / "trajectory.txt", "camera_file": village / "config.cfg", "frames": 2}
    flight, frames = read(village / "rgb", **options)
    assert (heights(frames), flight.video.camera.focal) == ([190.24, 190.07], 1220)
