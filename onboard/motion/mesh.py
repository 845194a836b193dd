"""A homography as it is sent, and the warp mesh that both ends make of it. Past `quantise`, all is in integers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from onboard.errors import StreamError
from onboard.frame import plane_sizes
from onboard.kernels.warp import MAX_POSITION, POSITION_BITS, Mesh, Samples, WarpPlane, mesh_shape
from onboard.motion.geometry import outline, plausible, project
from onboard.pose import Floats
from onboard.stream.bits import BitReader, BitWriter

MAX_COARSENESS = 3
_CELL_BITS = 4
_MAX_TERM = 1 << 21
# What one step of each pair of terms adds to each corner, clockwise from the top left, in 1/256 px. The steps differ
# so that each moves the picture as a whole by about as much.
_STEPS = ((2, 2, 2, 2), (-4, 4, 4, -4), (-4, -4, 4, 4), (8, -8, 8, -8))
_TERMS_BY_SHAPE = (0, 2, 6, 8)  # Still, translation, affine, homography.
_MAX_ORDER = 22
_COEFFICIENT_BITS = 46  # Leaves room in 64 bits for a node's number, and for the rounding.


class Corners(NamedTuple):
    """How far the picture's four corners move, as sums and differences: these are smaller, and often zero.

    `x` and `y` move all corners, in 1/128 px. The `across` pair moves the right corners against the left and the `down`
    pair the lower against the upper, in 1/64 px. The `twist` pair moves one diagonal against the other, in 1/32 px.
    """

    x: int = 0
    y: int = 0
    across_x: int = 0
    across_y: int = 0
    down_x: int = 0
    down_y: int = 0
    twist_x: int = 0
    twist_y: int = 0


STILL = Corners()


def quantise(matrix: Floats, width: int, height: int, coarseness: int = 0) -> Corners:
    """The nearest motion that can be sent, or STILL for an implausible one.

    Each step of `coarseness`, up to MAX_COARSENESS, saves about a byte and doubles the error, from 0.007 px RMS.
    """
    if not plausible(matrix, width, height):
        return STILL
    edge, steps = outline(width, height), np.array(_STEPS)
    terms = steps @ (project(matrix, edge) - edge) * (1 << POSITION_BITS) / (steps**2).sum(axis=1, keepdims=True)
    if np.abs(terms).max() >= _MAX_TERM:
        return STILL
    return Corners(*(round(term / (1 << coarseness)) << coarseness for term in terms.ravel().tolist()))


def dequantise(corners: Corners, width: int, height: int) -> Floats:
    """The motion that these corners stand for, for an encoder's estimates."""
    edge = outline(width, height)
    moved = edge + np.transpose(_STEPS) @ np.reshape(corners, (-1, 2)) / (1 << POSITION_BITS)
    return np.asarray(cv2.getPerspectiveTransform(edge.astype(np.float32), moved.astype(np.float32)))


def _form(corners: Corners) -> tuple[int, int]:
    """The simplest shape and the greatest coarseness that hold these corners exactly."""
    shape = next(shape for shape, count in enumerate(_TERMS_BY_SHAPE) if not any(corners[count:]))
    return shape, max(bits for bits in range(MAX_COARSENESS + 1) if not any(term % (1 << bits) for term in corners))


def _expected(last: Corners, shape: int, coarseness: int) -> list[int]:
    return [term + (1 << coarseness >> 1) >> coarseness for term in last[: _TERMS_BY_SHAPE[shape]]]


def _write_changes(bits: BitWriter, changes: Sequence[int], order: int) -> None:
    bits.unsigned(order, 1)
    for index, change in enumerate(changes):
        bits.signed(change, _order_of(index, order))


def _order_of(index: int, order: int) -> int:
    """The translation changes most from frame to frame, and the twist least."""
    return order + 2 if index < 2 else order if index < 6 else max(order - 1, 0)


def _cheapest_order(changes: Sequence[int]) -> int:
    def cost(order: int) -> int:
        trial = BitWriter()
        _write_changes(trial, changes, order)
        return len(trial)

    return min(range(max(map(abs, changes)).bit_length() + 1), key=cost)


def write_corners(bits: BitWriter, corners: Corners, last: Corners = STILL) -> None:
    """Writes the change from `last`, which the reader must know too."""
    shape, coarseness = _form(corners)
    same_form = (shape, coarseness) == _form(last)
    bits.flag(same_form)
    if not same_form:
        bits.bits(shape, 2)
        bits.bits(coarseness, 2)
    if shape:
        expected = _expected(last, shape, coarseness)
        changes = [(term >> coarseness) - guess for term, guess in zip(corners, expected, strict=False)]
        _write_changes(bits, changes, _cheapest_order(changes))


