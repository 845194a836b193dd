"""Camera calibration files.

OpenCV's YAML, XML and JSON, ROS, Kalibr, Metashape, Map2DFusion and plain text all come down to names, each followed
by numbers. So one reader takes them all, and evaluates nothing.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.frame import MAX_SIDE
from onboard.pose import Attitude
from onboard.telemetry.track import DOWNWARD, attitude_of
from onboard.textfile import column_key, read_text

_MAX_BYTES = 2_000_000
_SHAPE_SLACK = 0.01
_FIT_POINTS = 17
_FIT_SLACK = 0.01  # Of the picture's width.
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})(?![\w.])|(?P<name>[^\W\d][\w.]*(?:[ -][^\W\d]\w*)*)|\w+")
_IGNORED = re.compile(r"</[^<>]*>|<[?!][^<>]*>|type_id=\"[^\"]*\"|!!\S+|^[ \t]*[#%].*|[ \t]#.*|\([^\W\d]+\)", re.M)
_INSIDE_MATRIX = ("data", "dt", "typeid", "opencvmatrix", "px", "pixels", "deg", "degrees", "array")
_MATRIX = ("matrix", "k", "intrinsicmatrix", "intrinsics", "intrinsic", "mtx", "m1", "")
_DISTORTION = (
    *(
        stem + ending
        for ending in ("coefficients", "coeffs", "coefs", "coeff", "coef", "")
        for stem in ("distortion", "dist")
    ),
    "d",
)
_FISHEYE = re.compile(
    r"(?i)(model|projection|type)\W{1,8}(\w*fisheye|equidistant|spherical|kannala)|fisheye_model\W{1,8}1"
)
_FOCAL = ("fx", "f", "focal", "focalpx", "focallength", "focallengthpx", "focalx", "flx")
_FOV = ("fov", "hfov", "fovdeg", "hfovdeg", "horizontalfov", "fieldofview")
_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3")


class Calibration(NamedTuple):
    camera: Camera
    mount: Attitude


def _with_decimal_points(text: str) -> str:
    """A comma between digits is a decimal mark, unless the file has points or lists in brackets."""
    if re.search(r"\d\.\d|\[", text) or re.search(r"\d,\d+,\d", text):
        return text
    if re.search(r"(?m)^\W*[^\W\d]+\d?\W*,", text) and not re.search(r'"-?\d+,\d+"', text):  # Parted by commas.
        return text
    return re.sub(r"(?<=\d),(?=\d)", ".", text)


def _rows_as_pairs(text: str) -> str:
    """Turns a row of names over a row of values into a name and a value on each line."""
    rows = [cells for line in text.split("\n") if any(cells := re.split(r"[\s\"]*[,;|\t][\s\"]*| +", line.strip(' "')))]
    for names, values in pairwise(rows):
        are_names = len(names) == len(values) > 1 and not any(re.search(r"^[^a-zA-Z]|[:=]", name) for name in names)
        if are_names and all(re.fullmatch(_NUMBER, value) for value in values):
            return "\n".join(f"{name}: {value}" for name, value in zip(names, values, strict=True))
    return text


def _named_numbers(text: str) -> dict[str, list[float]]:
    """The numbers after each name's first use. Those before any name go under the empty one."""
    found: dict[str, list[float]] = {"": []}
    numbers, skip = found[""], False
    text = _rows_as_pairs(_with_decimal_points(_IGNORED.sub(" ", text.replace("\u2212", "-").replace("\xa0", " "))))
    for token in _TOKEN.finditer(text):
        if token["number"] and not skip:
            numbers.append(float(token["number"]))
        elif token["name"]:
            name = column_key(token["name"]).replace("_", "").removeprefix("camera")
            in_matrix = name in _INSIDE_MATRIX or skip  # The element type follows `dt`.
            skip = name in ("rows", "cols", "dt")
            if not (in_matrix or skip):
                numbers = [] if found.get(name) else found.setdefault(name, [])
            continue
        skip = False
    return found


class _Values:
    def __init__(self, text: str) -> None:
        self._found = _named_numbers(text)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def several(self, names: tuple[str, ...], *counts: int) -> list[float] | None:
        return next((self._found[name] for name in names if len(self._found.get(name, ())) in counts), None)

    def one(self, *names: str) -> float | None:
        return next((self._found[name][0] for name in names if self._found.get(name)), None)


def _size(values: _Values) -> tuple[float, float] | None:
    width, height = values.one("imagewidth", "width", "w"), values.one("imageheight", "height", "h")
    pair = values.several(("resolution", "imagesize", "size"), 2) or values.several(("paraments",), 6, 11)
    if width is not None and height is not None:
        return width, height
    return (pair[0], pair[1]) if pair else None


