"""The page's map: the flight's track, and the ground seen so far, placed by pose alone. It is only to look at."""

from __future__ import annotations

import math
from typing import Any

import cv2
import numpy as np

from onboard.avframes import to_rgb
from onboard.modes.base import Decoded
from onboard.pose import Floats, Position

_SIDE = 1024
_MAX_POINTS = 1000
_MIN_STEP_M = 0.5
_MAX_REACH = 6  # Ground further off than this many heights is seen too obliquely to be of use.
_MAX_SPAN_M = 200_000  # Past this, it is another flight.


class Chart:
    """A north-up picture of fixed size round the first fix, which zooms out as the flight leaves it."""

    def __init__(self) -> None:
        self.version = 0
        self._origin: Position | None = None
        self._track: list[Position] = []
        self._metres = 0.0  # For each pixel.
        self._canvas = np.zeros((_SIDE, _SIDE, 4), np.uint8)

    def add(self, decoded: Decoded) -> None:
        pose = decoded.frame.pose
        if pose is None or pose.position is None or abs(pose.position.lat) > 89:
            return
        if self._origin is None or math.hypot(*self._origin.offset_to(pose.position)) > _MAX_SPAN_M:
            self._origin, self._track, self._metres = pose.position, [], 0.0
            self._canvas = np.zeros_like(self._canvas)
        if not self._track or math.hypot(*self._track[-1].offset_to(pose.position)) >= _MIN_STEP_M:
            self._track = [*self._track[:: 1 + len(self._track) // _MAX_POINTS], pose.position]
        camera = decoded.video.camera
        to_picture = camera.ground_to_picture(pose, self._origin) if camera else None
        if to_picture is not None and pose.height is not None and pose.height < _MAX_SPAN_M / _MAX_REACH:
            self._paint(decoded, to_picture, _MAX_REACH * pose.height)

    def describe(self) -> dict[str, Any]:
        bounds = None
        if self._origin is not None and self._metres:
            half = self._metres * _SIDE / 2
            corner, opposite = self._origin.moved(half, -half), self._origin.moved(-half, half)
            bounds = {"north": corner.lat, "west": corner.lon, "south": opposite.lat, "east": opposite.lon}
        track = [[round(place.lat, 6), round(place.lon, 6)] for place in self._track]
        return {"track": track, "seen": bounds, "version": self.version}

    def png(self) -> bytes:
        return cv2.imencode(".png", self._canvas, [cv2.IMWRITE_PNG_COMPRESSION, 1])[1].tobytes()

    def _paint(self, decoded: Decoded, to_picture: Floats, reach: float) -> None:
        picture = decoded.frame.picture
        corners = np.array([[0, picture.width] * 2, [0, 0, picture.height, picture.height], [1] * 4])
        on_ground = np.linalg.solve(to_picture, corners)
        if on_ground[2].min() < 1 / reach:  # It is one over the depth.
            return
        places = on_ground[:2] / on_ground[2]
        self._metres = self._metres or 3 * float(np.ptp(places, axis=1).max()) / _SIDE
        while np.abs(places).max() > self._metres * _SIDE / 2:
            self._zoom_out()
        step, half = self._metres, self._metres * (_SIDE - 1) / 2
        from_canvas = to_picture @ np.array([[0, -step, half], [step, 0, -half], [0, 0, 1]])
        pixels = cv2.cvtColor(to_rgb(picture, decoded.video), cv2.COLOR_RGB2BGRA)
        # Shrink first, since the warp alone would alias.
        shrink = min(1.0, float(np.ptp(places, axis=1).max()) / step / picture.width)
        size = max(2, round(picture.width * shrink)), max(2, round(picture.height * shrink))
        from_canvas = np.diag([size[0] / picture.width, size[1] / picture.height, 1]) @ from_canvas
        small, flags = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        cv2.warpPerspective(small, from_canvas, (_SIDE, _SIDE), self._canvas, flags, cv2.BORDER_TRANSPARENT)
        self.version += 1

    def _zoom_out(self) -> None:
        canvas, middle = np.zeros_like(self._canvas), slice(_SIDE // 4, 3 * _SIDE // 4)
        canvas[middle, middle] = cv2.resize(self._canvas, (_SIDE // 2, _SIDE // 2), interpolation=cv2.INTER_AREA)
        self._canvas, self._metres = canvas, 2 * self._metres
