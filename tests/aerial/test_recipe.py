import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.errors import StreamError
from onboard.frame import Picture
from onboard.kernels import open_kernels
from onboard.kernels.planes import WHITE, widened
from onboard.kernels.warp import mesh_shape
from onboard.modes.aerial.choosing import Chooser
from onboard.modes.aerial.emphasis import emphasis
from onboard.modes.aerial.history import History
from onboard.modes.aerial.recipe import LIGHT_STEPS, MAX_BEND, MAX_SHADE, MAX_SWAY, Light, Recipe, bends_shape
from onboard.modes.aerial.recipe_bits import read_recipe, write_recipe
from onboard.motion.geometry import shifting
from onboard.motion.mesh import Corners, quantise
from onboard.sim.flight import Flight
from onboard.stream.bits import BitReader, BitWriter

NATIVE, NUMPY = open_kernels("native"), open_kernels("numpy")
seeds, sides = st.integers(0, 2**32), st.integers(1, 90)


def sparse(rng, shape, largest):
    values = (rng.integers(-largest, largest + 1, shape) * (rng.random(shape) < rng.random())).astype(np.int32)
    values.flat[rng.integers(values.size)] = largest
    return values


def any_recipe(rng, width, height):
    light = Light(sparse(rng, (LIGHT_STEPS,), MAX_SHADE), int(rng.integers(8)))
    bends = sparse(rng, bends_shape(width, height), MAX_BEND)
    sway = sparse(rng, (mesh_shape(width, height)[0], 2), MAX_SWAY)
    return Recipe(Corners(*rng.integers(-500, 500, 8).tolist()), bends, light, sway=sway)


@given(seeds, sides, sides)
def test_the_native_passes_equal_numpy(seed, width, height):
    rng = np.random.default_rng(seed)
    extremes = rng.choice(np.array([-32768, 0, WHITE, 32767], np.int16), (height, width))
    plane = rng.integers(-200, WHITE + 200, (height, width), np.int16) if seed % 3 else extremes
    pixels = rng.integers(0, 256, (height, width), np.uint8)
    light = Light(rng.integers(-MAX_SHADE, MAX_SHADE + 1, LIGHT_STEPS, np.int32), seed % 8)
    jobs = {
        "rounded": (plane,),
        "absorb": (plane, pixels, seed % 17),
        "shade": (plane, *light.factors(0, width, height)),
        "moments": (pixels, plane),
    }
    for name, job in jobs.items():
        assert np.array_equal(getattr(NATIVE.planes, name)(*job), getattr(NUMPY.planes, name)(*job)), name


@given(seeds, st.integers(1, 700), st.integers(1, 700))
def test_a_recipe_comes_back_as_it_was_written(seed, width, height):
    rng, bits = np.random.default_rng(seed), BitWriter()
    last, recipe = any_recipe(rng, width, height), any_recipe(rng, width, height)
    write_recipe(bits, recipe, last)
    back = read_recipe(BitReader(bits.getvalue()), last, width, height)
    assert np.array_equal(back.mesh(width, height), recipe.mesh(width, height))
    assert (back.light.steps.tolist(), back.light.scale) == (recipe.light.steps.tolist(), recipe.light.scale)


@given(st.binary(min_size=30, max_size=60))
def test_any_bits_are_refused_or_predict_alike_on_both_back_ends(data):
    picture = Picture.from_grey(np.random.default_rng(0).integers(0, 256, (40, 70), np.uint8))
    try:
        recipe = read_recipe(BitReader(data), Recipe(), 70, 40)
    except StreamError:
        return
    assert all(map(np.array_equal, *(History(kernels, picture).predict(recipe) for kernels in (NATIVE, NUMPY))))


@pytest.fixture(scope="module")
def history():
    return History(NATIVE, Flight(size=(320, 256), height=40, noise=0).frame(0).picture)


def errors_before_and_after(history, truth, motion):
    current = NATIVE.planes.rounded(history.predict(truth)[0])
    found = Chooser(NATIVE, "homography").choose(current, history, motion, qp=12)
    recipes = Recipe(quantise(motion, 320, 256)), found
    return [np.square((history.predict(recipe)[0] - widened(current)) / 16).mean() for recipe in recipes]


def test_a_motion_that_is_slightly_off_is_put_right(history):
    truth = Recipe(quantise(shifting(3.2, -1.1), 320, 256))
    before, after = errors_before_and_after(history, truth, shifting(3.0, -1.0))
    assert after < before / 5


def test_parallax_is_followed(history):
    bends = np.zeros(bends_shape(320, 256), np.int32)
    bends[1:3, 2] = 8, -6
    before, after = errors_before_and_after(history, Recipe(bends=bends), np.eye(3))
    assert after < before / 3


def test_vignetting_and_exposure_are_followed(history):
    steps = np.zeros(LIGHT_STEPS, np.int32)
    steps[[0, 2, 8, 16]] = 20, -10, -12, 15
    before, after = errors_before_and_after(history, Recipe(light=Light(steps, 2)), np.eye(3))
    assert after < before / 20


def test_a_warp_that_does_not_pay_is_left_out(history):
    assert Chooser(NATIVE, "homography").choose(history.picture.y, history, shifting(9, 4), qp=30) == Recipe()


def test_ground_that_is_about_to_leave_gets_the_coarser_qp():
    leaving_on_the_left = emphasis(shifting(40, 0), 640, 360, since_fresh=2, to_key=50)
    assert leaving_on_the_left.blocks[:, 0].min() >= leaving_on_the_left.blocks[:, -1].max() + 3


def test_a_key_frame_is_as_fine_as_its_heirs_are_many():
    hover, dash, alone = (
        emphasis(shifting(x, 0), 640, 360, 0, to_key).frame for x, to_key in [(0, 50), (200, 50), (0, 0)]
    )
    assert hover < dash < alone == 0


@pytest.mark.parametrize("steps", [4, 12, 40])
def test_a_rolling_shutters_wobble_is_undone_row_by_row(history, steps):
    sway = np.zeros((mesh_shape(320, 256)[0], 2), np.int32)
    sway[:, 0] = np.rint(steps * np.sin(np.arange(len(sway)) * 0.9))
    before, after = errors_before_and_after(history, Recipe(sway=sway), np.eye(3))
    assert after < before / 20
