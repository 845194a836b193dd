from dataclasses import replace

import numpy as np
import pytest

from onboard.errors import StreamError
from onboard.frame import Picture
from onboard.kernels import open_kernels
from onboard.maps import memory, open_map
from onboard.maps.blend import Blend, Guesses, Kind, Layer, from_steps
from onboard.maps.changes import Changes
from onboard.maps.locating import Trail
from onboard.maps.memory import Memory
from onboard.motion.mesh import STILL
from onboard.sim.ground import generated_ground
from onboard.stream.bits import BitReader, BitWriter
from tests.maps.flights import (
    FIRST,
    SECOND,
    cost,
    encoded,
    errors,
    frames_of,
    mapped,
    painted,
    received,
    square_at,
)


@pytest.fixture(scope="module")
def plain():
    return encoded(frames_of(SECOND))


def assert_decodes(frames, messages, folder, kernels="auto"):
    shown = received(messages, folder, kernels)
    assert errors(frames, shown) == [error for coded in messages for error in coded.errors]
    return shown


def test_history_halves_the_cost_and_numpy_rebuilds_the_same_frames(history, plain):
    messages = encoded(frames_of(SECOND), map=history)
    shown = assert_decodes(frames_of(SECOND), messages, history, "numpy")
    assert cost(messages) < 0.5 * cost(plain)
    assert shown[0].prediction is not None
    assert len(messages[0].data) < 0.5 * len(plain[0].data)


def test_a_receiver_starts_at_any_predicted_key_in_h264_too(history):
    messages = encoded(frames_of(SECOND), map=history, keyint=3, codec="h264")
    shown = received(messages[1:], history)
    assert [each.index for each in shown] == [3, 4, 5, 6, 7]
    assert shown[0].prediction is not None
    assert errors(frames_of(SECOND)[3:], shown) == [error for coded in messages[3:] for error in coded.errors]


@pytest.mark.parametrize(
    "changes",
    [{"heading": 180, "start": (50, 0)}, {"height": 70}, {"height": 25, "speed": 4}, {"size": (201, 131)}],
    ids=str,
)
def test_history_serves_another_heading_height_or_size(history, changes):
    flight = replace(SECOND, **changes)
    frames = frames_of(flight, 3)
    messages = encoded(frames, flight.video, map=history)
    assert_decodes(frames, messages, history)
    assert cost(messages) < 0.85 * cost(encoded(frames, flight.video))


def test_the_map_is_followed_by_image_when_the_fix_is_lost(history, plain):
    frames = [frame if index < 2 else replace(frame, pose=None) for index, frame in enumerate(frames_of(SECOND))]
    assert cost(encoded(frames, map=history)) < 0.5 * cost(plain)


def test_a_flight_leaves_the_map_smoothly(history):
    flight = replace(SECOND, heading=90, start=(20, 0), speed=9)
    messages = encoded(frames_of(flight), map=history)
    assert_decodes(frames_of(flight), messages, history)
    assert cost(messages) < 0.9 * cost(encoded(frames_of(flight)))


@pytest.mark.parametrize("fault", ["other ground", "misplaced", "far away"])
def test_a_useless_map_costs_next_to_nothing(tmp_path, plain, fault):
    frames = frames_of(replace(FIRST, ground=generated_ground(1)) if fault == "other ground" else FIRST)
    east = {"other ground": 0, "misplaced": 35, "far away": 20_000}[fault]
    mapped(tmp_path, [replace(f, pose=replace(f.pose, position=f.pose.position.moved(0, east))) for f in frames[:5]])
    messages = encoded(frames_of(SECOND), map=tmp_path)
    assert_decodes(frames_of(SECOND), messages, tmp_path)
    assert cost(messages) < 1.02 * cost(plain)


def test_the_current_map_supplies_ground_that_comes_back(monkeypatch):
    out = frames_of(FIRST)
    frames = [replace(frame, time_us=index * 1_000_000) for index, frame in enumerate(out + out[-2::-1])]
    messages = encoded(frames)
    assert_decodes(frames, messages, None, "numpy")
    monkeypatch.setattr(Trail, "returning", lambda *_: None)
    without = encoded(frames)
    assert [coded.data for coded in messages[:8]] == [coded.data for coded in without[:8]]
    assert cost(messages[8:]) < 0.7 * cost(without[8:])


def test_the_current_map_forgets_its_oldest_frames(monkeypatch):
    monkeypatch.setattr(memory, "_KEPT_PIXELS", 3 * 64 * 64)
    kept, picture = Memory(open_kernels("numpy"), (64, 64), None, full_range=False), frames_of(FIRST)[0].picture
    for motion in [from_steps((40, 0, 0, 0, 0, 0, 0, 0))] * 10 + [STILL] * 5:
        kept.remember(picture, None, motion)
    assert list(kept.kept) == [7, 8, 9]
    with pytest.raises(StreamError, match="do not hold"):
        kept.frame(Kind.CURRENT, (6, 0, 0, 0))


