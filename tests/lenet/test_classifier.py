"""The shipped model, on a font that it has not been trained on: the one inside Pillow."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

from onboard.errors import InputError
from onboard.kernels import open_kernels
from onboard.kernels.lenet import CLASSES, CROP_SIZE, Layer, Weights, load_weights
from onboard.screen.classifier import MERGED, NOT_TEXT, SHAPE_OF, SHAPES, WEIGHTS_VARIABLE, Classifier, normalise


def drawn(text, size=24):
    page = Image.new("L", (5 * size, 3 * size))
    ImageDraw.Draw(page).text((size, size), text, 255, ImageFont.load_default(size))
    return np.array(page.crop(page.getbbox()))


def read(masks):
    return Classifier(open_kernels("numpy")).classify(masks).argmax(axis=1).tolist()


def test_there_is_a_name_for_each_score():
    assert len(set(SHAPES)) == len(SHAPES) == CLASSES


@pytest.mark.parametrize("size", [14, 24, 70])
def test_it_reads_digits_letters_and_signs(size):
    text = "23456789ABEFGHKMNPRSTWXZabdehkmsxz+%#="
    assert read([drawn(character, size) for character in text]) == [SHAPE_OF[character] for character in text]


def test_it_knows_what_is_not_one_character():
    noise = np.random.default_rng(0).integers(0, 2, (20, 20), np.uint8) * 255
    assert read([drawn("25"), drawn("8")[:9], np.rot90(drawn("4")), noise]) == [MERGED, NOT_TEXT, NOT_TEXT, NOT_TEXT]


def test_margin_and_contrast_do_not_matter():
    glyph = drawn("7")
    faint = normalise(np.pad(glyph // 3, ((9, 0), (2, 30))))
    assert np.abs(faint.astype(int) - normalise(glyph)).max() <= 4


@pytest.mark.parametrize("shape", [(0, 0), (1, 1), (1, 900), (700, 2), (300, 300)])
@pytest.mark.parametrize("level", [0, 1, 255])
def test_any_mask_gives_probabilities(shape, level):
    mask = np.full(shape, level, np.uint8)
    assert normalise(mask).shape == (CROP_SIZE, CROP_SIZE)
    assert Classifier(open_kernels("numpy")).classify([mask]).sum() == pytest.approx(1)


def test_a_users_own_weights_are_taken(tmp_path, monkeypatch):
    *hidden, last = load_weights().layers
    Weights((*hidden, Layer(np.roll(last.taps, 1, axis=0), np.roll(last.bias, 1), last.shift))).save(
        tmp_path / "my.npz"
    )
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path / "my.npz"))
    assert read([drawn("4")]) == [SHAPE_OF["5"]]


def test_missing_weights_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path / "gone.npz"))
    with pytest.raises(InputError, match=r"gone\.npz"):
        read([])