def read_corners(bits: BitReader, last: Corners = STILL) -> Corners:
    shape, coarseness = _form(last) if bits.flag() else (bits.bits(2), bits.bits(2))
    if not shape:
        return STILL
    order = bits.unsigned(1)
    if order <= _MAX_ORDER + 1:
        expected = enumerate(_expected(last, shape, coarseness))
        terms = [guess + bits.signed(_order_of(index, order)) << coarseness for index, guess in expected]
        if max(map(abs, terms)) <= _MAX_TERM:
            return Corners(*terms)
    raise StreamError("a frame's motion is out of range")


def _homography(corners: Corners, width: int, height: int) -> list[list[int]]:
    """From a node's column and row to 1/256 px: the square-to-quadrilateral mapping of Heckbert, with no division."""
    places = [[0, width, width, 0], [0, 0, height, height]]
    (x0, x1, x2, x3), (y0, y1, y2, y3) = (
        [
            (place << POSITION_BITS) + sum(term * step[corner] for term, step in zip(terms, _STEPS, strict=True))
            for corner, place in enumerate(axis)
        ]
        for axis, terms in zip(places, (corners[0::2], corners[1::2]), strict=True)
    )
    twist_x, twist_y = x0 - x1 + x2 - x3, y0 - y1 + y2 - y3
    g = twist_y * (x3 - x2) - twist_x * (y3 - y2)
    h = twist_x * (y1 - y2) - twist_y * (x1 - x2)
    i = (y1 - y2) * (x3 - x2) - (x1 - x2) * (y3 - y2)
    sign = -1 if i < 0 else 1
    on_square = [
        ((x1 - x0) * i + g * x1, (x3 - x0) * i + h * x3, x0 * i),
        ((y1 - y0) * i + g * y1, (y3 - y0) * i + h * y3, y0 * i),
        (g, h, i),
    ]
    rows = [[a * height << _CELL_BITS, b * width << _CELL_BITS, c * width * height] for a, b, c in on_square]
    excess = max(max(abs(value) for row in rows for value in row).bit_length() - _COEFFICIENT_BITS, 0)
    return [[sign * value >> excess for value in row] for row in rows]


def composed(outer: Corners, inner: Corners, width: int, height: int) -> Corners:
    """The motion that is `inner` and then `outer`, rounded, and held to what can be sent."""
    moves = []
    for corner in ((0, 0), (width, 0), (width, height), (0, height)):
        point = [place << POSITION_BITS for place in corner]
        for corners in (inner, outer):
            rows = _homography(corners, width, height)
            x, y, depth = (a * point[0] + b * point[1] + (c << _CELL_BITS + POSITION_BITS) for a, b, c in rows)
            point = [_nearest(axis, max(depth, 1)) for axis in (x, y)]
        moves.append([end - (start << POSITION_BITS) for start, end in zip(corner, point, strict=True)])
    terms = (
        _nearest(sum(step * move[axis] for step, move in zip(steps, moves, strict=True)), 4 * steps[0] ** 2)
        for steps in _STEPS
        for axis in (0, 1)
    )
    return Corners(*(min(max(term, -_MAX_TERM), _MAX_TERM) for term in terms))


def _nearest(numerator: int, denominator: int) -> int:
    return (numerator + denominator // 2) // denominator


def luma_mesh(corners: Corners, width: int, height: int) -> Mesh:
    """The mesh of the homography through these corners. Any corners give a mesh that the warp accepts."""
    rows, columns, _ = mesh_shape(width, height)
    j, i = np.arange(rows, dtype=np.int64)[:, None], np.arange(columns, dtype=np.int64)
    x, y, depth = (a * i + (b * j + c) for a, b, c in _homography(corners, width, height))
    depth = np.maximum(depth, 1)
    nodes = np.stack([(axis + (depth >> 1)) // depth for axis in (x, y)], axis=-1)
    return np.asarray(np.clip(nodes, -MAX_POSITION, MAX_POSITION), np.int32)


def chroma_mesh(mesh: Mesh) -> Mesh:
    """The same motion for a 4:2:0 chroma plane, whose cells are 8 px."""
    return np.asarray(mesh + 1 >> 1, np.int32)


def picture_job(planes: Sequence[Samples], mesh: Mesh, width: int, height: int) -> list[WarpPlane]:
    """The job that warps Y, U and V, or Y alone, by a luma mesh into a picture of this size."""
    luma, *chroma = planes
    halved, size = chroma_mesh(mesh), plane_sizes(width, height)[1]
    return [WarpPlane(luma, mesh, width, height), *(WarpPlane(each, halved, *size, _CELL_BITS - 1) for each in chroma)]
