"""Names the shape of a glyph with LeNet5.

A shape is what can be told from the glyph alone, so it can be kept with the glyph. An o and an O are one shape, and
so are a full stop and any blob. Only their size and place in the line tell those apart.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.kernels import Kernels
from onboard.kernels.lenet import CROP_SIZE, SCORES_PER_NAT, LenetJob, Weights, load_weights

NOT_TEXT = 0
MERGED = 1
SHAPES = ("not text", "merged", *"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabdefghijkmnpqrtuy.,:-+/%()=<>*#")
SHAPE_OF = (
    {shape: index for index, shape in enumerate(SHAPES) if index > MERGED}
    | {twin: SHAPES.index(twin.upper()) for twin in "cosvwxz"}
    | {"l": SHAPES.index("I"), "°": SHAPES.index("O"), "_": SHAPES.index("-")}
)
"""The class of each character that can be read."""

WEIGHTS_VARIABLE = "OVERFLY_LENET"
_GLYPH_PX = 24  # the longer side in the crop; the margin lets the filters see the glyph's edges
_MAX_ZOOM = 3.5  # text of 7 px fills the crop, while a speck stays a speck
_INK_SHARE = 0.3  # of the strongest coverage; fainter pixels do not widen the glyph's box


def normalise(mask: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Centres a glyph's coverage in the network's input, at full contrast and a standard size."""
    peak = int(mask.max(initial=0))
    if peak == 0:
        return np.zeros((CROP_SIZE, CROP_SIZE), np.uint8)
    x, y, width, height = cv2.boundingRect((mask > int(peak * _INK_SHARE)).view(np.uint8))
    zoom = min(_GLYPH_PX / max(width, height), _MAX_ZOOM)
    ink = cv2.convertScaleAbs(mask, alpha=255 / peak)
    if zoom < 1:
        ink = cv2.GaussianBlur(cv2.copyMakeBorder(ink, 2, 2, 2, 2, cv2.BORDER_CONSTANT), (0, 0), 0.4 / zoom)
        x, y = x + 2, y + 2
    middle = (CROP_SIZE - 1) / 2
    placing = [[zoom, 0, middle - zoom * (x + (width - 1) / 2)], [0, zoom, middle - zoom * (y + (height - 1) / 2)]]
    return np.asarray(cv2.warpAffine(ink, np.array(placing), (CROP_SIZE, CROP_SIZE)), np.uint8)


def probabilities(scores: NDArray[np.uint8]) -> NDArray[np.float32]:
    odds = np.exp((scores.astype(np.float32) - scores.max(axis=1, keepdims=True)) / SCORES_PER_NAT)
    return np.asarray(odds / odds.sum(axis=1, keepdims=True), np.float32)


class Classifier:
    def __init__(self, kernels: Kernels, weights: Weights | None = None) -> None:
        """Without `weights` it takes the file that $OVERFLY_LENET names, or else the model that is shipped."""
        own_file = os.environ.get(WEIGHTS_VARIABLE)
        self._kernels = kernels
        self._weights = weights or (load_weights(Path(own_file).expanduser()) if own_file else load_weights())

    def classify(self, masks: Sequence[NDArray[np.uint8]]) -> NDArray[np.float32]:
        """The probability of each of SHAPES for each mask: one glyph's coverage, of any size, with 0 for no ink."""
        if len(masks) == 0:
            return np.empty((0, len(SHAPES)), np.float32)
        crops = np.stack([normalise(mask) for mask in masks])
        return probabilities(self._kernels.lenet(LenetJob(self._weights, crops)))
