"""Any picture from above as the ground, mirrored at its edges so that a flight never runs off it."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from onboard.errors import InputError
from onboard.frame import Plane
from onboard.maps.worldfile import read_world_file
from onboard.pose import Floats, Position
from onboard.sim.ground import HOME, Ground
from onboard.sim.scenery import TILE

_MAX_PIXELS = 80_000_000  # 240 MB
_DEFAULT_PIXEL_M = 0.1
_PIXEL_RANGE_M = (0.005, 100)
_LARGEST_DEGREE_STEP = 1e-3


def open_orthophoto(path: Path, pixel_m: float | None = None) -> Ground:
    """The flight starts over its middle. A world file beside it, in metres or degrees, gives its scale and turn."""
    rgb = _read_picture(path)
    middle = (np.array(rgb.shape[1::-1]) - 1) / 2
    steps, origin = _placement(path, middle)
    size_m = math.sqrt(abs(np.linalg.det(steps)))
    low, high = _PIXEL_RANGE_M
    if not size_m or not low <= (pixel_m or size_m) <= high:
        raise InputError(f"a pixel of {path} cannot be {pixel_m or size_m:g} m wide; give {low} to {high} with --gsd")
    to_texels = np.eye(3)
    to_texels[:2] = np.column_stack([np.linalg.inv(steps * (pixel_m or size_m) / size_m), middle])

    def paint(column: int, row: int) -> Plane:
        return rgb[np.ix_(_mirrored(row, rgb.shape[0]), _mirrored(column, rgb.shape[1]))]

    return Ground(paint, to_texels, origin)


def _mirrored(tile: int, length: int) -> NDArray[np.int64]:
    places = (tile * TILE + np.arange(TILE)) % (2 * length)
    return np.minimum(places, 2 * length - 1 - places)


def _read_picture(path: Path) -> Plane:
    if not path.is_file():
        raise InputError(f"the ground picture {path} does not exist; check the name")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of its size, which is checked here.
            picture = Image.open(path)
        with picture:
            if picture.width * picture.height > _MAX_PIXELS:
                raise Image.DecompressionBombError
            if picture.mode.startswith(("I", "F")):
                grey = np.asarray(picture, np.float32)
                return np.dstack([np.interp(grey, np.percentile(grey, (0.5, 99.5)), (0, 255)).astype(np.uint8)] * 3)
            return np.asarray(picture.convert("RGB"))
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is over the limit of {_MAX_PIXELS // 10**6} megapixels; crop or scale it") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not a whole picture; give a JPEG, PNG or TIFF") from error


def _placement(path: Path, middle: Floats) -> tuple[Floats, Position]:
    """Metres north (first row) and east for a step in x (first column) and y, and where the middle is."""
    placed = read_world_file(path)
    if placed is None:
        return np.array([[0, -_DEFAULT_PIXEL_M], [_DEFAULT_PIXEL_M, 0]]), HOME
    to_world = placed[::-1]
    steps, (north, east) = to_world[:, :2], to_world @ (*middle, 1)
    if np.abs(steps).max() > _LARGEST_DEGREE_STEP or abs(north) > 89 or abs(east) > 180:
        return steps, HOME
    origin = Position(float(north), float(east))
    return np.array([origin.offset_to(Position(north + lat, east + lon)) for lat, lon in steps.T]).T, origin
