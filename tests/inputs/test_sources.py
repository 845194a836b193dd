import shutil
import subprocess

import av
import numpy as np
import pytest
from PIL import Image

from onboard.avframes import to_rgb
from onboard.errors import InputError
from onboard.sources import open_source
from tests.inputs.clips import marked, write_pictures, write_video
from tests.support import needs


def read(path, **options):
    with open_source(path, **options) as source:
        return source, list(source)


def assert_shows(source, frames, numbers):
    greys = [int(to_rgb(frame.picture, source.video)[-5, -5, 1]) for frame in frames]
    assert greys == pytest.approx([int(marked(number)[-1, -1]) for number in numbers], abs=3)


def ffmpeg(*words):
    needs(shutil.which("ffmpeg"), "ffmpeg")
    subprocess.run(["ffmpeg", "-v", "error", *map(str, words)], check=True)
    return words[-1]


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "size", "full_range"),
    [
        ("a.mp4", "libx264", "yuv420p", (64, 48), False),
        ("a.ts", "libx264", "yuv420p", (64, 48), False),
        ("odd.mkv", "ffv1", "yuv420p", (63, 47), False),
        ("a.y4m", "rawvideo", "yuv444p", (63, 47), False),
        ("a.avi", "mjpeg", "yuvj422p", (64, 48), True),
        ("deep.mkv", "ffv1", "yuv422p10le", (64, 48), False),
        ("grey.mkv", "ffv1", "gray", (64, 48), True),
        ("rgb: 1.mov", "png", "rgb24", (64, 48), False),
    ],
)
def test_videos_of_any_make_keep_their_size_brightness_and_times(tmp_path, name, codec, pixels, size, full_range):
    source, frames = read(write_video(tmp_path / name, 10, size, codec, pixels))
    video = source.video
    assert ((video.width, video.height), video.fps, video.full_range, source.warnings) == (size, 25, full_range, [])
    assert [frame.time_us for frame in frames] == list(range(0, 400_000, 40_000))
    assert_shows(source, frames, range(10))


def test_a_variable_frame_rate_keeps_its_times(tmp_path):
    _, frames = read(write_video(tmp_path / "a.mkv", 5, times_ms=[500, 533, 601, 640, 1900]))
    assert [frame.time_us for frame in frames] == [0, 33_000, 101_000, 140_000, 1_400_000]


def test_joined_transport_streams_keep_rising(tmp_path):
    data = write_video(tmp_path / "a.ts", 5, codec="mpeg2video").read_bytes()
    (tmp_path / "joined.ts").write_bytes(data * 2)
    assert [frame.time_us for frame in read(tmp_path / "joined.ts")[1]] == list(range(0, 400_000, 40_000))


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_rotated_video_is_set_upright_as_ffmpeg_shows_it(tmp_path, degrees):
    plain = write_video(tmp_path / "a.mp4", 1, codec="libx264")
    data = bytearray(plain.read_bytes())
    cos, sin = (round(65536 * turn(np.radians(degrees))) for turn in (np.cos, np.sin))
    at = data.index(b"tkhd") + 44
    data[at : at + 20] = np.array([cos, sin, 0, -sin, cos], ">i4").tobytes()
    plain.write_bytes(data)
    ours, shown = read(plain)[1][0].picture, read(ffmpeg("-i", plain, tmp_path / "shown.y4m"))[1][0].picture
    assert ours.y[2, 2] < 100
    assert np.array_equal(ours.y, shown.y)


def test_sound_is_passed_over_and_fields_are_merged(tmp_path):
    inputs = "-f lavfi -i sine=d=0.4 -f lavfi -i testsrc=s=128x96:r=50:d=0.4 -map 0 -map 1"
    coding = "-vf interlace -flags +ilme+ildct -c:v mpeg2video"
    source, frames = read(ffmpeg(*inputs.split(), *coding.split(), tmp_path / "a.ts"))
    assert (len(frames), source.video.fps) == (10, 25)
    assert "interlaced" in source.warnings[0]


@pytest.mark.parametrize("name", ["a.mkv", "a.y4m", "a.avi", "a.ts"])
def test_a_cut_video_gives_what_it_has_and_says_so(tmp_path, name):
    path = write_video(tmp_path / name, 60, codec={"a.y4m": "rawvideo", "a.ts": "mpeg2video"}.get(name, "ffv1"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])
    source, frames = read(path)
    assert 10 < len(frames) < 50
    assert "cut short" in source.warnings[0]


