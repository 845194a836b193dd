"""Cars that move against the ground."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import cv2
import numpy as np

from onboard.avframes import from_rgb
from onboard.frame import Box, Picture
from onboard.pose import Floats
from onboard.sim.ground import Ground
from onboard.sim.parcels import CAR_PAINTS, PARCEL_M, ROAD_M, Colour, corner, grid_place, is_road, seeded, strip
from onboard.sim.render import project

_SPEED_M_S = (5.0, 11.0)
_TRIP_S = 24.0  # Each car passes below the aircraft in the middle of its trip, and is far away at both ends.
_SUBPIXEL_BITS = 6
_GLASS, _SHADOW = (40, 48, 58), (46, 48, 54)


@lru_cache(maxsize=16)
def _yuv(colour: Colour) -> tuple[int, ...]:
    return tuple(int(plane[0, 0]) for plane in from_rgb(np.full((16, 16, 3), colour, np.uint8)))


def _on_road(seed: int, near: Floats, axis: int, metres: float) -> Floats:
    """The point this far along the road that passes closest to `near`, both as (east, south)."""
    place = grid_place(near)
    middle = round(place[1 - axis])
    line = min(filter(is_road, range(middle - 2, middle + 3)), key=lambda line: abs(line - place[1 - axis]))
    passed, share = divmod(place[axis] + metres / PARCEL_M, 1)
    start, end = (corner(seed, *(int(passed) + step, line)[:: -1 if axis else 1]) for step in (0, 1))
    return np.asarray(start + (end - start) * share)


class Traffic:
    """Keeps `count` cars near the aircraft, whose north and east at any time `below` gives.

    They follow the roads of generated ground, and drive straight across an orthophoto.
    """

    def __init__(self, ground: Ground, count: int, seed: int, swath: float, below: Callable[[float], Floats]) -> None:
        self._roads = ground.seed
        self._count = count
        self._seed = seed
        self._swath = swath
        self._below = below
        self._trip = lru_cache(maxsize=2 * count)(self._plan_trip)

    def _plan_trip(self, car: int, number: int, middle_s: float) -> tuple[Callable[[float], Floats], float, Colour]:
        """The route as metres to (east, south), the speed along it, and the paint."""
        rng = seeded(self._seed, 5, car, number)
        north, east = self._below(middle_s) + rng.uniform(-0.25, 0.25, 2) * self._swath
        near, angle, roads = np.array([east, -north]), rng.uniform(0, math.pi), self._roads

        def route(metres: float) -> Floats:
            if roads is None:
                return np.asarray(near + metres * np.array([math.cos(angle), math.sin(angle)]))
            return _on_road(roads, near, car % 2, metres)

        return route, rng.uniform(*_SPEED_M_S) * rng.choice((-1, 1)), CAR_PAINTS[(car + number) % len(CAR_PAINTS)]

    def _cars(self, seconds: float, to_picture: Floats) -> Iterator[tuple[Floats, Colour]]:
        """The shadow, body and two windows of each car that is ahead of the camera, in pixels, and its paint."""
        to_pixels = to_picture @ np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        for car in range(self._count):
            first_middle_s = car * _TRIP_S / max(self._count, _TRIP_S / 2)
            number = round((seconds - first_middle_s) / _TRIP_S)
            middle_s = first_middle_s + number * _TRIP_S
            route, speed, paint = self._trip(car, number, middle_s)
            back, front = (route(speed * (seconds - middle_s) + math.copysign(2.2, speed) * end) for end in (-1, 1))
            back, front = strip(back, front, ROAD_M / 2)[[3, 2]]  # The right-hand lane.
            body, along = strip(back, front, 1.8), front - back
            windows = [
                strip(back + along * start, back + along * end, 1.5) for start, end in ((0.6, 0.76), (0.14, 0.24))
            ]
            points = np.concatenate([body + np.array([0.45, -0.55]), body, *windows])
            if (points @ to_pixels[2, :2] + to_pixels[2, 2]).min() > 1:
                yield project(to_pixels, points).reshape(4, 4, 2), paint

    def boxes(self, seconds: float, to_picture: Floats, width: int, height: int) -> list[Box]:
        found = []
        for shapes, _ in self._cars(seconds, to_picture):
            left, top = np.floor(shapes[1].min(axis=0)).clip(0).astype(int).tolist()
            right, bottom = np.ceil(shapes[1].max(axis=0) + 1).clip(None, (width, height)).astype(int).tolist()
            if right > left and bottom > top:
                found.append(Box(left, top, right - left, bottom - top))
        return found

    def draw(self, picture: Picture, seconds: float, to_picture: Floats) -> None:
        """Paints onto a picture that is still being made."""
        for shapes, paint in self._cars(seconds, to_picture):
            if (shapes.max(axis=(0, 1)) < 0).any() or (shapes.min(axis=(0, 1)) > (picture.width, picture.height)).any():
                continue
            for shape, colour in zip(shapes, (_SHADOW, paint, _GLASS, _GLASS), strict=True):
                for plane, level, points in zip(picture, _yuv(colour), (shape, *[shape / 2 - 0.25] * 2), strict=True):
                    fixed = np.rint(points * (1 << _SUBPIXEL_BITS)).astype(np.int32)
                    cv2.fillConvexPoly(plane, fixed, (level,), cv2.LINE_AA, _SUBPIXEL_BITS)
