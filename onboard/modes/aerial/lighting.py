"""Fits a recipe's change of light. Each term is taken only where it saves more bits than it costs to send."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Picture
from onboard.kernels.planes import BLOCK, FRACTION_BITS, SHADE_BITS, widened
from onboard.kernels.warp import Samples
from onboard.modes.aerial.fitting import normal_matrix
from onboard.modes.aerial.recipe import (
    CURVE_BITS,
    GAIN_STEP,
    LIGHT_STEPS,
    LUMA_STEPS,
    MAX_SHADE,
    MAX_SHADE_SCALE,
    Light,
    Steps,
    curves,
)
from onboard.modes.aerial.residual import BITS_PER_SHARE, Residual
from onboard.pose import Floats

_TERM_BITS = 5  # About what a term costs to send.
_OVERHEAD_BITS = 6  # For saying that there is a change of light at all.
_SWEEPS = 3
_RIDGE = 1e-3
_COLOUR_CELLS = 24  # Along the longer side. Three terms need no more.


def _usual_scale(price: float) -> int:
    return min(max(round(math.log2(price) / 2 - 2), 0), MAX_SHADE_SCALE)


def _least_scale(levels: Floats) -> int:
    """The finest scale whose steps reach this far."""
    return min(int(np.abs(levels).max() * (1 << FRACTION_BITS) / MAX_SHADE).bit_length(), MAX_SHADE_SCALE)


def _contrast(level: Floats) -> Floats:
    """What a step of gain adds at each level, in steps of a weight."""
    return (level - NEUTRAL) * (GAIN_STEP << FRACTION_BITS) / (1 << SHADE_BITS)


def _trust(offset: Floats, contrast: Floats, worth: Floats) -> Floats:
    """A block that is far from a plain change of level and gain will be coded anyway, and should not drag the rest."""
    spread = contrast - (worth * contrast).sum() / (worth.sum() + 1e-9)
    left = offset - spread * (worth * spread * offset).sum() / ((worth * spread**2).sum() + 1e-9)
    return np.asarray(worth / (1 + worth * (left - np.median(left)) ** 2 / BITS_PER_SHARE))


def fit_light(residual: Residual, price: float, width: int, height: int, *, gain: bool = True) -> Light | None:
    """The luma's part."""
    down, across = (
        curves(length)[:, BLOCK // 2 :: BLOCK][:, :count].T / (1 << CURVE_BITS)
        for length, count in zip((height, width), residual.offset.shape, strict=True)
    )
    contrast = _contrast(residual.level) * gain
    weights = _trust(residual.offset, contrast, residual.worth * BLOCK**2)
    normal = np.empty((LUMA_STEPS, LUMA_STEPS))
    normal[:-1, :-1] = normal_matrix(weights, down, across)
    normal[-1], pull = (
        np.append(down.T @ (weights * target) @ across, (weights * target * contrast).sum())
        for target in (contrast, residual.offset)
    )
    normal[:, -1] = normal[-1]
    best = _best_few(normal, pull)
    scale = max(_usual_scale(price), _least_scale(best))
    steps, saved = _settle(normal, pull, best, scale)
    return Light(np.pad(steps, (0, LIGHT_STEPS - LUMA_STEPS)), scale) if saved > _OVERHEAD_BITS else None


def _cell_means(planes: Sequence[NDArray[Any]]) -> Floats:
    height, width = planes[0].shape
    side = min(max(max(width, height) // _COLOUR_CELLS, 1), width, height)
    columns, rows = width // side, height // side
    whole = np.s_[: rows * side, : columns * side]
    means = [cv2.resize(plane[whole], (columns, rows), interpolation=cv2.INTER_AREA) for plane in planes]
    return np.array(means, np.float64).reshape(len(planes), -1)


def with_colour(light: Light | None, picture: Picture, predicted: Sequence[Samples], price: float) -> Light | None:
    """The luma's part with the change of U and V, if that pays."""
    level = _cell_means(predicted[1:]) / (1 << FRACTION_BITS)
    offset = _cell_means([widened(plane) for plane in picture[1:]]) / (1 << FRACTION_BITS) - level
    contrast, worth = _contrast(level), np.full(level.shape[1], picture.u.size / level.shape[1] / price)
    weights = np.concatenate([_trust(*plane, worth) for plane in zip(offset, contrast, strict=True)])
    terms = np.vstack([contrast.ravel(), np.eye(2).repeat(level.shape[1], axis=1)])
    normal, pull = terms * weights @ terms.T, terms * weights @ offset.ravel()
    best = _best_few(normal, pull)
    base = light or Light(np.zeros(LIGHT_STEPS, np.int32), max(_usual_scale(price), _least_scale(best)))
    steps, saved = _settle(normal, pull, best, base.scale)
    if saved <= (0 if light else _OVERHEAD_BITS):
        return light
    return Light(np.concatenate([base.steps[:LUMA_STEPS], steps]), base.scale)


def _best_few(normal: Floats, pull: Floats) -> Floats:
    """Least squares over the terms that pay, taken greedily. One at a time, a gain would be mistaken for a surface."""
    normal = normal + _RIDGE * np.eye(len(pull))
    firm, left, taken = normal, pull, []
    while (savings := left**2 / np.maximum(firm.diagonal(), _RIDGE)).max() >= _TERM_BITS:
        taken.append(term := int(savings.argmax()))
        share = firm[term] / firm[term, term]
        left, firm = left - share * left[term], firm - np.outer(share, firm[term])
    best = np.zeros(len(pull))
    best[taken] = np.linalg.solve(normal[np.ix_(taken, taken)], pull[taken])
    return best


def _settle(normal: Floats, pull: Floats, levels: Floats, scale: int) -> tuple[Steps, float]:
    """Whole steps near `levels` at this scale, and the bits that they save when their own are paid for."""
    size = (1 << scale) / (1 << FRACTION_BITS)
    normal, pull = normal * size**2 + _RIDGE * np.eye(len(pull)), pull * size
    steps: list[int] = np.rint(levels / size).clip(-MAX_SHADE, MAX_SHADE).astype(int).tolist()
    left = pull - normal @ steps
    for _, term in product(range(_SWEEPS), range(len(pull))):
        firm = float(normal[term, term])
        best = min(max(steps[term] + float(left[term]) / firm, -MAX_SHADE), MAX_SHADE)
        chosen = min((0, int(best), round(best)), key=lambda step: firm * (step - best) ** 2 + _step_bits(step))
        if chosen != steps[term]:
            left -= normal[term] * (chosen - steps[term])
            steps[term] = chosen
    return np.array(steps, np.int32), float((pull + left) @ steps) - sum(map(_step_bits, steps))


def _step_bits(step: int) -> int:
    return 2 * step.bit_length() + 2 if step else 0
