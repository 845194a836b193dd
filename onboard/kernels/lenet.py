"""The `lenet` kernel: its job, its weights, and the numpy reference that defines its bytes.

Every layer of LeNet5 is the same operation here: a convolution of unsigned bytes with signed bytes, plus a bias,
shifted right and clipped to 0..255. The clip is the ReLU. A dense layer is a convolution as large as its input.
"""

from __future__ import annotations

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from onboard.errors import InputError

Scores = NDArray[np.uint8]

MODELS = Path(__file__).resolve().parent.parent / "models"
FORMAT_VERSION = 1
CROP_SIZE = 32
CLASSES = 70
SCORES_PER_NAT = 4
MAX_SHIFT = 15
MAX_BIAS = (1 << 21) - 1  # keeps every sum below 2**24, where float32 is still exact
_MAX_FILE_BYTES = 1 << 20  # unpacked; the weights take 70 kB
_BATCH = 64
_UNREADABLE = (
    *(OSError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error),  # the archive
    *(KeyError, ValueError, TypeError, OverflowError),  # the arrays in it
)


class LayerShape(NamedTuple):
    outputs: int
    inputs: int
    window: int
    pooled: bool

    @property
    def taps(self) -> tuple[int, int, int, int]:
        return self.outputs, self.inputs, self.window, self.window


LAYERS = (
    LayerShape(6, 1, 5, pooled=True),
    LayerShape(16, 6, 5, pooled=True),
    LayerShape(120, 16, 5, pooled=False),
    LayerShape(84, 120, 1, pooled=False),
    LayerShape(CLASSES, 84, 1, pooled=False),
)


@dataclass(frozen=True, eq=False)
class Layer:
    taps: NDArray[np.int8]
    bias: NDArray[np.int32]
    shift: int

    def fits(self, shape: LayerShape) -> bool:
        return (
            (self.taps.dtype, self.taps.shape) == (np.dtype(np.int8), shape.taps)
            and (self.bias.dtype, self.bias.shape) == (np.dtype(np.int32), (shape.outputs,))
            and -MAX_BIAS <= int(self.bias.min()) <= int(self.bias.max()) <= MAX_BIAS
            and 0 <= self.shift <= MAX_SHIFT
        )


@dataclass(frozen=True, eq=False)
class Weights:
    """Compared by identity, so a back end can keep its own form of them for as long as it is given the same ones."""

    layers: tuple[Layer, ...]

    def __post_init__(self) -> None:
        if len(self.layers) != len(LAYERS) or not all(map(Layer.fits, self.layers, LAYERS)):
            raise ValueError("the layers are not those of the int8 LeNet5")

    def save(self, path: Path) -> None:
        arrays: dict[str, NDArray[np.generic]] = {"version": np.array(FORMAT_VERSION)}
        for index, layer in enumerate(self.layers):
            arrays |= {f"taps{index}": layer.taps, f"bias{index}": layer.bias, f"shift{index}": np.array(layer.shift)}
        with zipfile.ZipFile(path, "w") as archive:
            for name, array in arrays.items():
                # A bare ZipInfo has a fixed date, so the same weights give the same file.
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, array)


def _read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_FILE_BYTES:
            raise ValueError("it is far too large")
        return {name.removesuffix(".npy"): np.load(archive.open(name)) for name in archive.namelist()}


def load_weights(path: Path = MODELS / "lenet5.npz") -> Weights:
    try:
        arrays = _read_arrays(path)
        if (version := int(arrays["version"])) != FORMAT_VERSION:
            raise ValueError(f"it has version {version}, and this program reads version {FORMAT_VERSION}")
        numbers = range(len(LAYERS))
        return Weights(tuple(Layer(arrays[f"taps{n}"], arrays[f"bias{n}"], int(arrays[f"shift{n}"])) for n in numbers))
    except _UNREADABLE as error:
        reason = f"it has no array {error}" if isinstance(error, KeyError) else getattr(error, "strerror", "") or error
        raise InputError(
            f"{path} holds no LeNet5 weights ({reason}); give a lenet5.npz that tools/train_lenet.py wrote"
        ) from error


@dataclass(frozen=True)
class LenetJob:
    """`crops` has the shape (n, CROP_SIZE, CROP_SIZE), with 0 for background and 255 for ink."""

    weights: Weights
    crops: NDArray[np.uint8]


def _apply(layer: Layer, shape: LayerShape, maps: NDArray[np.int32]) -> NDArray[np.int32]:
    """`maps` and the result have the axes crop, row, column, channel."""
    windows = np.lib.stride_tricks.sliding_window_view(maps, (shape.window, shape.window), axis=(1, 2))
    count, side = windows.shape[:2]
    taps = layer.taps.reshape(shape.outputs, -1).astype(np.int32)
    sums = np.einsum("pk,ok->po", windows.reshape(-1, taps.shape[1]), taps).reshape(count, side, side, -1)
    if shape.pooled:
        sums = np.maximum(sums[:, ::2], sums[:, 1::2])
        sums = np.maximum(sums[:, :, ::2], sums[:, :, 1::2])
    return np.asarray(np.clip(sums + layer.bias >> layer.shift, 0, 255), np.int32)


def lenet(job: LenetJob) -> Scores:
    """A score for each class of each crop: its logit in steps of 1/SCORES_PER_NAT, plus a constant."""
    scores = np.empty((len(job.crops), CLASSES), np.uint8)
    for first in range(0, len(job.crops), _BATCH):
        maps = job.crops[first : first + _BATCH, :, :, None].astype(np.int32)
        for layer, shape in zip(job.weights.layers, LAYERS, strict=True):
            maps = _apply(layer, shape, maps)
        scores[first : first + _BATCH] = maps.reshape(-1, CLASSES)
    return scores
