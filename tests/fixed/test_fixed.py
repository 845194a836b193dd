"""Fixed mode from frames to records and back: sizes, groups, depth, loss and refusals."""

import functools
import json
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import av
import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.coding import Coding
from onboard.errors import InputError, StreamError
from onboard.frame import Frame, Picture, ToneMap, Video, psnr, squared_error
from onboard.kernels import open_kernels
from onboard.modes.fixed import FixedDecoder, FixedEncoder
from onboard.modes.fixed.header import read_header
from onboard.modes.fixed.jpeg2000 import expand
from onboard.modes.fixed.mosaic import Mosaic
from onboard.modes.receiving import Receiver
from onboard.modes.steering import raw_bytes
from onboard.motion import overlap
from onboard.sim.flight import Flight
from onboard.stream.bits import BitReader
from onboard.stream.records import RecordReader
from tests.support import SAMPLES, assert_refused, overfly

FLIGHT = Flight(size=(192, 128), height=30)
VIDEO = FLIGHT.video


@functools.cache
def flown(count, pose="ins", **changes):
    return list(replace(FLIGHT, **changes).frames(count, pose))


def timed(pictures):
    return [Frame(picture, round(index * 1e6 / 30)) for index, picture in enumerate(pictures)]


def encode(frames, video=VIDEO, **settings):
    """The groups, then the end record."""
    encoder = FixedEncoder(video, Coding(mode="fixed", **settings))
    return [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()


def decode(messages, kernels="auto"):
    receiver = Receiver(kernels)
    return [shown for coded in messages for shown in receiver.feed(coded.data)] + receiver.finish(), receiver


def lengths(messages):
    return [len(coded.stamps) for coded in messages[:-1]]


def sizes(messages):
    """Each group's bytes. The last pays for the end record."""
    *others, last, end = (len(coded.data) for coded in messages)
    return [*others, last + end]


def errors(frames, messages):
    shown, _ = decode(messages)
    return [squared_error(frame.picture, each.frame.picture) for frame, each in zip(frames, shown, strict=True)]


@pytest.mark.parametrize(("ratio", "keyint"), [(8, 4), (40, 6), (40.5, 1), (150, 60), (300, 9)])
def test_every_group_is_exactly_its_budget_and_decodes_as_the_encoder_said(ratio, keyint):
    frames = flown(14)
    messages = encode(frames, ratio=ratio, keyint=keyint)
    assert sizes(messages) == [int(count * raw_bytes(VIDEO) / ratio) for count in lengths(messages)]
    assert errors(frames, messages) == [error for coded in messages for error in coded.errors]


def test_the_budget_is_spent_on_the_picture_and_not_on_padding():
    for record in RecordReader().feed(b"".join(coded.data for coded in encode(flown(20), ratio=20, keyint=10))):
        assert len(record.payload.rstrip(b"\0")) > 0.97 * len(record.payload)


def test_a_bit_rate_follows_the_frames_times():
    times = np.cumsum([0, 20, 50, 30, 40, 25, 35, 45]) * 1000
    frames = [replace(frame, time_us=int(time)) for frame, time in zip(flown(8), times, strict=True)]
    messages = encode(frames, bitrate=400_000, keyint=4)
    assert sizes(messages) == [140 * 50, int((105 + 100 / 3) * 50)]
    assert [shown.frame.time_us for shown in decode(messages)[0]] == times.tolist()


def test_a_new_bit_rate_holds_from_then_on_and_one_too_low_is_refused():
    encoder, frames = (
        FixedEncoder(VIDEO, Coding(mode="fixed", bitrate=240_000, keyint=4)),
        timed([FLIGHT.frame(0).picture] * 9),
    )
    messages = [coded for frame in frames[:5] for coded in encoder.encode(frame)]
    encoder.set_bitrate(120_000)
    with pytest.raises(InputError, match="headers"):
        encoder.set_bitrate(2000)
    messages += [coded for frame in frames[5:] for coded in encoder.encode(frame)]
    assert [len(coded.data) for coded in messages] == pytest.approx([4000, 2000], abs=1)


@pytest.mark.parametrize("path", ["advance", "ascent", "turn", "roll"])
def test_groups_are_well_above_frame_by_frame(path):
    frames = flown(16, path=path)
    grouped, single = (psnr(errors(frames, encode(frames, ratio=40, keyint=keyint))) for keyint in (60, 1))
    assert grouped > single + 5


def test_predicting_from_decoded_anchors_beats_the_single_pass():
    frames = flown(12)
    two, one = (psnr(errors(frames, encode(frames, ratio=9, preset=preset))) for preset in ("medium", "fast"))
    assert two > one


@pytest.mark.parametrize("pose", ["ins", "none"])
def test_groups_end_where_the_overlap_does(pose):
    flight = replace(FLIGHT, speed=60)
    keys = [0] + [coded.stamps[-1].index for coded in encode(flown(20, pose, speed=60), ratio=30)[:-1]]
    assert len(keys) > 3
    for first, last in pairwise(keys[:-1]):
        shares = [overlap(flight.homography(index, first), *flight.size) for index in (last, last + 1)]
        assert shares[0] > 0.48
        assert shares[1] < 0.52


def test_over_featureless_ground_the_pose_alone_ends_the_groups():
    sea = Picture.from_grey(np.full((128, 192), 60, np.uint8))
    frames = flown(20, speed=60)
    blind = lengths(encode([replace(frame, picture=sea) for frame in frames], ratio=30))
    assert blind[:3] == pytest.approx(lengths(encode(frames, ratio=30))[:3], abs=1)


def test_wrong_telemetry_does_no_harm():
    frames = flown(12)
    wrong = [
        replace(frame, pose=other.pose) for frame, other in zip(frames, flown(12, speed=300, heading=90), strict=True)
    ]
    assert psnr(errors(wrong, encode(wrong, ratio=40))) > psnr(errors(frames, encode(frames, ratio=40))) - 0.5


@pytest.mark.parametrize("ratio", [30, 350])
def test_a_hover_holds_no_frame_for_longer_than_keyint(ratio):
    encoder, sent = FixedEncoder(VIDEO, Coding(mode="fixed", ratio=ratio, keyint=10)), 0
    for index, frame in enumerate(flown(32, path="hover")):
        sent += sum(len(coded.stamps) for coded in encoder.encode(frame))
        assert index - sent < 10
    assert sent + sum(len(coded.stamps) for coded in encoder.finish()) == 32


@pytest.mark.parametrize("pose", ["ins", "none"])
def test_a_scene_cut_starts_a_group_that_stands_alone(pose):
    frames = flown(12, pose)
    other = flown(12, start=(400.0, 300.0), heading=40)
    frames = frames[:5] + [
        replace(frame, picture=cut.picture) for frame, cut in zip(frames[5:], other[5:], strict=True)
    ]
    messages = encode(frames, ratio=30)
    assert lengths(messages) == [5, 7]
    assert [shown.index for shown in decode(messages[1:])[0]] == list(range(5, 12))


def test_cuts_too_close_to_pay_for_their_headers_share_a_group():
    rng = np.random.default_rng(0)
    levels = [cv2.resize(rng.integers(0, 256, (2, 3)).astype(np.uint8), (192, 128)) for _ in range(13)]
    frames = timed(map(Picture.from_grey, levels))
    messages = encode(frames, ratio=300)
    assert min(lengths(messages)) >= 4
    assert psnr(errors(frames, messages)) > 20


def test_a_lost_group_takes_only_the_frames_that_leaned_on_its_key():
    messages = encode(flown(20), ratio=30, keyint=5)
    whole = {shown.index: shown.frame.picture.y for shown in decode(messages)[0]}
    shown, receiver = decode(messages[:1] + messages[2:])
    assert [index for span in receiver.lost for index in span] == list(range(5, 14))
    assert [each.index for each in shown] == [*range(5), *range(14, 20)]
    for each in shown:
        np.testing.assert_array_equal(each.frame.picture.y, whole[each.index])


def test_a_group_never_leans_on_another_streams_key():
    ours, theirs = (encode(flown(12, heading=heading), ratio=30, keyint=4) for heading in (0, 90))
    assert [shown.index for shown in decode([theirs[0], *ours[1:]])[0]] == [0, 1, 2, 3, *range(7, 12)]


def test_a_requested_key_makes_the_next_group_whole_for_a_late_receiver():
    encoder, messages = FixedEncoder(VIDEO, Coding(mode="fixed", ratio=30, keyint=4)), []
    for index, frame in enumerate(flown(12)):
        messages += encoder.encode(frame)
        if index == 2:
            encoder.request_key()
    assert [shown.index for shown in decode((messages + encoder.finish())[1:])[0]] == list(range(4, 12))


@pytest.mark.parametrize("size", [(192, 128), (75, 53)])
def test_a_large_budget_is_lossless_in_less(size):
    flight = replace(FLIGHT, size=size)
    frames = list(flight.frames(7))
    messages = encode(frames, flight.video, ratio=1, keyint=3)
    assert not any(errors(frames, messages))
    assert sum(sizes(messages)) < 0.8 * 7 * raw_bytes(flight.video)


def test_a_blank_video_is_lossless_even_at_a_high_ratio():
    frames = timed([Picture.from_grey(np.full((128, 192), 16, np.uint8))] * 10)
    messages = encode(frames, ratio=100)
    assert not any(errors(frames, messages))
    assert sum(sizes(messages)) < 300


@pytest.mark.parametrize("size", [(1, 1), (2, 31), (33, 17)])
def test_tiny_pictures_come_back_whole(size):
    planes = np.random.default_rng(0).integers(0, 256, (3, *size[::-1])).astype(np.uint8)
    frames = timed(Picture(plane, plane[::2, ::2], 255 - plane[::2, ::2]) for plane in planes)
    assert not any(errors(frames, encode(frames, Video(*size), bitrate=2_000_000)))


def test_grey_and_colour_may_alternate():
    frames = [
        replace(frame, picture=Picture.from_grey(frame.picture.y)) if index // 3 % 2 else frame
        for index, frame in enumerate(flown(12))
    ]
    assert psnr(errors(frames, encode(frames, ratio=10, keyint=3))) > 38


def thermal(low, gain):
    tone, rng = ToneMap(low, min(low + 255 * gain, 65535)), np.random.default_rng(0)
    counts = [
        np.clip(low + gain * frame.picture.y.astype(int) + rng.integers(0, 3, (128, 192)), 0, 65535).astype(np.uint16)
        for frame in flown(8)
    ]
    frames = timed(Picture.from_grey(tone.apply(each)) for each in counts)
    return replace(VIDEO, tone=tone, camera=None), [replace(a, counts=b) for a, b in zip(frames, counts, strict=True)]


@pytest.mark.parametrize(("low", "gain"), [(2400, 5), (60_000, 20), (0, 257)])
def test_thermal_keeps_its_sixteen_bits(low, gain):
    video, frames = thermal(low, gain)
    for frame in frames:
        frame.counts[40:44, 50:54], frame.counts[90, 9] = (
            65535,
            0,
        )  # A fire and a dead pixel, both outside the tone map.
    for ratio, most in ((1, 0), (6, gain), (30, 5 * gain)):
        shown, _ = decode(encode(frames, video, ratio=ratio, keyint=4))
        misses = np.array(
            [each.frame.counts.astype(int) - frame.counts for each, frame in zip(shown, frames, strict=True)]
        )
        assert np.sqrt(np.mean(misses**2)) <= most * (1 if gain > 5 else 4)


def test_one_frame_and_none():
    frames = flown(1)
    messages = encode(frames, ratio=20)
    assert sizes(messages) == [raw_bytes(VIDEO) // 20]
    assert psnr(errors(frames, messages)) > 30
    assert decode(encode([], ratio=20))[1].whole


@pytest.mark.parametrize("motion", ["affine", "translation", "none"])
def test_the_simpler_motion_models_decode(motion):
    frames = flown(8)
    assert psnr(errors(frames, encode(frames, ratio=20, motion=motion))) > 33


def test_numpy_kernels_write_and_read_the_same_bytes():
    ours, theirs = (encode(flown(5), ratio=30, keyint=3, kernels=choice) for choice in ("numpy", "auto"))
    assert [coded.data for coded in ours] == [coded.data for coded in theirs]
    for first, second in zip(decode(ours, "numpy")[0], decode(ours)[0], strict=True):
        assert squared_error(first.frame.picture, second.frame.picture) == 0


@functools.cache
def first_record():
    return RecordReader().feed(encode(flown(4), ratio=40)[0].data)[0]


def test_another_jpeg_2000_decoder_reads_the_merged_picture():
    bits = BitReader(first_record().payload)
    shape = Mosaic(VIDEO, read_header(bits, VIDEO, 4).kind, 4).shape
    codestream = bits.rest().rstrip(b"\0")
    (frame,) = av.CodecContext.create("jpeg2000", "r").decode(av.Packet(codestream))
    assert np.abs(frame.to_ndarray().astype(int) - expand(codestream, shape)).max() <= 1


@given(st.lists(st.tuples(st.integers(1, 200), st.integers(0, 255)), min_size=1, max_size=4), st.integers(1, 4000))
def test_a_garbled_payload_gives_frames_or_a_stream_error(changes, length):
    record = first_record()
    payload = bytearray(record.payload)
    for place, value in changes:
        payload[place] = value
    try:
        shown = FixedDecoder(open_kernels()).decode(replace(record, payload=bytes(payload[:length])))
    except StreamError:
        return
    assert all(each.frame.picture.y.shape == (128, 192) for each in shown)


def test_a_newer_version_and_an_oversized_group_are_refused():
    record, decoder = first_record(), FixedDecoder(open_kernels())
    with pytest.raises(InputError, match="upgrade"):
        decoder.decode(replace(record, payload=b"\x20" + record.payload[1:]))
    with pytest.raises(StreamError, match="more frames"):
        decoder.decode(replace(record, video=Video(8192, 4096, Fraction(30))))


@pytest.mark.parametrize(("name", "tolerance"), [("lossless", 0), ("lossy", 2)])
def test_the_samples_of_version_1_still_open(name, tolerance):
    shown = Receiver().feed((SAMPLES / f"fixed/version1-{name}.ofly").read_bytes())
    pictures = np.array([np.concatenate(each.frame.picture, axis=None) for each in shown], int)
    wanted = np.load(SAMPLES / "fixed/version1.npz")[name]
    assert np.abs(pictures - wanted).max() <= tolerance
    assert np.mean(pictures != wanted) < 0.01


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for index, frame in enumerate(thermal(2400, 5)[1]):
        cv2.imwrite(str(tmp_path / "in" / f"{index}.png"), frame.counts)
    return tmp_path


def test_the_commands_keep_to_the_size_and_name_lost_frames(folder):
    stream = folder / "out.ofly"
    done = overfly("encode", folder / "in", "-o", stream, "--mode", "fixed", "--ratio", 16, "--keyint", 2, "--json")
    assert json.loads(done.stdout)["bytes"] == stream.stat().st_size == 8 * 192 * 128 * 2 // 16
    data = bytearray(stream.read_bytes())
    data[len(data) * 3 // 8] ^= 1
    stream.write_bytes(data)
    assert_refused(overfly("decode", stream, "-o", folder / "out.y4m"), "lost frames 2-4")


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        (["--ratio", 50_000], "headers need"),
        (["--ratio", 600, "--frames", 1], "does not hold fixed mode's headers"),
        (["--qp", 30], "give --ratio or --bitrate"),
        (["--ratio", 20, "--roi", "1,1,20,20"], "--roi does not work"),
    ],
)
def test_settings_that_cannot_work_get_one_line_and_no_file(folder, words, phrase):
    assert_refused(overfly("encode", folder / "in", "-o", folder / "out.ofly", "--mode", "fixed", *words), phrase)
    assert not (folder / "out.ofly").exists()
