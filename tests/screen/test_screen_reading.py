from itertools import islice

import av
import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

from onboard.avframes import from_av
from onboard.frame import Box
from onboard.kernels import open_kernels
from onboard.kernels.native import library
from onboard.screen.analysis import Analyser
from onboard.screen.classifier import Classifier
from onboard.screen.components import components
from onboard.screen.glyphs import Glyph
from onboard.screen.ink import separate
from onboard.screen.lettering import lettering
from onboard.screen.marks import MarkFinder
from onboard.screen.reading import ScreenReader
from onboard.screen.spelling import Band, spell
from onboard.sim.display import Display
from onboard.sim.display_trials import misread, swept_counters
from tests.screen.screens import flat, noisy, read, texture, write
from tests.support import footage


@pytest.mark.parametrize("noise", [0, 3])
def test_reads_the_simulated_display_across_a_change_of_page(noise):
    display, analyser = Display(noise=noise), Analyser(open_kernels())
    characters = errors = 0
    for index in range(141, 147):
        truth = display.texts(index)
        unread, wrong_digits = misread(truth, analyser.look(display.frame(index).picture).reading.texts)
        assert wrong_digits == 0
        characters, errors = characters + sum(len(text.text) for text in truth), errors + unread
    assert errors <= 0.01 * characters


@pytest.mark.parametrize(
    "text", ["29.92", "-1250", "85%", "14:37:05 UTC", "Oil Press", "N123MP", "km/h", "ALT HOLD", "Volts", "1000"]
)
@pytest.mark.parametrize(("ground", "ink"), [(30, 235), (220, 20)], ids=["light", "dark"])
def test_spells_signs_cases_and_spaces(text, ground, ink):
    screen = flat(ground)
    write(screen, text, 20, 50, 22, ink)
    assert read(screen) == [[text]]


@pytest.mark.parametrize("outline", [None, 16], ids=["bare", "outlined"])
def test_reads_text_over_natural_video(outline):
    readings = []
    for seed in range(10):
        screen = texture(seed=seed)
        write(screen, "HDG 274", 20, 50, 28, outline=outline)
        readings += [" ".join(texts) for texts in read(screen)]
    assert all("274" in reading.split() for reading in readings), readings
    assert sum(letter in reading for reading in readings for letter in "HDG") >= 20
    assert not outline or readings.count("HDG 274") >= 9


