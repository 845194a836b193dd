"""The encoder's choice of the numbers in a blend: each is sent only as finely as it pays for."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import Picture, Plane
from onboard.kernels.warp import Samples
from onboard.maps.align import Alignment, normal_matrix
from onboard.maps.blend import (
    BANDS,
    BEND_STEP,
    DEGREE,
    GAIN_BITS,
    MAX_NUMBER,
    MAX_WEIGHT,
    TERMS,
    WEIGHT_BITS,
    ZONES,
    Kind,
    Layer,
    from_steps,
    in_steps,
)
from onboard.maps.detail import Detail, Image
from onboard.maps.fusion import DIFFERENCE_SHIFT, Fusion
from onboard.maps.geometry import local_scale, polynomials
from onboard.maps.layers import Rendered
from onboard.maps.raster import CELL, LEVEL
from onboard.maps.vectors import Vector, settle
from onboard.motion.geometry import project
from onboard.motion.mesh import STILL, dequantise, quantise
from onboard.pose import Floats

_STRAY_PX = 3.0  # Further than this from the fit, the expected corners are sent anew.
_DETAIL_SHARE = 0.3  # Of a picture's detail, about so much is left to the layer to predict.
_GAIN_TOLERANCE = 0.08
_MAX_GAIN = 24.0
_HOLD = 0.05  # Bits for the square of a weight, which keeps an idle one small.
_FILL_CELLS = 300
_SAMPLES = 12_000
_BITS_PER_SHARE = 0.5 / math.log(2)  # A pixel that is coded costs half a bit for each doubling of its error.
_UNIT = (1 << DIFFERENCE_SHIFT) / LEVEL / (1 << WEIGHT_BITS)  # Levels for a unit of difference at a weight of one.


def placed_layer(address: Vector, found: Alignment, picture: Detail, guess: Layer, price: float) -> Layer | None:
    """The layer's geometry, as near the guess as is good enough. None if it cannot be sent."""
    fit, seen = found.fit, ~np.isnan(found.likeness)
    basis = polynomials(found.points[seen], fit.size, DEGREE)
    targets, corners = fit.apply(found.points[seen]), guess.corners
    bend = basis @ np.reshape(guess.bend, (TERMS, 2)) * BEND_STEP
    shifts = targets - project(dequantise(corners, *fit.size), found.points[seen])
    if (
        address != guess.address
        or max(np.abs(each).mean() for each in (shifts - bend, shifts.mean(axis=0))) > _STRAY_PX
    ):
        exact = quantise(fit.straightened.homography, *fit.size)
        if exact == STILL and np.abs(targets - found.points[seen]).mean() > _STRAY_PX:
            return None
        if in_steps(exact) != in_steps(corners):
            corners = from_steps(in_steps(exact))
            shifts = targets - project(dequantise(corners, *fit.size), found.points[seen])
    back = 1 / local_scale(fit.homography, fit.size)
    turn = np.array([[back.real, -back.imag], [back.imag, back.real]])
    # The firmness is a mean over a block, of a picture of unit power, for a move in pixels of the fine level.
    firmness = turn.T @ found.firmness[seen] @ turn * (CELL**2 * picture.power[picture.fine] * _DETAIL_SHARE)
    order = np.arange(2 * TERMS).reshape(2, TERMS).T.ravel()
    normal = normal_matrix(basis, firmness)[np.ix_(order, order)] * BEND_STEP**2
    right = (basis.T @ (firmness @ shifts[:, :, None])[:, :, 0]).ravel() * BEND_STEP
    return replace(guess, address=address, corners=corners, bend=settle(normal, right, guess.bend, price, MAX_NUMBER))


def _shrunk(plane: Samples | Plane, shape: tuple[int, ...]) -> Image:
    return np.asarray(cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_AREA), np.float32)