@pytest.mark.parametrize(
    "rate", [{"qp": 40}, {"qp": 48, "preset": "ultrafast"}, {"qp": 48, "codec": "h264"}, {"bitrate": 1500}], ids=str
)
def test_a_new_spot_arrives_and_a_gone_object_is_not_shown(tmp_path, rate):
    gone, new = (36, -8, 10), (30, 9, 6)
    mapped(tmp_path, [painted(f, square_at(FIRST, n, *gone), 70) for n, f in enumerate(frames_of(FIRST))])
    frames = [painted(f, square_at(SECOND, n, *new), 50) for n, f in enumerate(frames_of(SECOND))]
    checked = 0
    for shown in received(encoded(frames, map=tmp_path, **rate), tmp_path):
        wrong = shown.frame.picture.y.astype(int) - frames[shown.index].picture.y
        for *place, side in () if shown.repeated else (gone, new):
            if (patch := wrong[square_at(SECOND, shown.index, *place, side)]).size == side**2:
                assert abs(patch.mean()) < 25, (shown.index, side)
                checked += 1
    assert checked >= 8


def test_a_change_since_the_map_becomes_a_region_of_interest(history):
    frames = [painted(f, square_at(SECOND, n, 8, 9, 8), -45) for n, f in enumerate(frames_of(SECOND)[:2])]
    rows, columns = square_at(SECOND, 0, 8, 9, 8)

    def noticed(**settings):
        boxes = encoded(frames, roi=("auto",), **settings)[0].regions
        return any(b.x <= columns.start + 4 < b.x + b.w and b.y <= rows.start + 4 < b.y + b.h for b in boxes)

    assert noticed(map=history)
    assert not noticed()


def test_noise_is_no_change_and_a_small_spot_is():
    rng = np.random.default_rng(0)
    expected, seen = (np.rint(rng.normal(100, 5, (90, 130))).astype(np.uint8) for _ in range(2))
    assert Changes(Picture.from_grey(seen), Picture.from_grey(expected)).offsets(45, None) is None
    seen[37:43, 69:75] += 40
    changes = Changes(Picture.from_grey(seen), Picture.from_grey(expected))
    assert np.argwhere(changes.novelty >= 1).tolist() == [[2, 4]]
    assert np.argwhere(changes.offsets(45, None) < 0).tolist() == [[y, x] for y in range(4) for x in range(4, 8)]
    qps = np.full(changes.novelty.shape, 30, np.uint8)
    assert changes.insisted(Picture.from_grey(seen), qps) is None
    finer = changes.insisted(Picture.from_grey(expected), qps)
    assert finer[2, 4] < finer[0, 0] == 30


def random_blend(rng, guesses):
    def vector(guess, limit):
        values = rng.integers(-limit, limit + 1, len(guess)) * (rng.random(len(guess)) < rng.random())
        return guess if rng.random() < 0.3 else tuple(values.tolist())

    layers = {}
    for kind in Kind:
        if rng.random() < 0.6:
            guess, reach = guesses.layer(kind, STILL), 4 ** int(rng.integers(8))
            address = vector(guess.address, 1)
            numbers = (vector(each, reach) for each in (guess.bend, guess.tone))
            layers[kind] = Layer(address, from_steps(vector((0,) * 8, reach)), *numbers, vector(guess.weights, 12))
    return Blend(layers, vector(guesses.last.own, 12), bool(rng.integers(2)))


def test_any_blend_is_read_back_and_gives_the_same_prediction_on_any_kernels_or_is_refused(history):
    rng, size, fused = np.random.default_rng(0), (70, 66), 0
    memories = [Memory(open_kernels(name), size, open_map(history), full_range=False) for name in ("auto", "numpy")]
    for each in memories:
        each.remember(frames_of(FIRST)[0].picture.resized(*size), None, STILL)
    for _ in range(150):
        guesses, bits = Guesses(size), BitWriter()
        guesses.write(bits, blend := random_blend(rng, guesses), STILL)
        assert guesses.read(BitReader(bits.getvalue()), STILL) == blend
        try:
            first, second = (each.fuse(blend, None) for each in memories)
        except StreamError:
            continue
        assert all(map(np.array_equal, first, second))
        fused += 1
    assert fused > 30


def test_random_bits_are_a_blend_or_a_stream_error():
    rng, read = np.random.default_rng(1), 0
    for _ in range(1000):
        try:
            blend = Guesses((64, 64)).read(BitReader(rng.bytes(40)), STILL)
        except StreamError:
            continue
        if blend is not None:
            assert all(abs(weight) <= 12 for layer in blend.layers.values() for weight in layer.weights)
            read += 1
    assert read > 20
