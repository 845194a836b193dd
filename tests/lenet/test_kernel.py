"""The integer LeNet5 and its weights file."""

import io
import zipfile

import numpy as np
import onnxruntime
import pytest

from onboard.errors import InputError
from onboard.kernels import lenet_onnx
from onboard.kernels.lenet import (
    CLASSES,
    CROP_SIZE,
    LAYERS,
    MAX_BIAS,
    MODELS,
    Layer,
    LenetJob,
    Weights,
    lenet,
    load_weights,
)
from tests.fpga.jobs import assert_same, random_lenet
from tests.support import SAMPLES


def spelled_out(weights, crop):
    """The definition, one output at a time."""
    maps = crop[None].astype(np.int64)
    for layer, shape in zip(weights.layers, LAYERS, strict=True):
        side, window = maps.shape[1] - shape.window + 1, shape.window
        sums = np.empty((shape.outputs, side, side), np.int64)
        for y, x in np.ndindex(side, side):
            sums[:, y, x] = (layer.taps * maps[:, y : y + window, x : x + window]).sum(axis=(1, 2, 3)) + layer.bias
        maps = np.clip(sums // 2**layer.shift, 0, 255)
        if shape.pooled:
            maps = maps.reshape(-1, side // 2, 2, side // 2, 2).max(axis=(2, 4))
    return maps.ravel()


@pytest.mark.parametrize("seed", range(5))
def test_numpy_and_onnxruntime_give_the_defined_integers(seed):
    job = random_lenet(np.random.default_rng(seed), crops=150)
    scores = lenet(job)
    assert len(np.unique(scores)) > 20
    assert scores[-1].tolist() == spelled_out(job.weights, job.crops[-1]).tolist()
    assert_same(lenet_onnx.lenet(job), scores)


@pytest.mark.parametrize("short", [0, 1])
def test_float32_loses_no_unit_of_a_large_sum(short):
    def layer(shape, tap, bias, shift):
        return Layer(np.full(shape.taps, tap, np.int8), np.full(shape.outputs, bias, np.int32), shift)

    def passing(shape):
        return Layer(np.eye(*shape.taps[:2], dtype=np.int8).reshape(shape.taps), np.zeros(shape.outputs, np.int32), 0)

    large = layer(LAYERS[2], 101, (255 << 15) - 400 * 255 * 101 - short, 15)
    weights = Weights((*(layer(shape, 127, 0, 0) for shape in LAYERS[:2]), large, *map(passing, LAYERS[3:])))
    job = LenetJob(weights, np.full((1, CROP_SIZE, CROP_SIZE), 255, np.uint8))
    assert {*lenet_onnx.lenet(job)[0], *lenet(job)[0]} == {255 - short}


def test_the_onnx_file_alone_is_the_shipped_model():
    crops = np.random.default_rng(0).integers(0, 256, (8, CROP_SIZE, CROP_SIZE), np.uint8)
    [scores] = onnxruntime.InferenceSession(str(MODELS / "lenet5.onnx")).run(None, {"crops": crops[:, None]})
    assert_same(scores, lenet(LenetJob(load_weights(), crops)))


def test_no_crops():
    job = LenetJob(load_weights(), np.empty((0, CROP_SIZE, CROP_SIZE), np.uint8))
    assert lenet(job).shape == lenet_onnx.lenet(job).shape == (0, CLASSES)


def test_weights_of_version_1_still_give_their_scores():
    crop = (np.arange(CROP_SIZE**2) * 7 % 256).astype(np.uint8).reshape(1, CROP_SIZE, CROP_SIZE)
    scores = lenet(LenetJob(load_weights(SAMPLES / "lenet" / "weights-v1.npz"), crop))
    assert scores[0, :8].tolist() == [142, 91, 71, 47, 77, 71, 69, 79]


def test_saving_gives_the_same_file(tmp_path):
    load_weights().save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == (MODELS / "lenet5.npz").read_bytes()


def changed(**arrays):
    file = io.BytesIO()
    np.savez(
        file,
        **{name: array for name, array in ({**np.load(MODELS / "lenet5.npz")} | arrays).items() if array is not None},
    )
    return file.getvalue()


def other_zip():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("notes.txt", "not an array")
    return file.getvalue()


BAD_FILES = {
    "empty": (lambda: b"", "zip"),
    "cut": (lambda: changed()[:30_000], "zip"),
    "onnx": ((MODELS / "lenet5.onnx").read_bytes, "zip"),
    "other zip": (other_zip, "no LeNet5 weights"),
    "newer": (lambda: changed(version=np.array(2)), "version 2"),
    "incomplete": (lambda: changed(bias3=None), "no array 'bias3'"),
    "float": (lambda: changed(taps0=np.zeros(LAYERS[0].taps)), "not those of the int8 LeNet5"),
    "large bias": (lambda: changed(bias0=np.full(6, MAX_BIAS + 1, np.int32)), "not those of the int8 LeNet5"),
    "endless shift": (lambda: changed(shift0=np.array(np.inf)), "no LeNet5 weights"),
    "huge": (lambda: changed(extra=np.zeros(1 << 21, np.uint8)), "far too large"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_file_that_is_not_weights_is_refused(tmp_path, name):
    content, reason = BAD_FILES[name]
    (tmp_path / "bad.npz").write_bytes(content())
    with pytest.raises(InputError, match=reason):
        load_weights(tmp_path / "bad.npz")
