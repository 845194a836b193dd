from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.errors import StreamError
from onboard.frame import Picture, plane_sizes
from onboard.kernels import open_kernels
from onboard.modes.aerial.overlay import Overlay
from onboard.modes.aerial.recipe import Recipe
from onboard.modes.aerial.recipe_bits import read_recipe, write_recipe
from onboard.modes.aerial.spotting import Spotter
from onboard.motion.geometry import shifting
from onboard.sim.flight import Flight
from onboard.stream.bits import BitReader, BitWriter
from tests.aerial.test_mode import assert_ground_equals_encoder, encoded, received

SIZE = 255, 161
FLIGHT = Flight(path="turn", size=SIZE, height=40, fps=10, vehicles=0)
seeds, sides = st.integers(0, 2**32), st.integers(1, 60)


def any_overlay(rng, width, height):
    cells = rng.random(Overlay.shape(width, height)) < rng.random()
    return Overlay(cells, width, height) if cells.any() else None


def captioned(luma, words="ALT 120 M"):
    return cv2.putText(luma.copy(), words, (20, 40), cv2.FONT_HERSHEY_SIMPLEX, 0.8, 235, 2)


def barred(luma):
    luma = luma.copy()
    luma[:20] = luma[:, -13:] = 16
    return luma


def drawn_on(frames, draw):
    return [replace(frame, picture=frame.picture._replace(y=draw(frame.picture.y))) for frame in frames]


def spotted(lumas, motion):
    spotter = Spotter(open_kernels(), *SIZE)
    for luma in lumas:
        spotter.follow(luma, motion)
    return spotter.overlay


@pytest.fixture(scope="module")
def frames():
    return list(FLIGHT.frames(20))


@pytest.fixture(scope="module")
def ground():
    return Flight(size=(SIZE[0] + 120, SIZE[1]), height=40, noise=0).frame(0).picture.y // 2 + 40


def passing(ground, step, count=14):
    return [cv2.warpAffine(ground, shifting(-step * index, 0)[:2], SIZE) for index in range(count)]


@given(seeds, sides, sides)
def test_an_overlay_comes_back_as_it_was_written(seed, width, height):
    rng, bits = np.random.default_rng(seed), BitWriter()
    last, recipe = (Recipe(overlay=any_overlay(rng, width, height)) for _ in range(2))
    write_recipe(bits, recipe, last)
    back = read_recipe(BitReader(bits.getvalue()), last, width, height).overlay
    assert (back and back.cells.tolist()) == (recipe.overlay and recipe.overlay.cells.tolist())


def test_an_overlay_past_the_pictures_edge_is_refused():
    bits = BitWriter()
    write_recipe(bits, Recipe(overlay=Overlay(np.eye(20, dtype=bool), 40, 40)), Recipe())
    with pytest.raises(StreamError, match="overlay"):
        read_recipe(BitReader(bits.getvalue()), Recipe(), 20, 20)


@given(seeds, sides, sides)
def test_painting_out_and_laying_on_again_gives_the_picture(seed, width, height):
    rng = np.random.default_rng(seed)
    overlay = Overlay(rng.random(Overlay.shape(width, height)) < rng.random(), width, height)
    picture = Picture(*(rng.integers(0, 256, (h, w), np.uint8) for w, h in plane_sizes(width, height)))
    assert all(map(np.array_equal, overlay.laid_on(overlay.behind(picture), picture), picture))


def test_a_slope_goes_on_under_a_stroke_and_the_edge_goes_on_under_a_bar():
    cells = np.zeros((10, 20), bool)
    cells[:, 5:7] = cells[:, 18:] = True
    slope = Picture.from_grey(np.tile(np.arange(0, 200, 5, dtype=np.uint8), (20, 1)))
    overlay = Overlay(cells, 40, 20)
    inked = overlay.laid_on(slope, [np.full_like(plane, 255) for plane in slope])
    assert overlay.behind(inked)[0][7].tolist() == [*range(0, 180, 5), *[175] * 4]


@pytest.mark.parametrize(("step", "told"), [(4, 4), (0.4, 0)])
def test_all_of_a_caption_is_found_and_little_else_even_if_it_hid_the_motion(ground, step, told):
    overlay = spotted(map(captioned, passing(ground, step)), shifting(told, 0))
    ink = captioned(np.zeros(SIZE[::-1], np.uint8))[::2, ::2] > 200
    assert overlay.cells[ink].all()
    assert overlay.cells.sum() < 4 * ink.sum()


def test_a_caption_that_has_gone_is_let_go(ground):
    lumas = passing(ground, 1, 110)
    assert spotted([*map(captioned, lumas[:6]), *lumas[6:]], shifting(1, 0)) is None


def test_bars_are_found_in_the_first_frame(ground):
    expected = np.zeros(Overlay.shape(*SIZE), bool)
    expected[:10] = expected[:, -7:] = True
    assert np.array_equal(spotted([barred(passing(ground, 0)[0])], None).cells, expected)


@pytest.mark.parametrize("step", [0, 4])
def test_a_road_along_the_track_and_a_hover_are_no_overlay(ground, step):
    road = ground.copy()
    road[70:73] = 235
    assert spotted(passing(road, step), shifting(step, 0)) is None


@pytest.mark.parametrize("draw", [captioned, barred])
def test_an_overlay_saves_bits_and_the_ground_follows_it_over_a_key(frames, draw, monkeypatch):
    frames = drawn_on(frames, draw)
    messages = encoded(FLIGHT.video, frames, keyint=14, qp=30)
    quality = assert_ground_equals_encoder(frames, messages, received(messages, "numpy"))
    monkeypatch.setattr(Spotter, "follow", lambda *_: False)
    without = encoded(FLIGHT.video, frames, keyint=14, qp=30)
    assert quality > assert_ground_equals_encoder(frames, without, received(without)) - 0.1
    ours, theirs = (sum(len(coded.data) for coded in each if not coded.key) for each in (messages, without))
    assert ours < 0.85 * theirs


def test_a_false_overlay_is_not_taken_up(frames, monkeypatch):
    def mistaken(spotter, *_):
        spotter.overlay = Overlay(np.pad(np.ones((21, 68), bool), 30), *SIZE)
        return True

    right = encoded(FLIGHT.video, frames[:6], qp=30)
    monkeypatch.setattr(Spotter, "follow", mistaken)
    sizes = [sum(len(coded.data) for coded in each) for each in (encoded(FLIGHT.video, frames[:6], qp=30), right)]
    assert sizes[0] < 1.02 * sizes[1]