def toned_layer(layer: Layer, rendered: Rendered, means: Sequence[Image], *, alone: bool) -> Layer:
    """The layer with the gain that gives it the contrast of the frame's cell `means`; if `alone`, the offsets too."""
    covered = rendered.covered
    cells = [_shrunk(plane, covered.shape) / LEVEL for plane in rendered.planes[: 3 if alone else 1]]
    own, wanted = ((each - cv2.blur(each, (5, 5)))[covered] for each in (cells[0], means[0]))
    gain = float(np.clip(own @ wanted / (own @ own + 1e-3), 1 / (1 << GAIN_BITS), _MAX_GAIN))
    steps = round(gain * (1 << GAIN_BITS))
    if abs(gain * (1 << GAIN_BITS) / (layer.tone[0] + (1 << GAIN_BITS)) - 1) < _GAIN_TOLERANCE:
        steps = layer.tone[0] + (1 << GAIN_BITS)
    offsets = list(layer.tone[1:])
    for plane, values in enumerate(cells if alone else ()):
        offset = np.mean((means[plane] - values * (steps / (1 << GAIN_BITS)))[covered])
        offsets[plane] = int(np.clip(round(float(offset)), -MAX_NUMBER, MAX_NUMBER))
    return replace(layer, tone=(steps - (1 << GAIN_BITS), *offsets))


def cell_levels(picture: Picture, shape: tuple[int, ...]) -> list[Image]:
    return [_shrunk(plane, shape) for plane in picture]