def test_the_frames_to_expect_are_those_that_come(tmp_path):
    whole = write_video(tmp_path / "whole.mp4", 50, codec="libx264")
    sound = "-f", "lavfi", "-i", "sine=d=3"
    for path in (
        ffmpeg("-i", whole, *sound, "-c:v", "copy", tmp_path / "longer sound.mkv"),
        ffmpeg("-ss", 0.7, "-i", whole, "-c", "copy", tmp_path / "trimmed.mp4"),
        ffmpeg("-i", whole, "-c", "copy", tmp_path / "bare.h264"),
        ffmpeg("-i", whole, "-c:v", "mpeg2video", "-flags", "+ilme+ildct", tmp_path / "interlaced.ts"),
        write_video(tmp_path / "pause.mkv", 10, times_ms=[40 * n + 900 * (n > 4) for n in range(10)]),
    ):
        source, frames = read(path)
        assert source.count == len(frames), path
        assert source.period * (len(frames) - 1) == pytest.approx(frames[-1].time_us / 1e6, abs=0.01), path


def test_pictures_come_in_natural_order_and_other_files_are_passed_over(tmp_path):
    write_pictures(tmp_path, ["F2.png", "f9.JPG", "f10.tif", "f11.bmp"])
    for name in ("._f1.png", "notes.txt"):
        (tmp_path / name).write_text("not a picture")
    assert_shows(*read(tmp_path), range(4))
    assert read(tmp_path, frames=2)[0].count == 2


@pytest.mark.parametrize("suffix", ["png", "tif", "pgm"])
def test_16_bit_pictures_keep_their_counts_under_one_steady_tone_map(tmp_path, suffix):
    clip = [np.random.default_rng(n).integers(3000, 3400 + 300 * n, (47, 63), np.uint16) for n in range(3)]
    for index, counts in enumerate(clip):
        counts[0, :2] = 3200, 65535  # A steady spot, and a dead pixel.
        Image.fromarray(counts).save(tmp_path / f"{index}.{suffix}")
    source, frames = read(tmp_path)
    assert all(np.array_equal(frame.counts, counts) for frame, counts in zip(frames, clip, strict=True))
    assert 2900 < source.video.tone.low < 3000 < 4000 < source.video.tone.high < 4100
    assert len({frame.picture.y[0, 0] for frame in frames}) == 1


def test_a_16_bit_video_keeps_its_counts(tmp_path):
    counts = np.random.default_rng(0).integers(7000, 9000, (48, 64), np.uint16)
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=9, width=64, height=48, pix_fmt="gray16le")
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(counts, format="gray16le")), *stream.encode()])
    assert np.array_equal(read(tmp_path / "a.mkv")[1][0].counts, counts)


@pytest.mark.parametrize("frames", [1, 10])
def test_the_first_frames_time_is_known_however_short_the_video(tmp_path, frames):
    times_ms = [2000 + 40 * index for index in range(frames)]
    assert read(write_video(tmp_path / "a.mkv", frames, times_ms=times_ms))[0].start_s == 2


def test_bad_input_is_refused_with_its_cause(tmp_path):
    whole = write_video(tmp_path / "whole.mp4", codec="libx264").read_bytes()
    picture = (write_pictures(tmp_path / "one", ["a.png"]) / "a.png").read_bytes()
    files = {
        "empty.mp4": (b"", "is empty"),
        "cut.mp4": (whole[:600], "cut short"),
        "noise.mp4": (np.random.default_rng(0).bytes(9000), "not a video"),
        "words.txt": (b"Some words.\n" * 500, "not a video"),
        "list.mp4": (b"ffconcat version 1.0\nfile whole.mp4\n", "not a video"),
        "huge.y4m": (b"YUV4MPEG2 W9000 H100 F25:1 C420\nFRAME\n", "limit is 8192"),
        "huge.pgm": (b"P5 60000 60000 255\n" + bytes(99), "limit of 8192"),
        "words.png": (b"Some words.", "not a picture"),
        "cut.png": (picture[:-40], "cut short"),
    }
    for name, (data, _) in files.items():
        (tmp_path / name).write_bytes(data)
    write_pictures(write_pictures(tmp_path / "mixed", ["1.png"]), ["2.png"], (32, 32))
    (tmp_path / "bare").mkdir()
    others = {"none.mp4": "does not exist", "mixed": "1.png is 64x48 and 2.png is 32x32", "bare": "no pictures"}
    for name, phrase in ({name: phrase for name, (_, phrase) in files.items()} | others).items():
        with pytest.raises(InputError, match=phrase):
            read(tmp_path / name)
