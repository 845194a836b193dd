"""Fits a recipe's homography and bends to a residual. A bend is made only where it saves more bits than it costs."""

from __future__ import annotations

import functools
from itertools import product

import cv2
import numpy as np

from onboard.kernels.planes import BLOCK
from onboard.modes.aerial.recipe import BEND_CELLS, BEND_STEPS, Steps, bends_shape
from onboard.modes.aerial.residual import Residual
from onboard.motion.geometry import outline
from onboard.pose import Floats

_FREE_TERMS = {"translation": 2, "affine": 6, "homography": 8}
# A small homography moves x by a + c x + e y + g x² + h x y and y by b + d x + f y + g x y + h y². For each of its
# terms, these are the powers of (y, x) that it adds to the move in x and in y.
_POWERS = (
    *(powers for power in ((0, 0), (0, 1), (1, 0)) for powers in ((power, None), (None, power))),
    ((0, 2), (1, 1)),
    ((1, 1), (2, 0)),
)
_BEND_BITS = 3  # For saying where a bend is.
_SWEEPS = 2


def _terms_as_polynomials() -> Floats:
    table = np.zeros((2, 3, 3, len(_POWERS)))
    for term, axis in product(range(len(_POWERS)), range(2)):
        if (powers := _POWERS[term][axis]) is not None:
            table[(axis, *powers, term)] = 1
    return table.reshape(18, -1)


_POLYNOMIALS = _terms_as_polynomials()


def normal_matrix(weights: Floats, down: Floats, across: Floats) -> Floats:
    """The weighted inner products of all surfaces that are a column of `down` times a column of `across`."""
    count = down.shape[1]
    pairs_down, pairs_across = ((a[:, :, None] * a[:, None, :]).reshape(len(a), -1) for a in (down, across))
    products = (pairs_down.T @ weights @ pairs_across).reshape((count,) * 4)
    return np.asarray(products.transpose(0, 2, 1, 3).reshape(count**2, -1))


def refine_motion(residual: Residual, model: str, width: int, height: int) -> Floats:
    """The small homography to apply before the one that left this residual."""
    centre, reach = np.array([width, height]) / 2, max(width, height) / 2
    down, across = (
        np.vander(((np.arange(count) + 0.5) * BLOCK - middle) / reach, 3, increasing=True)
        for count, middle in zip(residual.xx.shape, centre[::-1], strict=True)
    )
    xx, xy, yy = (normal_matrix(weights, down, across) for weights in (residual.xx, residual.xy, residual.yy))
    pull = np.concatenate([(down.T @ pull @ across).ravel() for pull in (residual.pull_x, residual.pull_y)])
    free = _POLYNOMIALS[:, : _FREE_TERMS[model]]
    normal = free.T @ np.block([[xx, xy], [xy, yy]]) @ free + np.eye(free.shape[1])
    in_x, in_y = (free @ np.linalg.solve(normal, free.T @ pull)).reshape(2, 3, 3)
    residual.move(down @ in_x @ across.T, down @ in_y @ across.T)
    edge = outline(width, height)
    x, y = (np.vander(place, 3, increasing=True) for place in ((edge - centre) / reach).T)
    moved = edge + np.stack([((y @ terms) * x).sum(axis=1) for terms in (in_x, in_y)], axis=1)
    return np.asarray(cv2.getPerspectiveTransform(edge.astype(np.float32), moved.astype(np.float32)))


def _code_bits(steps: Floats) -> Floats:
    """The length of a signed Exp-Golomb code."""
    return np.asarray(2 * np.frexp(steps)[1] + 1, np.float64)


@functools.lru_cache(8)
def _tents(blocks: int, nodes: int) -> Floats:
    """How far each node's bend moves each block, along one axis."""
    return np.asarray(np.maximum(1 - np.abs((np.arange(blocks)[:, None] + 0.5) / BEND_CELLS - np.arange(nodes)), 0))


def fit_bends(residual: Residual, width: int, height: int) -> Steps | None:
    """Settles a quarter of the nodes at a time, so that no two that share a block move together."""
    rows, columns, _ = bends_shape(width, height)
    down, across = _tents(len(residual.xx), rows) / BEND_STEPS, _tents(residual.xx.shape[1], columns)
    stiffness = np.stack([(down**2).T @ weights @ across**2 for weights in (residual.xx, residual.yy)])
    bends = np.zeros((2, rows, columns))
    for _, top, left in product(range(_SWEEPS), range(2), range(2)):
        nodes = np.s_[:, top::2, left::2]
        tall, wide, firm, now = down[:, top::2], across[:, left::2], stiffness[nodes], bends[nodes]
        pull = np.stack([tall.T @ pull @ wide for pull in (residual.pull_x, residual.pull_y)]) + firm * now
        # Past a pixel, slopes no longer tell what a move will do.
        best = np.clip(pull / (firm + 0.5), -BEND_STEPS, BEND_STEPS)
        choices = np.stack([np.zeros_like(best), np.trunc(best), np.rint(best)])
        cost = choices * (firm * choices - 2 * pull) + (choices != 0) * (_code_bits(choices) + _BEND_BITS)
        change = np.choose(cost.argmin(axis=0), choices) - now
        if change.any():
            bends[nodes] += change
            residual.move(*(tall @ each @ wide.T for each in change))
    return np.moveaxis(bends, 0, 2).astype(np.int32) if bends.any() else None
