from dataclasses import replace

import numpy as np
import pytest

from onboard.coding import Coding
from onboard.errors import StreamError
from onboard.frame import Frame, Picture, Video, psnr, squared_error
from onboard.kernels import open_kernels
from onboard.modes.aerial import AerialDecoder, AerialEncoder
from onboard.modes.receiving import Receiver
from onboard.sim.flight import Flight
from onboard.stream.records import RecordReader
from tests.support import footage
from tools import yardstick

TURN = Flight(path="turn", size=(192, 128), height=40, fps=10, vehicles=2)


def encoded(video, frames, **settings):
    encoder = AerialEncoder(video, Coding(**settings))
    return [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()


def assert_ground_equals_encoder(frames, messages, shown):
    """An equal error to the last digit, on top of the checksum that the decoder holds each frame to."""
    errors = [squared_error(frame.picture, each.frame.picture) for frame, each in zip(frames, shown, strict=True)]
    assert errors == [error for coded in messages for error in coded.errors]
    return psnr(errors)


def received(messages, kernels="auto"):
    receiver = Receiver(kernels)
    return [shown for coded in messages for shown in receiver.feed(coded.data)]


@pytest.fixture(scope="module")
def frames():
    return list(TURN.frames(16, pose="ins"))


@pytest.mark.parametrize(("before", "after", "tint"), [(1, 0.8, 0), (0.3, 0.45, 0), (1, 1, 6)])
def test_a_change_of_exposure_or_white_balance_is_predicted(frames, before, after, tint):
    pictures = [yardstick.exposed(frames[0].picture, gain) for gain in (before, after)]
    pictures[1] = pictures[1]._replace(u=pictures[1].u + tint, v=pictures[1].v - tint)
    clip = [Frame(picture, 100_000 * index) for index, picture in enumerate(pictures)]
    predicted = received(encoded(TURN.video, clip, qp=8))[1].prediction
    for ours, wanted in zip(predicted, pictures[1], strict=True):
        assert np.square(ours - wanted.astype(float)).mean() < 0.6


@pytest.mark.parametrize("codec", ["h265", "h264"])
def test_a_conforming_decoder_shows_the_encoders_frames(frames, codec):
    messages = encoded(TURN.video, frames, codec=codec, keyint=10, qp=26)
    decoder = AerialDecoder(open_kernels("numpy"), None, conforming=True)
    records = RecordReader().feed(b"".join(coded.data for coded in messages))
    shown = [each for record in records for each in decoder.decode(record)]
    assert assert_ground_equals_encoder(frames, messages, shown) > 35
    assert [record.key for record in records] == [index % 10 == 0 for index in range(16)]


def test_nothing_drifts_over_a_thousand_frames_across_back_ends():
    flight = Flight(path="turn", size=(96, 64), height=25, speed=3)
    frames = list(flight.frames(1000))
    messages = encoded(flight.video, frames, keyint=1000, preset="ultrafast", kernels="native")
    assert sum(coded.key for coded in messages) == 1
    assert assert_ground_equals_encoder(frames, messages, received(messages, "numpy")) > 30


def test_the_stream_does_not_depend_on_the_kernels(frames):
    native, numpy = ([c.data for c in encoded(TURN.video, frames[:5], kernels=name)] for name in ("native", "numpy"))
    assert native == numpy


def test_a_richer_motion_model_saves_bits_in_a_turn(frames):
    def rates(motion):
        return yardstick.curve(lambda qp: yardstick.run_overfly(TURN.video, frames, Coding(qp=qp, motion=motion)))

    assert yardstick.bd_rate(rates("none"), rates("homography")) < -10


@pytest.mark.parametrize("motion", ["affine", "translation"])
def test_the_simpler_models_decode(frames, motion):
    messages = encoded(TURN.video, frames[:5], motion=motion)
    assert assert_ground_equals_encoder(frames[:5], messages, received(messages)) > 30


def test_real_footage_takes_fewer_bits_than_x265():
    clip = yardstick.load_clip(footage("aerial/village_480p/village_480p.mp4"), 24, 320)
    anchor = yardstick.curve(lambda qp: yardstick.run_peer("x265:medium", clip, qp))
    ours = yardstick.curve(lambda qp: yardstick.run_overfly(*yardstick.as_frames(clip), Coding(qp=qp)))
    assert yardstick.bd_rate(anchor, ours) < -5


@pytest.mark.parametrize("size", [(1, 1), (15, 40), (17, 17), (77, 45), (300, 18)])
@pytest.mark.parametrize("rate", [{"qp": 0}, {"qp": 51}, {"bitrate": 20_000}])
def test_cuts_noise_black_and_white_at_any_size(frames, size, rate):
    noise = np.random.default_rng(0).integers(0, 256, size[::-1], np.uint8)
    flat = [Picture.from_grey(np.full_like(noise, level)) for level in (0, 255, 255)]
    ground = [frame.picture.fitted(*size) for frame in frames[:3]]
    clip = [
        Frame(picture, 100_000 * i) for i, picture in enumerate([*ground, Picture.from_grey(noise), *flat, *ground])
    ]
    messages = encoded(Video(*size), clip, preset="veryfast", **rate)
    assert assert_ground_equals_encoder(clip, messages, received(messages)) > (45 if rate == {"qp": 0} else 3)


def test_a_wrong_pose_costs_almost_nothing(frames):
    lied = [replace(frame, pose=other.pose) for frame, other in zip(frames, reversed(frames), strict=True)]
    right, wrong = (sum(len(coded.data) for coded in encoded(TURN.video, clip, qp=20)) for clip in (frames, lied))
    assert wrong < 1.05 * right


def test_a_receiver_that_misses_a_frame_shows_nothing_until_the_next_key(frames):
    messages, receiver = encoded(TURN.video, frames, keyint=6), Receiver()
    shown = [each for coded in messages[2:8] + messages[9:] for each in receiver.feed(coded.data)]
    assert [each.index for each in shown] == [6, 7, 12, 13, 14, 15]
    assert list(receiver.lost) == [range(6), range(8, 12)]


def test_a_decoder_that_has_diverged_refuses_the_frame(frames):
    key, _, third = RecordReader().feed(b"".join(coded.data for coded in encoded(TURN.video, frames[:3])))
    decoder = AerialDecoder(open_kernels(), None)
    decoder.decode(key)
    with pytest.raises(StreamError):
        decoder.decode(third)


@pytest.mark.parametrize("codec", ["h265", "h264"])
def test_a_damaged_payload_never_shows_a_wrong_picture(frames, codec):
    messages = encoded(TURN.video, frames[:3], codec=codec, qp=40)
    records = RecordReader().feed(b"".join(coded.data for coded in messages))
    right, rng, refused = received(messages), np.random.default_rng(0), 0
    for _ in range(100):
        victim, decoder = rng.integers(3), AerialDecoder(open_kernels(), None)
        payload = bytearray(records[victim].payload)
        payload[rng.integers(min(len(payload), 40))] ^= 1 << rng.integers(8)
        try:
            for index, record in enumerate(records):
                (shown,) = decoder.decode(replace(record, payload=bytes(payload)) if index == victim else record)
                assert squared_error(shown.frame.picture, right[index].frame.picture) == 0
        except StreamError:
            refused += 1
    assert refused > 50
