"""Rate control, through the real encoders."""

from dataclasses import replace

import numpy as np
import pytest

from onboard.avframes import from_av
from onboard.errors import InputError
from onboard.frame import Picture, psnr, squared_error
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder
from onboard.roi.bucket import Bucket
from tests.rate.clips import (
    SIZE,
    coding,
    decode,
    encode,
    mean_rate,
    pictures,
    sizes,
    timed,
    with_cut,
    worst_second,
)


@pytest.mark.parametrize(
    ("mode", "codec", "bitrate"),
    [
        ("standard", "h264", 50_000),
        ("standard", "h264", 1_000_000),
        ("standard", "h265", 100_000),
        ("aerial", "h264", 50_000),
    ],
)
def test_a_file_meets_its_rate_across_a_cut_and_no_second_is_over(mode, codec, bitrate):
    results = encode(*timed(with_cut(207)), mode=mode, codec=codec, bitrate=bitrate, keyint=40)
    assert mean_rate(results) == pytest.approx(bitrate, rel=0.01)
    assert worst_second(results) <= 1.1 * bitrate
    assert [index for index, coded in enumerate(results) if coded.key] == list(range(0, 207, 40))


@pytest.mark.parametrize("path", ["advance", "hover"])
def test_a_live_stream_meets_its_rate_with_small_keys(path):
    results = encode(*timed(pictures(210, path), live=True), bitrate=120_000, keyint=40)
    assert mean_rate(results) == pytest.approx(120_000, rel=0.01)
    assert worst_second(results) <= 1.1 * 120_000
    assert 8 * sizes(results)[1:].max() < 0.35 * 120_000


def test_what_was_coded_again_still_decodes_to_the_source():
    clip = with_cut(100)
    shown = decode(encode(*timed(clip), bitrate=300_000))
    assert min(psnr([squared_error(a, from_av(b))]) for a, b in zip(clip, shown, strict=True)) > 30


def test_no_frame_is_skipped_while_the_qp_can_still_rise():
    results = encode(*timed(pictures(150), fps=30), bitrate=35_000, keyint=30)
    assert all(results)
    assert max(coded.qp_map.max() for coded in results) < 51