class Scales:
    """Least squares over a sample of the pixels, in bits. An error counts for less in a block that is coded anyway."""

    def __init__(self, fusion: Fusion, picture: Picture, price: float) -> None:
        """`picture` has the fusion's padded size."""
        self._fusion, self._picture, self._price = fusion, picture, price
        self._kinds = list(fusion.parts[0])
        self._step = CELL if picture.y.size // CELL**2 >= _SAMPLES else CELL // 2
        self._errors = self._error(0, fusion.filled[0])
        costs = self._costs(self._errors)
        self._worth = np.sqrt(self._step**2 / self._spread(costs))
        self._fill_gains = self._gains_by_filling()
        columns = [self._sampled(fusion.finest_band()) * self._spread(fusion.covered)]
        for part in (fusion.drawn_out(), *fusion.parts[0].values()):
            whole, soft = self._sampled(part.difference), self._sampled(cv2.GaussianBlur(part.difference, (3, 3), 0))
            broad = cv2.resize(_shrunk(part.difference, fusion.fresh.shape), whole.shape[::-1])
            usable = self._spread(part.usable)
            columns += [(whole - soft) * usable, (soft - broad) * usable, broad * usable]
        self._luma = self._by_zone(columns, self._errors, self._worth)

    def _sampled(self, plane: NDArray[np.generic], plane_number: int = 0) -> Image:
        step = self._step // 2 if plane_number else self._step
        return plane[step // 2 :: step, step // 2 :: step].astype(np.float32)

    def _spread(self, cells: NDArray[np.generic]) -> NDArray[np.float32]:
        count = CELL // self._step
        return cells.astype(np.float32).repeat(count, 0).repeat(count, 1)

    def _error(self, plane: int, predicted: Samples) -> Image:
        """What is left once the broad changes of light, which are sent apart, have been made."""
        error = self._sampled(self._picture[plane], plane) - self._sampled(predicted, plane) / LEVEL
        side = 9 * CELL // self._step | 1
        return np.asarray(error - cv2.blur(error, (side, side)), np.float32)

    def _costs(self, errors: Image) -> Image:
        power = cv2.blur(
            cv2.resize(errors * errors, self._fusion.fresh.shape[::-1], interpolation=cv2.INTER_AREA), (3, 3)
        )
        return np.asarray(self._price + power * (1 / _BITS_PER_SHARE), np.float32)

    def _gains_by_filling(self) -> dict[Kind, float]:
        """Taken over every pixel, as the new ground may be a strip too thin for the sample to see."""
        gains = {}
        for kind, part in self._fusion.parts[0].items():
            share = max(int(part.filled.sum()) // _FILL_CELLS, 1)
            where = tuple(axis[::share] for axis in np.nonzero(part.filled))
            wanted = _cells(self._picture.y, where)
            before, after = (
                self._price + (wanted - _cells(each, where) / LEVEL).var(axis=(1, 2)) / _BITS_PER_SHARE
                for each in (self._fusion.last[0], self._fusion.filled[0])
            )
            gains[kind] = float(np.log(before / after).sum()) * _BITS_PER_SHARE * CELL**2 * share
        return gains

    def _by_zone(self, columns: Sequence[Image], errors: Image, worth: Image) -> list[Floats]:
        """Each zone's normal matrix, with the right-hand side as a last row and column."""
        rows = (np.stack([*columns, errors / _UNIT]) * (worth * _UNIT)).reshape(len(columns) + 1, -1)
        fresh = rows[:, self._spread(self._fusion.fresh).ravel() > 0]
        whole, part = ((each @ each.T).astype(np.float64) for each in (rows, fresh))
        return [whole - part, part]

    def _explained(self, kinds: Sequence[Kind]) -> float:
        if not kinds:
            return 0.0
        keep = [
            *range(1 + BANDS),
            *(1 + BANDS * (1 + self._kinds.index(kind)) + b for kind in kinds for b in range(BANDS)),
        ]
        sides = [(each[np.ix_(keep, keep)] + _HOLD * np.eye(len(keep)), each[keep, -1]) for each in self._luma]
        return float(sum(right @ np.linalg.solve(normal, right) for normal, right in sides))

    def gain(self, kind: Kind) -> float:
        """The bits that a layer saves, given the others."""
        others = [other for other in self._kinds if other != kind]
        return self._explained(self._kinds) - self._explained(others) + self._fill_gains[kind]

    @functools.cached_property
    def _chroma(self) -> list[Floats]:
        sums = [np.zeros((len(self._kinds) + 1,) * 2)] * ZONES
        for plane, parts in enumerate(self._fusion.parts[1:], 1):
            if parts:
                errors = self._error(plane, self._fusion.filled[plane])
                columns = [
                    self._sampled(parts[kind].difference, plane) * self._spread(parts[kind].usable)
                    if kind in parts
                    else 0 * errors
                    for kind in self._kinds
                ]
                worth = np.sqrt(self._step**2 / 4 / self._spread(self._costs(errors)))
                sums = [total + more for total, more in zip(sums, self._by_zone(columns, errors, worth), strict=True)]
        return sums

    def weights(self, guesses: Sequence[Vector], own: Vector, price: float) -> tuple[list[Vector], Vector]:
        """Each layer's weights and the blend's own, from their guesses. A bit sent must save `price` bits."""
        guess = (*own, *(weight for each in guesses for weight in each))
        starts = range(len(own), len(guess), len(guesses[0]))
        normal = np.zeros((len(guess) + 1,) * 2)
        for zone in range(ZONES):
            bands = (start + zone * BANDS + band for start in starts for band in range(BANDS))
            luma = [zone, *range(ZONES, ZONES + BANDS), *bands, -1]
            chroma = [*(start + ZONES * BANDS + zone for start in starts), -1]
            normal[np.ix_(luma, luma)] += self._luma[zone]
            normal[np.ix_(chroma, chroma)] += self._chroma[zone]
        found = settle(normal[:-1, :-1] + _HOLD * np.eye(len(guess)), normal[:-1, -1], guess, price, MAX_WEIGHT)
        return [found[start : start + starts.step] for start in starts], found[: len(own)]


def _cells(plane: Samples | Plane, where: tuple[NDArray[np.intp], ...]) -> Image:
    rows, columns = where
    return plane.reshape(len(plane) // CELL, CELL, -1, CELL)[rows, :, columns].astype(np.float32)
