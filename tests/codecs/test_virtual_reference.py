import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.codecs import nal, virtual
from onboard.codecs.base import flat_qp_map, qp_map_shape
from onboard.codecs.direct import direct_works
from onboard.codecs.virtual import VirtualEncoder
from onboard.codecs.virtual_decoder import VirtualDecoder, overwriting_works, trial_pictures
from onboard.coding import CHOICES
from onboard.errors import StreamError
from onboard.frame import Picture, Video, psnr, squared_error

CODECS = CHOICES["codec"]


def pictures(width, height):
    return [picture.fitted(width, height) for picture in trial_pictures(width + 7 & ~3, height + 7 & ~3)]


def assert_both_decoders_agree(codec, preset, width, height, varied=False):
    first, second = pictures(width, height)
    encoder = VirtualEncoder(Video(width, height), codec, preset, "software")
    decoders = [VirtualDecoder(codec, conforming=way) for way in (True, False)]
    qps = np.random.default_rng(0).integers(20, 45, qp_map_shape(width, height), np.uint8)
    qps = qps if varied else flat_qp_map(width, height, 30)
    for picture, reference in [(first, None), (second, first), (first, second), (second, None), (second, first)]:
        attempt = encoder.encode(picture, reference, qps, key=reference is None)
        encoder.keep(attempt)
        for decoder in decoders:
            assert squared_error(decoder.decode(attempt.data, reference).fitted(width, height), attempt.picture) == 0
        assert psnr([squared_error(picture, attempt.picture)]) > 22
    return encoder


def test_the_fast_ways_pass_their_self_tests():
    assert direct_works()
    assert all(map(overwriting_works, CODECS))


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("preset", CHOICES["preset"])
def test_a_conforming_decoder_agrees_at_every_preset(codec, preset):
    assert_both_decoders_agree(codec, preset, 136, 72)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("size", [(1, 1), (3, 70), (131, 67), (1000, 410)])
def test_a_conforming_decoder_agrees_at_any_size_with_a_qp_map(codec, size):
    assert_both_decoders_agree(codec, "veryfast", *size, varied=True)


def test_x265_is_paired_where_the_direct_way_fails(monkeypatch):
    monkeypatch.setattr(virtual, "direct_works", lambda: False)
    assert assert_both_decoders_agree("h265", "veryfast", 96, 64).name == "x265 (paired)"


@pytest.mark.parametrize("codec", CODECS)
def test_a_picture_that_equals_its_reference_costs_a_few_bytes(codec):
    picture, other = pictures(128, 128)
    encoder, qps = VirtualEncoder(Video(128, 128), codec, "veryfast", "software"), flat_qp_map(128, 128, 30)
    key = encoder.encode(other, None, qps, key=True)
    encoder.keep(key)
    assert len(encoder.encode(picture, picture, qps, key=False).data) < 12 < 2000 < len(key.data)


@pytest.mark.parametrize("codec", CODECS)
def test_a_stream_can_start_with_a_predicted_picture(codec):
    first, second = pictures(64, 64)
    attempt = VirtualEncoder(Video(64, 64), codec, "fast").encode(second, first, flat_qp_map(64, 64, 30), key=True)
    assert squared_error(VirtualDecoder(codec).decode(attempt.data, first), attempt.picture) == 0


@pytest.mark.parametrize("codec", CODECS)
def test_damaged_data_gives_a_picture_or_a_stream_error(codec):
    first, second = pictures(64, 64)
    data = VirtualEncoder(Video(64, 64), codec, "fast").encode(second, first, flat_qp_map(64, 64, 45), key=True).data
    rng, refused = np.random.default_rng(1), 0
    for _ in range(120):
        damaged = bytearray(data)
        damaged[rng.integers(min(100, len(data)))] ^= 1 << rng.integers(8)
        try:
            assert isinstance(VirtualDecoder(codec).decode(bytes(damaged), first), Picture)
        except StreamError:
            refused += 1
    assert refused > 10


@given(st.lists(st.sampled_from([0, 0, 1, 2, 3, 4, 255])).map(bytes))
def test_escaping_hides_start_codes_and_can_be_undone(raw):
    assert b"\0\0\1" not in nal.escaped(raw)
    assert nal.unescaped(nal.escaped(raw)) == raw
