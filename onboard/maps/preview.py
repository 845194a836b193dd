"""A small picture of a whole map."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np

from onboard.avframes import to_rgb
from onboard.frame import Plane
from onboard.maps.geometry import nearest_level
from onboard.maps.raster import CELL, Raster
from onboard.maps.store import TILE, TOP_LEVEL

if TYPE_CHECKING:
    from onboard.maps.atlas import Map

_SIDE = 1024


class Preview(NamedTuple):
    """A PNG with north up, clear where the ground is unknown, and its edges in degrees."""

    png: bytes
    north: float
    south: float
    west: float
    east: float


def rgba(atlas: Map, tile: Raster) -> Plane:
    picture = tile.picture()
    colours = to_rgb(picture) if atlas.manifest.tone is None else np.dstack([picture.y] * 3)
    known = tile.known.repeat(CELL, 0).repeat(CELL, 1)[..., None]
    return np.asarray(np.dstack([colours, np.full_like(picture.y, 255)]) * known)


def preview(atlas: Map) -> Preview:
    left, top, right, bottom = atlas.manifest.bounds
    shrink = max(max(right - left, bottom - top) / _SIDE, 1)
    canvas = np.zeros((max(round((bottom - top) / shrink), 1), max(round((right - left) / shrink), 1), 4), np.uint8)
    level = min(nearest_level(shrink), TOP_LEVEL)
    for column, row, tile in atlas.tiles(level):
        edges = (np.array([[column, row], [column + 1, row + 1]]) * (TILE << level) - [left, top]) / shrink
        (x0, y0), (x1, y1) = np.rint(edges).astype(int).tolist()
        small = cv2.resize(rgba(atlas, tile), (max(x1 - x0, 1), max(y1 - y0, 1)), interpolation=cv2.INTER_AREA)
        target = canvas[max(y0, 0) : max(y1, 0), max(x0, 0) : max(x1, 0)]
        target[:] = small[max(-y0, 0) :, max(-x0, 0) :][: target.shape[0], : target.shape[1]]
    png = cv2.imencode(".png", cv2.cvtColor(canvas, cv2.COLOR_RGBA2BGRA))[1].tobytes()
    return Preview(png, *atlas.manifest.edges())