def _pinhole(values: _Values, width: int, height: int) -> tuple[float, float, float] | None:
    if matrix := values.several(_MATRIX, 9):
        transposed = matrix[2] == matrix[5] == 0  # As MATLAB writes it.
        return (matrix[0], matrix[6], matrix[7]) if transposed else (matrix[0], matrix[2], matrix[5])
    if listed := values.several(_MATRIX, 4) or (values.several(("paraments",), 6, 11) or [])[2:]:
        return listed[0], listed[2], listed[3]
    focal, fov = values.one(*_FOCAL), values.one(*_FOV)
    if focal is None and fov is not None:
        focal = Camera.from_fov(width, height, fov).focal
    cx, cy = values.one("cx", "ppx", "u0"), values.one("cy", "ppy", "v0")
    # Metashape counts from the centre, and no lens has its principal point in a corner.
    if cx is None or cy is None or (abs(cx) < width / 5 and abs(cy) < height / 5):
        cx, cy = (cx or 0) + (width - 1) / 2, (cy or 0) + (height - 1) / 2
    return None if focal is None else (focal, cx, cy)


def _distortion(values: _Values, text: str) -> list[float]:
    """Five or more coefficients, in OpenCV's order."""
    listed = values.several(_DISTORTION, 4, 5, 8, 12, 14) or (values.several(("paraments",), 11) or [])[6:]
    k1, k2, p1, p2, k3 = [*listed, 0.0][:5] if listed else (values.one(name) or 0.0 for name in _COEFFICIENTS)
    if re.search(r"<projection>\s*frame", text):  # Metashape numbers the tangential terms the other way round.
        p1, p2 = p2, p1
    return [k1, k2, p1, p2, k3, *listed[5:]]


def _with_distortion(camera: Camera, coefficients: list[float], path: Path) -> Camera:
    """In OpenCV's longer models the first five mean nothing alone, so five that do the same are fitted."""
    if any(coefficients[5:]):
        grid = np.meshgrid(np.linspace(0, camera.width, _FIT_POINTS), np.linspace(0, camera.height, _FIT_POINTS))
        lens, still = (camera.matrix(), np.array(coefficients)), np.zeros(3)
        rays = cv2.convertPointsToHomogeneous(cv2.undistortPoints(np.dstack(grid).reshape(-1, 1, 2), *lens))
        straight, slopes = cv2.projectPoints(rays, still, still, lens[0], np.zeros(5))
        moves = (cv2.projectPoints(rays, still, still, *lens)[0] - straight).ravel()
        terms = np.nan_to_num(slopes[:, -5:]).clip(-1e12, 1e12)
        fitted = np.linalg.lstsq(terms, np.nan_to_num(moves).clip(-1e12, 1e12), rcond=None)[0]
        if not np.abs(terms @ fitted - moves).max() < _FIT_SLACK * camera.width:
            raise InputError(f"the camera file {path} needs over five distortion terms; calibrate it with five")
        coefficients = fitted.tolist()
    k1, k2, p1, p2, k3 = coefficients[:5]
    return replace(camera, distortion=(k1, k2, p1, p2, k3))


def _mount(values: _Values, path: Path) -> Attitude:
    usual = {"mountyaw": DOWNWARD.yaw, "mountpitch": DOWNWARD.pitch, "mountroll": DOWNWARD.roll}
    mount = attitude_of(*(values.one(name) if name in values else angle for name, angle in usual.items()))
    if mount is None:
        raise InputError(f"the camera file {path} has a mount_ line with no angle; give degrees, or remove the line")
    return mount


def gives_a_lens(path: Path) -> bool:
    """Whether a file is meant as a camera file, though it may be refused as one."""
    try:
        values = _Values(read_text(path, "camera file", _MAX_BYTES))
    except InputError:
        return False
    return bool(values.several(_MATRIX, 9) or values.one("fx", "focal", "focallength", *_FOV))


def read_calibration(path: Path, size: tuple[int, int] | None = None) -> Calibration:
    """The camera in a file, scaled to pictures of `size`. A file that states no size is taken to be for that one."""
    text = read_text(path, "camera file", _MAX_BYTES)
    values = _Values(text)
    if _FISHEYE.search(text):
        raise InputError(f"the camera file {path} is for a fisheye lens; calibrate it as a pinhole, or give --fov")
    stated = _size(values) or size
    if stated is None or not all(1 <= side <= 4 * MAX_SIDE for side in stated):
        raise InputError(f"the camera file {path} states no usable picture size; add lines such as width = 1920")
    width, height = map(round, stated)
    pinhole, distortion = _pinhole(values, width, height), _distortion(values, text)
    if pinhole is None:
        raise InputError(f"the camera file {path} gives no focal length; add a line such as focal = 1200, in pixels")
    focal, cx, cy = pinhole
    if not (width / 20 <= focal <= 1e6 and 0 < cx < width and 0 < cy < height and math.hypot(*distortion) < 1e6):
        raise InputError(
            f"the camera file {path} gives a focal length of {focal:g} and a centre of {cx:g}, {cy:g}, which cannot be"
            f" right for {width}x{height} pictures; give them in pixels"
        )
    if size is not None and abs(size[0] * height / (size[1] * width) - 1) > _SHAPE_SLACK:
        raise InputError(
            f"the camera file {path} is for {width}x{height} pictures, and these are {size[0]}x{size[1]};"
            " use this camera's file, or give --fov"
        )
    camera = _with_distortion(Camera(width, height, focal, cx, cy), distortion, path)
    return Calibration(camera.resized(*size or (width, height)), _mount(values, path))
