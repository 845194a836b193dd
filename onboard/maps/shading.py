"""Evens out the shots' brightness: exposure and vignetting in colour, drift and the sensor's own glow in thermal.

A lens and an exposure scale the light. A thermal sensor adds to its counts, and its 8-bit video has a moving gain too.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from onboard.frame import NEUTRAL
from onboard.maps.geometry import grid, polynomials, terms
from onboard.maps.raster import LEVEL, Raster
from onboard.maps.shots import Shot, Sortie
from onboard.maps.sparse import LeastSquares
from onboard.maps.ties import Link
from onboard.pose import Floats

_DEGREE = 4
_BLACK = 16 * LEVEL
_DARKEST = 8 * LEVEL  # Added before taking logarithms, so that noise in the shadows has no say.
_SHOT_HOLD = 0.1  # Against a tie's weight of 1: enough to stop errors adding up along a line.
# Until the aircraft turns round, a slope across the sensor looks just like a drift along the line. Blame the sensor.
_FIELD_HOLD = np.array([0.05 if sum(term) == 1 else 1.0 for term in terms(_DEGREE)[1:]])
_ROUNDS = 3
_FIELD_CELLS = 32


def _field(points: Floats, sortie: Sortie) -> Floats:
    return polynomials(points, sortie.size, _DEGREE)[..., 1:]


def _balance(
    shots: Sequence[Shot], sorties: Sequence[Sortie], links: Sequence[Link], gaps: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """A number for each shot and a polynomial for each of these sorties, which together explain each tie's gap."""
    count = len(_FIELD_HOLD)
    columns = {id(sortie): slice(n * count, (n + 1) * count) for n, sortie in enumerate(sorties)}
    levels, fields = np.zeros(len(shots)), np.zeros(count * len(sorties))
    equations = []
    for link in links:
        ends = [(link.first, link.here, 1), *([] if link.second is None else [(link.second, link.there, -1)])]
        shared = np.zeros((len(link.here), len(fields)))
        for index, points, sign in ends:
            if id(sortie := shots[index].sortie) in columns:
                shared[:, columns[id(sortie)]] += sign * _field(points, sortie)
        equations.append(({index: sign for index, _, sign in ends}, shared))
    for _ in range(_ROUNDS if links else 0):
        misses = [
            sum(sign * levels[index] for index, sign in signs.items()) + shared @ fields - gap
            for (signs, shared), gap in zip(equations, gaps, strict=True)
        ]
        tolerance = 2 * float(np.median(np.abs(np.concatenate(misses)))) + 1e-6
        system = LeastSquares(len(shots), 1, len(fields))
        for (signs, shared), off in zip(equations, misses, strict=True):
            weights = (1 + (off[:, None] / tolerance) ** 2) ** -0.5
            system.add({index: sign * weights for index, sign in signs.items()}, shared * weights, off * weights[:, 0])
        for index, level in enumerate(levels):
            system.add({index: np.array([[_SHOT_HOLD]])}, None, np.array([level * _SHOT_HOLD]))
        hold = np.tile(_FIELD_HOLD, len(sorties))
        system.add({}, np.diag(hold), fields * hold)
        steps, field_steps = system.solve()
        levels, fields = levels + steps[:, 0], fields + field_steps
    return levels, fields.reshape(len(sorties), count)


def _log_ratio(pairs: Floats) -> Floats:
    return np.asarray(np.log(pairs[:, 0] / pairs[:, 1]))


def even_out(shots: Sequence[Shot], sorties: Sequence[Sortie], links: Sequence[Link], *, colour: bool) -> None:
    """Sets each shot's `gain` and `offset`, and each sortie's `vignette`."""
    offsets = np.zeros(len(shots))
    if colour:
        gaps = [_log_ratio(np.maximum(link.brightness - _BLACK, 0) + _DARKEST) for link in links]
        log_gains, fields = _balance(shots, sorties, links, gaps)
    else:
        counted = all(sortie.video.tone is not None for sortie in sorties)
        log_gains = offsets if counted else _balance(shots, (), links, [_log_ratio(k.contrast + 1) for k in links])[0]
        gains = np.exp(np.r_[log_gains, 0])  # The last is the old map's.
        gaps = [
            (link.brightness - _BLACK) @ ([1, -1] / gains[[link.first, -1 if link.second is None else link.second]])
            for link in links
        ]
        offsets, fields = _balance(shots, sorties, links, gaps)
    for shot, log_gain, offset in zip(shots, log_gains, offsets, strict=True):
        shot.gain, shot.offset = float(np.exp(log_gain)), float(offset)
    for sortie, field in zip(sorties, fields, strict=True):
        sortie.vignette = field


def evened(shot: Shot, *, colour: bool) -> Raster:
    """A shot's picture with its shading taken out."""
    sortie, raster = shot.sortie, shot.raster()
    field = _field(grid(sortie.size, _FIELD_CELLS, _FIELD_CELLS), sortie) @ np.asarray(sortie.vignette)
    field = field.reshape(_FIELD_CELLS, _FIELD_CELLS).astype(np.float32)
    planes = []
    for plane, zero in zip(raster.planes, (_BLACK, NEUTRAL * LEVEL, NEUTRAL * LEVEL), strict=False):
        values = (plane - np.float32(zero)) / np.float32(shot.gain)
        shading = cv2.resize(field, plane.shape[::-1], interpolation=cv2.INTER_CUBIC)
        values = values * np.exp(-shading) if colour else values - shading - np.float32(shot.offset)
        planes.append(np.clip(np.rint(values) + zero, -30_000, 30_000).astype(np.int16))
    return Raster.whole(*planes)
