import math
import random
import zlib
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.camera import Camera
from onboard.errors import InputError, StreamError
from onboard.frame import ToneMap, Video
from onboard.pose import Attitude, Pose, Position
from onboard.stream.bits import BitReader, BitWriter
from onboard.stream.records import RecordReader, RecordWriter
from onboard.stream.stamps import Stamp

VIDEO = Video(
    321, 241, Fraction(30000, 1001), True, 1, Fraction(4, 3), ToneMap(7, 9000), Camera(321, 241, 400, 160, 120)
)
KEY_EVERY = 5


def written(count=20, seed=0):
    """Each record's bytes and payload."""
    rng, writer = random.Random(seed), RecordWriter("aerial", VIDEO)
    payloads = [rng.randbytes(rng.choice([0, 1, 60, 200, 1500])) for _ in range(count)]
    records = [writer.write([Stamp(i, i * 33_367)], data, key=i % KEY_EVERY == 0) for i, data in enumerate(payloads)]
    return [*records, writer.end()], payloads


@given(st.lists(st.tuples(st.integers(-(2**60), 2**60), st.integers(0, 12))))
def test_numbers_come_back_from_a_bit_string(numbers):
    out = BitWriter()
    for value, order in numbers:
        out.signed(value, order)
    bits = BitReader(out.getvalue())
    assert [bits.signed(order) for _, order in numbers] == [value for value, _ in numbers]
    with pytest.raises(StreamError):
        bits.bits(8)


@given(st.integers(1, 700))
def test_records_come_back_however_the_stream_is_divided(piece):
    records, payloads = written()
    stream, reader = b"".join(records), RecordReader()
    got = [r for at in range(0, len(stream), piece) for r in reader.feed(stream[at : at + piece], more=True)]
    assert [record.payload for record in got] == payloads
    assert {record.video for record in got} == {VIDEO}
    assert (reader.frames, reader.skipped) == (20, 0)


def test_a_stream_cut_at_any_byte_gives_its_whole_records():
    records, payloads = written(8)
    stream, ends = b"".join(records), np.cumsum([len(record) for record in records[:-1]])
    for cut in range(len(stream)):
        reader = RecordReader()
        assert [record.payload for record in reader.feed(stream[:cut])] == payloads[: (ends <= cut).sum()]
        assert reader.frames is None


@given(st.integers(0, 19), st.randoms(use_true_random=False))
def test_damage_loses_the_frames_up_to_the_next_key_and_no_others(victim, rng):
    records, payloads = written()
    damaged = bytearray(records[victim])
    damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
    records[victim] = rng.choice([bytes(damaged), b""]) if victim % KEY_EVERY else bytes(damaged)
    got = {record.stamps[0].index: record.payload for record in RecordReader().feed(b"".join(records))}
    next_key = victim - victim % KEY_EVERY + KEY_EVERY
    assert got == {index: data for index, data in enumerate(payloads) if not victim <= index < next_key}


def test_a_frame_that_is_on_time_costs_three_bytes_of_framing():
    writer = RecordWriter("aerial", Video(64, 64, Fraction(25)))
    writer.write([Stamp(0, 0)], b"", key=True)
    assert writer.size([Stamp(1, 40_000)], 50, key=False) == 53
    assert len(writer.write([Stamp(1, 40_000)], bytes(50), key=False)) == 53


angles = st.builds(Attitude, st.floats(-180, 180), st.floats(-90, 90), st.floats(-180, 180))
poses = st.builds(
    Pose,
    st.none() | st.builds(Position, st.floats(-90, 90), st.floats(-180, 180)),
    st.none() | st.floats(-100, 20_000),
    st.none() | st.floats(-500, 20_000),
    st.none() | angles,
    st.none() | angles,
    st.none() | st.integers(0, 2**51),
)


@given(st.lists(st.tuples(st.integers(1, 10**8), poses), min_size=1, max_size=6))
def test_times_come_back_exactly_and_poses_closely(steps):
    times = np.cumsum([step for step, _ in steps]).tolist()
    stamps = [Stamp(index, times[index], pose) for index, (_, pose) in enumerate(steps)]
    writer = RecordWriter("fixed", VIDEO)
    records = RecordReader().feed(b"".join(writer.write([stamp], b"", key=not stamp.index) for stamp in stamps))
    for sent, (got,) in zip(stamps, (record.stamps for record in records), strict=True):
        assert (got.index, got.time_us) == (sent.index, sent.time_us)
        pose = got.pose or Pose()
        assert [value is None for value in vars(pose).values()] == [value is None for value in vars(sent.pose).values()]
        if pose.position:
            assert math.hypot(*pose.position.offset_to(sent.pose.position)) < 0.1
        if pose.height is not None:
            assert pose.height == pytest.approx(sent.pose.height, abs=0.051)
        if pose.camera:
            assert np.abs(pose.camera.matrix() - sent.pose.camera.matrix()).max() < 0.002
        if pose.utc_us is not None:
            assert abs(pose.utc_us - sent.pose.utc_us) <= 500


def test_a_newer_format_is_refused_with_the_remedy():
    record = bytearray(written(1)[0][0][:-4])
    record[len(RecordReader.SYNC)] += 1
    with pytest.raises(InputError, match="upgrade"):
        RecordReader().feed(bytes(record) + zlib.crc32(record).to_bytes(4, "little"))


@given(st.binary(max_size=60))
def test_a_well_framed_record_of_noise_is_read_or_refused(body):
    record = RecordReader.SYNC + bytes([1, len(body) * 2 + 2]) + body
    try:
        got = RecordReader().feed(record + zlib.crc32(record).to_bytes(4, "little"))
    except InputError as error:
        assert "upgrade" in str(error)
    else:
        assert all(0 < record.video.width <= 8192 for record in got)