@pytest.mark.parametrize("keyint", [1, 2, 7, 33, 1000])
def test_any_key_interval_holds_the_rate(keyint):
    results = encode(*timed(pictures(120)), bitrate=300_000, keyint=keyint)
    assert mean_rate(results) == pytest.approx(300_000, rel=0.015)
    assert worst_second(results) <= 1.1 * 300_000
    assert sum(coded.key for coded in results) == -(-120 // keyint)


@pytest.mark.parametrize("fps", [0.5, 2, 5, 60])
def test_any_frame_rate_holds_the_rate(fps):
    bitrate = round(6000 * fps)
    results = encode(*timed(pictures(90), fps), bitrate=bitrate)
    assert all(results)
    assert mean_rate(results, fps) == pytest.approx(bitrate, rel=0.015)


def test_the_rate_follows_the_frames_times_not_the_nominal_rate():
    video, frames = timed(pictures(100), fps=10, live=True)
    results = encode(replace(video, fps=video.fps * 3), frames, bitrate=80_000)
    assert mean_rate(results[20:], fps=10) == pytest.approx(80_000, rel=0.04)


@pytest.mark.parametrize("promised", [30, 400])
def test_a_wrong_frame_count_does_little_harm(promised):
    video, frames = timed(pictures(200))
    results = encode(replace(video, frames=promised), frames, bitrate=100_000)
    assert mean_rate(results) == pytest.approx(100_000, rel=0.05)


def test_the_rate_changes_in_mid_stream():
    rates = {60: 60_000, 120: 400_000}

    def change(encoder, index):
        if index in rates:
            encoder.set_bitrate(rates[index])

    results = encode(*timed(pictures(180), live=True), change, bitrate=250_000, keyint=20)
    assert worst_second(results[60:120]) <= 1.15 * 60_000
    assert mean_rate(results[80:120]) == pytest.approx(60_000, rel=0.06)
    assert mean_rate(results[140:]) == pytest.approx(400_000, rel=0.06)


def test_a_fixed_qp_gives_way_to_a_rate():
    results = encode(*timed(pictures(80), live=True), lambda e, at: at == 20 and e.set_bitrate(50_000), qp=15)
    assert mean_rate(results[:20]) > 200_000
    assert mean_rate(results[20:]) == pytest.approx(50_000, rel=0.06)


def _noise(count):
    random = np.random.default_rng(0)
    still = random.integers(0, 256, (2 * SIZE[1], 3 * SIZE[0]), np.uint8).repeat(2, 0).repeat(2, 1)
    return [Picture.from_grey(still[: 2 * SIZE[1], 6 * at :][:, : 2 * SIZE[0]].copy()) for at in range(count)]


def test_frames_are_skipped_before_the_size_is_lowered():
    video, frames = timed(pictures(200), fps=50, live=True)
    results = encode(video, frames, bitrate=9000, keyint=1000)
    sent = [coded for coded in results if coded]
    assert 70 < len(sent) < 180
    assert {(frame.width, frame.height) for frame in decode(results)} == {SIZE}
    assert np.median([coded.qp_map.min() for coded in sent]) == 51
    assert mean_rate(results, 50) == pytest.approx(9000, rel=0.05)
    assert worst_second(results, 50) <= 1.1 * 9000


@pytest.mark.parametrize("mode", ["standard", "aerial"])
def test_the_size_falls_on_a_thin_link_and_comes_back(mode):
    video, frames = timed(_noise(150), fps=10, live=True)
    states = {}

    def widen(encoder, index):
        states[index] = encoder.backends()["rate"]
        if index == 60:
            encoder.set_bitrate(6_000_000)

    results = encode(video, frames, widen, mode=mode, bitrate=20_000, keyint=20)
    assert "full size" not in states[59]
    assert states[149] == "every frame, full size"
    assert worst_second(results[:60], 10) <= 1.1 * 20_000
    if mode == "aerial":
        shown = Receiver().feed(b"".join(coded.data for coded in results))
        assert [each.frame.picture.y.shape for each in shown] == [frames[0].picture.y.shape] * 150
    else:
        widths = [frame.width for frame in decode(results)]
        assert widths[0] < widths[-1] == video.width


def test_a_rate_that_nothing_fits_is_still_held_on_average():
    results = encode(*timed(_noise(150), fps=10, live=True), bitrate=1000)
    assert results[0]
    assert sum(map(bool, results)) > 3
    assert mean_rate(results, 10) < 1200


def test_a_blank_scene_banks_no_burst_for_the_scene_after_it():
    blank = Picture.from_grey(np.full(SIZE[::-1], 16, np.uint8))
    results = encode(*timed([blank] * 70 + pictures(70), live=True), bitrate=100_000)
    assert worst_second(results) <= 1.1 * 100_000
    assert mean_rate(results[100:]) > 90_000
    assert all(results)


def test_a_requested_key_comes_at_once_and_fits():
    results = encode(*timed(pictures(80), live=True), lambda e, at: at == 47 and e.request_key(), bitrate=150_000)
    assert [index for index, coded in enumerate(results) if coded.key] == [0, 47]
    assert worst_second(results) <= 1.1 * 150_000


def test_a_ratio_sets_the_rate():
    results = encode(*timed(pictures(100)), ratio=80)
    assert sizes(results).mean() == pytest.approx(SIZE[0] * SIZE[1] * 1.5 / 80, rel=0.01)


def test_a_rate_of_zero_is_refused():
    encoder = open_mode_encoder(timed(pictures(1))[0], coding(bitrate=50_000))
    with pytest.raises(InputError, match="bit rate of 0"):
        encoder.set_bitrate(0)


def test_the_bucket_gives_each_window_what_is_left_of_it():
    bucket = Bucket(0.25)
    for index, cost in enumerate((0.5, 0.1, 0.2)):
        bucket.drain(index * 250_000)
        bucket.fill(cost)
    bucket.drain(750_000)
    assert bucket.room() == pytest.approx([0.298, 0.798, 0.898, 1.098])
    assert bucket.level == pytest.approx(0.05)
