"""The plan of an endless countryside: a bent grid of parcels, and what stands on each.

Everything follows from the seed and a parcel's place in the grid, so any part can be made without the rest.
Points are (east, south) in metres, the order of a north-up picture's x and y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product

import numpy as np

from onboard.pose import Floats

Colour = tuple[float, float, float]

PARCEL_M = 62.0
ROAD_M = 6.0
_BEND = 0.24  # How far a corner strays from the grid, in parcels.
_SKEW = math.radians(17)  # Keeps edges off the pixel rows of a flight due north.
_TO_WORLD = PARCEL_M * np.array([[math.cos(_SKEW), -math.sin(_SKEW)], [math.sin(_SKEW), math.cos(_SKEW)]])
_SHADOW_PER_M = np.array([0.45, -0.55])
_CROPS = ((176, 158, 98), (128, 104, 78), (96, 126, 62), (150, 150, 84), (74, 106, 58), (158, 132, 100))
_ROOFS = ((168, 92, 70), (120, 118, 122), (146, 74, 60), (84, 86, 96), (196, 190, 180))
CAR_PAINTS = ((235, 235, 235), (180, 36, 36), (40, 70, 150), (36, 36, 40), (222, 190, 50), (170, 174, 180))
_GRASS, _ASPHALT, _VERGE, _PAINT, _GRAVEL = (98, 124, 68), (104, 104, 108), (146, 140, 112), (226,) * 3, (160, 154, 142)


@dataclass
class Parcel:
    """Convex polygons in the order in which they are painted, and trees as rows of east, south and kind."""

    land: list[tuple[Floats, Colour]] = field(default_factory=list)
    roads: list[tuple[Floats, Colour]] = field(default_factory=list)
    markings: list[tuple[Floats, Colour]] = field(default_factory=list)
    shadows: list[Floats] = field(default_factory=list)
    built: list[tuple[Floats, Colour]] = field(default_factory=list)
    trees: list[tuple[float, float, float]] = field(default_factory=list)


def seeded(*keys: int) -> np.random.Generator:
    return np.random.default_rng([key & 0xFFFFFFFF for key in keys])


@lru_cache(maxsize=1024)
def corner(seed: int, column: int, row: int) -> Floats:
    return np.asarray(_TO_WORLD @ (np.array([column, row]) + seeded(seed, 0, column, row).uniform(-_BEND, _BEND, 2)))


def grid_place(point: Floats) -> Floats:
    """The column and row, with fractions, of points in the unbent grid."""
    return np.asarray(point @ np.linalg.inv(_TO_WORLD).T)


def is_road(line: int) -> bool:
    """Whether a road runs along this line of the grid."""
    return line % 5 in (0, 3)


def parcels_over(seed: int, west: float, north: float, side: float) -> list[Parcel]:
    """Every parcel that may reach into this square."""
    square = np.array([(west + x, north + y) for x, y in product((0, side), repeat=2)])
    places = grid_place(square)
    reach = _BEND + 0.2
    low, high = np.floor(places.min(axis=0) - reach).astype(int), np.floor(places.max(axis=0) + reach).astype(int)
    return [_parcel(seed, i, j) for j in range(low[1], high[1] + 1) for i in range(low[0], high[0] + 1)]


def strip(start: Floats, end: Floats, width: float) -> Floats:
    """The rectangle round a line."""
    along = end - start
    side = np.array([-along[1], along[0]]) * (width / 2 / math.hypot(*along))
    return np.array([start - side, end - side, end + side, start + side])


def _inside(quad: Floats, u: float, v: float) -> Floats:
    return np.asarray(np.array([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]) @ quad)


def _shade(colour: Colour, gain: float) -> Colour:
    return colour[0] * gain, colour[1] * gain, colour[2] * gain


def _pick(rng: np.random.Generator, colours: tuple[Colour, ...]) -> Colour:
    return _shade(colours[rng.integers(len(colours))], rng.uniform(0.9, 1.1))


def _plant(parcel: Parcel, point: Floats, kind: float) -> None:
    parcel.trees.append((point[0], point[1], kind))


def _crop(parcel: Parcel, quad: Floats, rng: np.random.Generator) -> None:
    split = rng.uniform(0.35, 0.65)
    for first, last in ((0, split), (split, 1)):
        colour = _pick(rng, _CROPS)
        parcel.land.append(
            (np.array([_inside(quad, u, v) for u, v in ((first, 0), (last, 0), (last, 1), (first, 1))]), colour)
        )
        contrast = rng.uniform(0.08, 0.2)
        for number, u in enumerate(np.arange(first + 0.02, last - 0.01, rng.uniform(1.0, 2.0) / PARCEL_M)):
            is_track = number % 11 in (4, 5)
            gain = 1.16 if is_track else 1 - contrast * rng.uniform(0.5, 1.3)
            parcel.land.append((strip(_inside(quad, u, 0.06), _inside(quad, u, 0.94), 0.35), _shade(colour, gain)))


def _meadow(parcel: Parcel, quad: Floats, rng: np.random.Generator) -> None:
    centre, angles = _inside(quad, 0.5, 0.5), np.linspace(0, 2 * math.pi, 28, endpoint=False)
    if rng.random() < 0.35:
        pond = np.stack([np.cos(angles) * rng.uniform(7, 13), np.sin(angles) * rng.uniform(5, 9)], axis=1)
        parcel.land += [(centre + pond * 1.15, _VERGE), (centre + pond, (58, 84, 92))]
    for _ in range(rng.integers(5, 14)):
        _plant(parcel, _inside(quad, *rng.uniform(0.1, 0.9, 2)), rng.random())
    for _ in range(rng.integers(6, 20)):
        bale = _inside(quad, *rng.uniform(0.1, 0.9, 2))
        _block(parcel, strip(bale, bale + _direction(rng) * 1.4, 1.1), 1.0, (206, 190, 138))


def _wood(parcel: Parcel, quad: Floats, rng: np.random.Generator) -> None:
    parcel.land.append((quad, (70, 86, 52)))
    for u, v in rng.uniform(0.07, 0.93, (rng.integers(70, 150), 2)):
        _plant(parcel, _inside(quad, u, v), rng.random())


def _direction(rng: np.random.Generator) -> Floats:
    angle = rng.uniform(0, 2 * math.pi)
    return np.array([math.cos(angle), math.sin(angle)])


def _block(parcel: Parcel, outline: Floats, height: float, colour: Colour) -> None:
    parcel.shadows.append(np.concatenate([outline, outline + _SHADOW_PER_M * height]))
    parcel.built.append((outline, colour))


def _house(parcel: Parcel, centre: Floats, along: Floats, rng: np.random.Generator) -> None:
    across = np.array([-along[1], along[0]])
    half, width, roof = along * rng.uniform(4, 6.5), rng.uniform(6, 8.5), _pick(rng, _ROOFS)
    _block(parcel, strip(centre - half, centre + half, width), rng.uniform(3, 5), roof)
    slope = centre + across * width / 4
    parcel.built.append((strip(slope - half, slope + half, width / 2), _shade(roof, 0.72)))
    chimney = slope + half * rng.uniform(-0.6, 0.6)
    parcel.built.append((strip(chimney, chimney + along * 0.8, 0.8), (200, 196, 188)))
    if rng.random() < 0.4:
        panel = centre - across * width / 4
        parcel.built.append((strip(panel - half * 0.6, panel + half * 0.3, 1.8), (44, 56, 88)))
    drive = centre + half + along * 1.8
    parcel.land.append((strip(drive - across * 7, drive + across * 4, 3.2), _GRAVEL))
    if rng.random() < 0.7:
        _block(parcel, strip(drive - across * 2.1, drive + across * 2.1, 1.8), 1.2, _pick(rng, CAR_PAINTS))
        parcel.built.append((strip(drive + across * 0.4, drive + across * 1.1, 1.5), (40, 48, 58)))


def _village(parcel: Parcel, quad: Floats, rng: np.random.Generator) -> None:
    for u, v in product((0.28, 0.7), (0.2, 0.5, 0.8)):
        lawn = np.array(
            [_inside(quad, u + du, v + dv) for du, dv in ((-0.2, -0.14), (0.2, -0.14), (0.2, 0.14), (-0.2, 0.14))]
        )
        parcel.land.append((lawn, _shade(_GRASS, rng.uniform(0.85, 1.25))))
        along = lawn[1] - lawn[0]
        if rng.random() < 0.85:
            _house(parcel, lawn.mean(axis=0) + rng.uniform(-1.5, 1.5, 2), along / math.hypot(*along), rng)
        _plant(parcel, lawn[rng.integers(4)], rng.uniform(0, 0.5))


def _edge(parcel: Parcel, start: Floats, end: Floats, road: bool, rng: np.random.Generator) -> None:
    length = math.hypot(*(end - start))
    step = (end - start) / length
    if road:
        parcel.roads.append((strip(start - step, end + step, ROAD_M + 2), _VERGE))
        parcel.markings.insert(0, (strip(start - step * 2, end + step * 2, ROAD_M), _ASPHALT))
        for at in np.arange(6, length - 8, 7.0):
            parcel.markings.append((strip(start + step * at, start + step * (at + 3), 0.2), _PAINT))
    elif rng.random() < 0.6:
        for at in np.arange(7, length - 7, 3.0):
            if rng.random() < 0.8:
                _plant(parcel, start + step * at + rng.normal(0, 0.6, 2), rng.random() ** 3)


@lru_cache(maxsize=128)
def _parcel(seed: int, column: int, row: int) -> Parcel:
    rng = seeded(seed, 1, column, row)
    quad = np.array([corner(seed, column + i, row + j) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
    parcel = Parcel(land=[(quad, _shade(_GRASS, rng.uniform(0.9, 1.2)))])
    use = (_crop, _crop, _crop, _village, _village, _village, _meadow, _wood)[rng.integers(8)]
    use(parcel, np.roll(quad, rng.integers(2), axis=0), rng)
    _edge(parcel, quad[0], quad[1], is_road(row), rng)
    _edge(parcel, quad[0], quad[3], is_road(column), rng)
    return parcel
