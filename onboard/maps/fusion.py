"""Fuses the warped last frame with layers of remembered ground, in integers.

Light and temperature drift, so each layer first takes on the last frame's local brightness. The layers then fill the
ground that the last frame lacks. Last, each band of a layer's difference from that picture is added by a weight.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, plane_sizes
from onboard.kernels.warp import Mesh, Samples
from onboard.maps.blend import BANDS, GAIN_BITS, WEIGHT_BITS, ZONES, Blend, Kind, Layer
from onboard.maps.fields import blurred, cell_means, cell_peaks, enlarged, spread, weighed
from onboard.maps.geometry import Size
from onboard.maps.layers import Rendered, padded_size, seen_before
from onboard.maps.raster import CELL, LEVEL, Mask
from onboard.maps.vectors import Vector
from onboard.motion.mesh import Corners

DIFFERENCE_SHIFT = 1  # Differences are halved and limited, so that their weighted sums fit 16 bits.
_MAX_DIFFERENCE = 340
# A cell has changed since the layer saw it if its greatest difference is this many times the mean, and 6 levels more.
_STALE_TIMES, _STALE_MORE = 3, 6 * LEVEL >> DIFFERENCE_SHIFT
_SUM_SHIFT = WEIGHT_BITS - DIFFERENCE_SHIFT


@dataclass(frozen=True)
class Last:
    """The last frame as it was warped, by which luma mesh, and the homography of that mesh."""

    planes: Sequence[Samples]
    mesh: Mesh
    corners: Corners


@dataclass(frozen=True)
class Part:
    """One layer in one plane: its difference from the filled picture, where that counts, and the cells it filled."""

    difference: Samples
    usable: Mask
    filled: Mask


def _limited(difference: Samples) -> Samples:
    difference += 1 << DIFFERENCE_SHIFT >> 1
    difference >>= DIFFERENCE_SHIFT
    return np.clip(difference, -_MAX_DIFFERENCE, _MAX_DIFFERENCE, out=difference)


def _any_in_cell(mask: Mask) -> Mask:
    """A cell's row of eight flags is read as one number."""
    return np.asarray(mask.view(np.uint64).reshape(len(mask) // CELL, CELL, -1).max(axis=1) > 0)


class Fusion:
    """The part of the work that comes before the weights, which the encoder needs in order to choose them.

    `fresh` marks the cells that the last frame does not wholly show, and `covered` those that it or some layer does.
    """

    def __init__(self, last: Last | None, size: Size, *, full_range: bool) -> None:
        self.size = size
        self._limits = (0, 255 * LEVEL) if full_range else (16 * LEVEL, 235 * LEVEL)
        width, height = padded_size(size)
        if last is None:
            self.last = [np.full((h, w), NEUTRAL * LEVEL, np.int16) for w, h in plane_sizes(width, height)]
            self._missing = np.ones((height, width), np.bool_)
        else:
            self.last = [_padded(*each) for each in zip(last.planes, plane_sizes(width, height), strict=False)]
            self._missing = ~seen_before(last.mesh, size)
        self.fresh = _any_in_cell(self._missing)
        self.covered = ~self.fresh
        self.filled = list(self.last)
        self.parts: list[dict[Kind, Part]] = []

    def stack(self, layers: Mapping[Kind, Layer], rendered: Mapping[Kind, Rendered]) -> None:
        """Levels the layers and fills new ground from them. It may be called again with other layers."""
        self.filled, self.parts = list(self.last), []
        self.covered = np.logical_or.reduce([~self.fresh, *(rendered[kind].covered for kind in layers)])
        for plane in range(len(self.last)):
            having = {kind: layers[kind] for kind in sorted(layers) if plane < len(rendered[kind].planes)}
            self.parts.append(self._stack_plane(plane, having, rendered))

    def _stack_plane(
        self, plane: int, layers: Mapping[Kind, Layer], rendered: Mapping[Kind, Rendered]
    ) -> dict[Kind, Part]:
        cell, step = (CELL // 2, 2) if plane else (CELL, 1)
        known, levelled, fills = ~self.fresh, {}, {}
        filled = self.filled[plane] = self.last[plane].copy() if layers else self.last[plane]
        for kind, layer in layers.items():
            planes, covered = rendered[kind]
            levelled[kind] = self._levelled(plane, planes[plane], layer.tone, known & covered)
            fills[kind] = covered & ~known
            if fills[kind].any():
                where = (
                    self._missing[::step, ::step].reshape(len(known), cell, -1) & fills[kind].repeat(cell, 1)[:, None]
                )
                np.copyto(filled, levelled[kind], where=where.reshape(filled.shape))
                known = known | covered
        parts = {}
        for kind in layers:
            difference = _limited(levelled[kind] - filled)
            usable = self.parts[0][kind].usable if plane else self._unchanged(difference, rendered[kind].covered)
            parts[kind] = Part(difference, usable, fills[kind])
        return parts

    def _levelled(self, plane: int, samples: Samples, tone: Vector, shared: Mask) -> Samples:
        """A layer with its gain, and with the filled picture's brightness, or its own offset if they share no cell."""
        cell = CELL // 2 if plane else CELL
        values = np.multiply(samples, tone[0] + (1 << GAIN_BITS), dtype=np.int32)
        values >>= GAIN_BITS
        if shared.any():
            field = spread(cell_means(self.filled[plane], cell) - cell_means(values, cell), shared)
            middle = int(field[len(field) // 2, field.shape[1] // 2])
            values += enlarged(field - middle, cell)
        else:
            middle = tone[1 + plane] * LEVEL
        values += middle
        return np.clip(values, *((0, 255 * LEVEL) if plane else self._limits), out=values).astype(np.int16)

    def _unchanged(self, difference: Samples, covered: Mask) -> Mask:
        compared = covered & ~self.fresh
        if not compared.any():
            return covered
        peaks = cell_peaks(difference, CELL)
        limit = _STALE_TIMES * int(peaks[compared].sum(dtype=np.int64)) // int(compared.sum()) + _STALE_MORE
        return np.asarray(covered & (self.fresh | (peaks <= limit)))

    def finest_band(self) -> Samples:
        luma = np.clip(self.filled[0], 0, 255 * LEVEL)
        return _limited(luma - blurred(luma))

    def drawn_out(self) -> Part:
        """Beyond its edge the warp repeats the last frame, which over crop rows or a road is a fair guess."""
        usable = self.fresh & self.covered & (not self.fresh.all())
        return Part(_limited(self.last[0] - self.filled[0]), usable, usable)

    def _by_zone(self, weights: Sequence[int], usable: Mask) -> Samples:
        return np.asarray(np.where(self.fresh, np.int16(weights[1]), np.int16(weights[0])) * usable)

    def fused(self, blend: Blend) -> list[Samples]:
        planes = [self._luma(blend), *(self._chroma(plane, blend) for plane in range(1, len(self.filled)))]
        return [plane[:height, :width] for plane, (width, height) in zip(planes, plane_sizes(*self.size), strict=False)]

    def _luma(self, blend: Blend) -> Samples:
        """The bands of a difference lie between itself, itself blurred, and its cells' means."""
        sharp: list[Samples] = []
        soft: list[Samples] = []
        coarse = np.zeros(self.fresh.shape, np.int32)
        if any(blend.own[:ZONES]):
            sharp.append(weighed(self.finest_band(), self._by_zone(blend.own, self.covered), CELL))
        mixed = [(part, blend.layers[kind].weights) for kind, part in self.parts[0].items()]
        if any(blend.own[ZONES:]):
            mixed.append((self.drawn_out(), (0,) * BANDS + blend.own[ZONES:]))
        for part, weights in mixed:
            fine, middle, broad = (self._by_zone(weights[band::BANDS], part.usable) for band in range(BANDS))
            if fine.any():
                sharp.append(weighed(part.difference, fine, CELL))
            if (middle != fine).any():
                soft.append(weighed(part.difference, middle - fine, CELL))
            if (broad != middle).any():
                coarse += cell_means(part.difference, CELL) * (broad - middle) >> _SUM_SHIFT
        luma = self.filled[0] + enlarged(coarse, CELL) if coarse.any() else self.filled[0].copy()
        if sharp:
            luma += _total(sharp)
        if soft:
            luma += blurred(_total(soft))
        return luma

    def _chroma(self, plane: int, blend: Blend) -> Samples:
        terms = [
            weighed(part.difference, self._by_zone(blend.layers[kind].weights[-ZONES:], part.usable), CELL // 2)
            for kind, part in self.parts[plane].items()
        ]
        return self.filled[plane] + _total(terms) if terms else self.filled[plane]


def _total(terms: Sequence[Samples]) -> Samples:
    total = terms[0] + np.int16(1 << _SUM_SHIFT >> 1)
    for term in terms[1:]:
        total += term
    total >>= _SUM_SHIFT
    return total


def _padded(plane: NDArray[np.int16], size: Size) -> Samples:
    if plane.shape == size[::-1]:
        return plane
    return np.pad(plane, ((0, size[1] - plane.shape[0]), (0, size[0] - plane.shape[1])), mode="edge")