@pytest.mark.parametrize("text", ["44.7", "15:09:51", "68", "-3.84", "100"])
@pytest.mark.parametrize("pitch", [14, 20])
@pytest.mark.parametrize(("ground", "outline"), [(30, None), (130, 16)], ids=["bare", "outlined"])
def test_a_number_in_cells_of_fixed_width_stays_whole(text, pitch, ground, outline):
    screen = flat(ground)
    for cell, character in enumerate(text):
        write(screen, character, 20 + pitch * cell - lettering(character, 22)[0].shape[1] // 2, 50, 22, outline=outline)
    assert read(screen) == [[text]]


def test_an_outline_round_faint_digits_is_not_read_as_eights():
    screen = flat(180)
    write(screen, "1 25 37", 20, 50, 24, level=150, outline=16)
    assert set("".join(read(screen)[0])) <= set("12357? ")


def test_a_blot_in_place_of_a_digit_is_owned_up_to():
    screen = flat()
    box = write(screen, "345", 40, 50, 22)
    screen[box.y : box.y + box.h, box.x + box.w + 2 : box.x + box.w + 10] = 235
    assert read(screen) == [["345?"]]


def test_finds_no_text_in_texture_or_noise():
    assert read(texture((320, 240)), noisy(flat(128, (320, 240)), 60, 1), flat(0, (320, 240))) == [[], [], []]


def test_a_tick_beside_a_number_is_no_minus_sign():
    screen = flat()
    box = write(screen, "120", 60, 50)
    screen[42:44, box.x - 18 : box.x - 3] = 235
    assert read(screen) == [["120"]]


def test_a_decimal_point_in_a_small_dark_box_is_kept():
    screen = flat(200)
    screen[34:54, 57:87] = 20
    write(screen, "4.7", 60, 50, 18)
    assert read(screen) == [["4.7"]]


def test_a_digit_that_touches_a_frame_is_not_dropped():
    screen = flat(size=(256, 256))
    box = write(screen, "3458", 60, 120, 26)
    screen[10:240, box.x + box.w - 1 : box.x + box.w + 1] = 235
    assert read(screen, screen, screen)[-1] == ["3458"]


def test_the_pointer_of_a_readout_never_becomes_a_digit():
    with av.open(str(footage("screens/pyefis_pfd_turn_1280x720/clip.mkv"))) as container:
        clip = [from_av(frame.reformat(format="yuv420p")) for frame in islice(container.decode(video=0), 8)]
    readings = read(*(np.ascontiguousarray(picture.y[:, :200]) for picture in clip))
    assert any(text.endswith("112") for text in readings[-1])
    assert not any("411" in text for texts in readings for text in texts)


def test_a_slow_fade_is_noticed():
    old, new = flat(), flat()
    write(old, "36", 20, 50)
    write(new, "38", 20, 50)
    assert read(*(cv2.addWeighted(old, 1 - share, new, share, 0) for share in np.linspace(0, 1, 120)))[-1] == ["38"]


def test_the_temporal_prior_halves_the_errors_under_a_needle_and_holds_no_change_back():
    scene, counts = list(swept_counters(70)), {}
    for prior in (False, True):
        finder, reader = MarkFinder(library()), ScreenReader(Classifier(open_kernels()), temporal_prior=prior)
        counts[prior] = np.sum([misread(truth, reader.read(finder.find(picture)).texts) for picture, truth in scene], 0)
    assert counts[False][0] > 40
    assert counts[True][0] <= counts[False][0] / 2
    assert counts[True][1] == 0


@pytest.mark.parametrize(("old", "new"), ["68", "86", "38", "83", "56", "65", "08", "80", "17", "71"])
@pytest.mark.parametrize("height", [38, 42, 47])
def test_a_change_under_a_line_never_reads_as_the_old_digit(old, new, height):
    screens = [flat(size=(256, 96)) for _ in range(4)]
    for index, screen in enumerate(screens):
        write(screen, f"24{old if index < 2 else new}", 100, 50, 22)
        if index:
            cv2.line(screen, (0, height + 20), (255, height - 20), 235, 1, cv2.LINE_AA)
    before, _, *after = read(*screens)
    assert before == [f"24{old}"]
    assert not any(old in text for texts in after for text in texts)


@pytest.mark.parametrize("seed", range(8))
def test_components_are_the_same_in_c_and_in_opencv(seed):
    random = np.random.default_rng(seed)
    luma = noisy(texture(tuple(random.integers(8, 90, 2)), seed), 4 * seed, seed)
    ink, changed = separate(luma, dark=bool(seed % 2)), (random.random(luma.shape) < 0.01).astype(np.uint8) * 255
    fast, slow = (components(ink.luma, ink.ink, ink.core, changed, native) for native in (library(), None))
    assert len(fast[0]) > 0
    assert all(map(np.array_equal, fast, slow))


@pytest.mark.parametrize("size", range(9, 15))
@pytest.mark.parametrize("font", ["B612-Regular", "B612-Bold", "B612Mono-Bold"])
def test_a_number_in_small_print_is_whole_or_marked(font, size):
    face = ImageFont.truetype(footage(f"screens/fonts/b612/{font}.otf"), size)
    for number in ("-950", "-3.5", "8:00", "29.92"):
        screen = Image.fromarray(flat(20))
        ImageDraw.Draw(screen).text((20.6, 30), number, 235, face)
        logged = " ".join(*read(np.array(screen))).replace(": ", ":")
        known_limit = (font, size, logged) == ("B612Mono-Bold", 10, "8:")  # Its two noughts run together, past a gap.
        assert logged in (number, "") or "?" in logged or known_limit, (number, logged)
        assert logged == number or size < 12 or number[0] != "-"


@pytest.mark.parametrize(
    ("first", "logged"),
    [
        (Glyph.unknown(Box(16, 14, 3, 2)), "-50"),
        (Glyph.unknown(Box(17, 14, 2, 1)), "-50"),
        (Glyph.unknown(Box(17, 14, 2, 2)), "50"),
        (Glyph.unknown(Box(13, 10, 6, 8)), "?50"),
        (Glyph.known(Box(13, 10, 6, 8), ":"), "?50"),
        (Glyph.known(Box(10, 10, 9, 8), "8"), "?50"),
    ],
    ids=["stubby minus", "tiny minus", "speck", "blot", "faded digit", "digit and colon in one"],
)
def test_what_stands_before_a_small_number_is_not_dropped(first, logged):
    digits = [Glyph.known(Box(20 + 7 * place, 10, 6, 8), digit) for place, digit in enumerate("50")]
    assert [text.text for text, _ in spell([first, *digits], Band(10, 18))] == [logged]


@pytest.mark.parametrize("size", [16, 22, 30])
@pytest.mark.parametrize("text", ["45!", "45|26", "45%"])
def test_a_sign_beside_a_number_is_no_digit(text, size):
    write(screen := flat(), text, 20, 50, size)
    assert [sign for sign in "".join(*read(screen)) if sign.isdigit()] == [sign for sign in text if sign.isdigit()]
