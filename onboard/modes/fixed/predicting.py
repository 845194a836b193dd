"""Predicts a frame from the anchors on both sides of it, and rebuilds frames from a merged picture. All in integers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from onboard.frame import Counts, Video
from onboard.kernels import Kernels
from onboard.kernels.warp import POSITION_BITS, Mesh, Samples
from onboard.modes.fixed.header import SHARE_BITS, SOFTNESS_BITS, STEP_BITS, GroupHeader, Lean
from onboard.modes.fixed.mosaic import MIDDLE, Mosaic
from onboard.modes.fixed.planes import Planes
from onboard.motion.mesh import Corners, luma_mesh, picture_job

_WEIGHT_BITS = 6
# A hard seam costs a wavelet coder dearly. So an anchor gives way to the other over _FEATHER pixels before its edge,
# and if there is no other, its repeated edge fades to a flat level over as many beyond.
_FEATHER = 32
_SPILL = 16  # Pixels past the edge before that fade starts: a mesh's last nodes lie up to this far out.


def _depth_inside(mesh: Mesh, video: Video) -> NDArray[np.int32]:
    """How many pixels each node lies within the anchor; negative beyond it."""
    x, y = mesh[..., 0] >> POSITION_BITS, mesh[..., 1] >> POSITION_BITS
    return np.asarray(np.minimum(np.minimum(x, video.width - 1 - x), np.minimum(y, video.height - 1 - y)))


def _node_weights(meshes: list[Mesh], share: int, video: Video) -> list[NDArray[np.int32]]:
    depths = [_depth_inside(mesh, video) for mesh in meshes]
    cover = np.clip(np.maximum.reduce(depths) + _SPILL + _FEATHER, 0, _FEATHER) * (1 << _WEIGHT_BITS) // _FEATHER
    if len(meshes) == 1:
        return [cover]
    before, after = (np.clip(depth + _SPILL, 1, _SPILL + _FEATHER) ** 3 for depth in depths)
    before, after = before * ((2 << SHARE_BITS) - 2 * share - 1), after * (2 * share + 1)
    later = (cover * after + (before + after >> 1)) // (before + after)
    return [cover - later, later]


def _spread(nodes: NDArray[np.int32], cell_bits: int, shape: tuple[int, ...]) -> Samples:
    """Each pixel's weight, interpolated between the nodes and rounded down."""
    along, values = np.arange(1 << cell_bits, dtype=np.int16), nodes.astype(np.int16)
    rows = ((values[:, :-1, None] << cell_bits) + np.diff(values)[:, :, None] * along).reshape(len(values), -1)
    pixels = np.diff(rows, axis=0)[:, None] * along[:, None]
    pixels += rows[:-1, None] << cell_bits
    pixels >>= 2 * cell_bits
    return np.asarray(pixels.reshape(-1, rows.shape[1])[: shape[0], : shape[1]])


class Predictor:
    """One group's predictions, from whichever anchors it has been given."""

    def __init__(self, kernels: Kernels, video: Video, header: GroupHeader, before: Planes | None) -> None:
        self._kernels, self._video, self._header = kernels, video, header
        self._fraction_bits = 4 if header.kind.bits == 8 else 0  # Kept through the warp, where there is room.
        self._before = None if before is None else self._scaled(before)
        self._after: Planes | None = None

    def _scaled(self, planes: Planes) -> Planes:
        return [plane << self._fraction_bits for plane in planes]

    def remember(self, place: int, planes: Planes) -> None:
        """Takes this frame as an anchor, if it is one."""
        if place == len(self._header.leans) - 1:
            self._after = self._scaled(planes)
        elif self._header.opens_with(place):
            self._before = self._scaled(planes)

    def can_predict(self, place: int) -> bool:
        return self._header.leans[place].before is None or self._before is not None

    def predict(self, place: int) -> Planes:
        lean, size = self._header.leans[place], (self._video.width, self._video.height)
        sides = [(luma_mesh(corners, *size), anchor) for corners, anchor in self._sides(lean)]
        warped = [self._kernels.warp(picture_job(anchor, mesh, *size)) for mesh, anchor in sides]
        weights = _node_weights([mesh for mesh, _ in sides], lean.share, self._video) if sides else []
        luma, *chroma = (
            self._blend(index, weights, [planes[index] for planes in warped])
            for index in range(len(self._header.levels))
        )
        return [softened(luma, lean.softness), *chroma]

    def _sides(self, lean: Lean) -> list[tuple[Corners, Planes]]:
        pairs = (lean.before, self._before), (lean.after, self._after)
        return [(corners, anchor) for corners, anchor in pairs if corners is not None and anchor is not None]

    def _blend(self, index: int, weights: list[NDArray[np.int32]], planes: Planes) -> Samples:
        level, shift = self._header.levels[index], _WEIGHT_BITS + self._fraction_bits
        shape = self._header.kind.sizes(self._video)[index][::-1]
        total = np.full(shape, (level << shift) + (1 << shift - 1), np.int32)
        for nodes, plane in zip(weights, planes, strict=True):
            change = np.subtract(plane, level << self._fraction_bits, dtype=np.int32)
            change *= _spread(nodes, 3 if index else 4, shape)
            total += change
        total >>= shift
        return self._header.kind.limited(total)


def blur_change(plane: Samples) -> NDArray[np.int32]:
    """What the blur 1, 2, 1 along both axes adds to each sample, in sixteenths."""
    padded = np.pad(plane, 1, mode="edge").astype(np.int32)
    pairs = padded[1:] + padded[:-1]
    columns = pairs[1:] + pairs[:-1]
    pairs = columns[:, 1:] + columns[:, :-1]
    return np.asarray(pairs[:, 1:] + pairs[:, :-1] - (padded[1:-1, 1:-1] << 4))


def softened(plane: Samples, softness: int) -> Samples:
    """An anchor's own noise, and detail that parallax has moved, would only add to the residual."""
    if not softness:
        return plane
    shift = 4 + SOFTNESS_BITS
    return plane + (blur_change(plane) * softness + (1 << shift - 1) >> shift).astype(np.int16)


def corrected(header: GroupHeader, place: int, prediction: Planes, residuals: list[Counts]) -> Planes:
    """A frame from its prediction and its part of the merged picture."""
    planes = []
    for predicted, coded in zip(prediction, residuals, strict=True):
        total = np.subtract(coded, MIDDLE, dtype=np.int32)
        total *= header.step(place)
        total += 1 << STEP_BITS - 1
        total >>= STEP_BITS
        total += predicted
        # Lossless residuals wrap round, which is how 17 bits of difference fit in 16.
        planes.append(header.kind.limited(total.astype(np.int16).astype(np.int32) if header.steps is None else total))
    return planes


def rebuild(predictor: Predictor, header: GroupHeader, mosaic: Mosaic, picture: Counts) -> Iterator[tuple[int, Planes]]:
    """Each frame whose anchors are there, with its place, in the header's order."""
    for place in header.order():
        if predictor.can_predict(place):
            planes = corrected(header, place, predictor.predict(place), mosaic.planes(picture, place))
            predictor.remember(place, planes)
            yield place, planes
