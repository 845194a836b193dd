"""libx264's C API: one picture in, one access unit out."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Mapping
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_void_p

from onboard.codecs import libraries
from onboard.codecs.base import CodecSetup, split_qp_map
from onboard.errors import DeviceError
from onboard.frame import Picture, Plane, plane_sizes

_BUILDS = range(160, 166)
_I420 = 2
_IDR, _P = 1, 3
_SEI, _USER_DATA = 6, 5
_MATRICES = {1: "bt709", 4: "fcc", 5: "bt470bg", 6: "smpte170m", 7: "smpte240m", 9: "bt2020nc"}
_FIXED = {"log": -1, "threads": 1, "sliced-threads": 0, "keyint": "infinite", "scenecut": 0, "mbtree": 0, "crf": 30}
# Per-block offsets act only with adaptive quantisation on, so it is on, and too weak to change a QP.
_WITH_MAPS = {"aq-mode": 1, "aq-strength": 0.0001, "qpmin": 0, "qpmax": 51}


class _Param(ctypes.Structure):
    _fields_ = (("threading", c_int * 7), ("width", c_int), ("height", c_int), ("rest", c_int64 * 512))


class _Picture(ctypes.Structure):
    _fields_ = (
        ("type", c_int),
        ("qp_plus_1", c_int),
        ("flags", c_int * 2),
        ("pts", c_int64),
        ("dts", c_int64),
        ("param", c_void_p),
        ("colour_space", c_int),
        ("plane_count", c_int),
        ("strides", c_int * 4),
        ("planes", c_void_p * 4),
        ("qp_offsets", c_void_p),
        ("rest", c_int64 * 64),
    )


class _Nal(ctypes.Structure):
    _fields_ = (
        ("priority", c_int),
        ("type", c_int),
        ("long_start_code", c_int),
        ("macroblocks", c_int * 2),
        ("size", c_int),
        ("payload", c_void_p),
        ("padding", c_int),
    )


class _Api:
    def __init__(self) -> None:
        library = libraries.load("x264")
        build = next((n for n in _BUILDS if hasattr(library, f"x264_encoder_open_{n}")), None)
        if build is None:
            raise DeviceError("this libx264 is of a version that Overfly cannot drive; run: pip install 'av>=17,<19'")
        bind = functools.partial(libraries.function, library)
        self.preset = bind("x264_param_default_preset", c_int, c_void_p, c_char_p, c_char_p)
        self.parse = bind("x264_param_parse", c_int, c_void_p, c_char_p, c_char_p)
        self.open = bind(f"x264_encoder_open_{build}", c_void_p, c_void_p)
        self.encode = bind("x264_encoder_encode", c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_void_p)
        self.close = bind("x264_encoder_close", None, c_void_p)


_api = functools.cache(_Api)


def _options(setup: CodecSetup) -> dict[str, object]:
    video = setup.video
    options: dict[str, object] = {**_FIXED, "fps": f"{video.fps.numerator}/{video.fps.denominator}"}
    if not setup.flat:
        options |= _WITH_MAPS
    if setup.paired:
        return options | {"ref": 1, "weightp": 0}
    if setup.refresh:
        options |= {"intra-refresh": 1, "keyint": setup.refresh, "ref": 1}
    options["fullrange"] = "on" if video.full_range else "off"
    options["colormatrix"] = _MATRICES.get(video.colorspace, "undef")
    if video.aspect != 1:
        options["sar"] = f"{video.aspect.numerator}:{video.aspect.denominator}"
    return options


class X264:
    """A `VideoEncoder`. `overrides` are x264's own options.

    To save bits, x264 gives a block the last coded block's QP where the two differ by exactly 1.
    """

    name = "x264"

    def __init__(self, setup: CodecSetup, overrides: Mapping[str, object] | None = None) -> None:
        self._api = api = _api()
        self._size = setup.video.width, setup.video.height
        self._flat = setup.flat
        self._input, self._output = _Picture(colour_space=_I420, plane_count=3), _Picture()
        param = _Param()
        api.preset(byref(param), setup.preset.encode(), b"psnr,zerolatency")
        param.width, param.height = self._size
        for name, value in {**_options(setup), **(overrides or {})}.items():
            if api.parse(byref(param), name.encode(), str(value).encode()):
                raise DeviceError(f"x264 refused {name}={value}; try --codec h265")
        self._handle = api.open(byref(param))
        if not self._handle:
            raise DeviceError(f"x264 cannot code {self._size[0]}x{self._size[1]} pictures; try --codec h265")
        self._closer = weakref.finalize(self, api.close, self._handle)
        self._closer.atexit = False  # Another thread may still be encoding at exit.

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        if not self._closer.alive or [p.shape[::-1] for p in picture] != list(plane_sizes(*self._size)):
            raise DeviceError("x264 is closed, or was given a picture of another size; open a new encoder")
        planes = [libraries.with_packed_rows(plane) for plane in picture]
        for index, plane in enumerate(planes):
            self._input.planes[index], self._input.strides[index] = plane.ctypes.data, plane.strides[0]
        base, offsets = split_qp_map(qp_map, *self._size)
        self._input.type, self._input.qp_plus_1 = _IDR if key else _P, base + 1
        self._input.qp_offsets = None if self._flat else offsets.ctypes.data
        self._input.pts += 1
        nals, count = POINTER(_Nal)(), c_int()
        if self._api.encode(self._handle, byref(nals), byref(count), byref(self._input), byref(self._output)) <= 0:
            raise DeviceError("x264 gave no picture back; try --codec h265")
        units = (ctypes.string_at(nals[i].payload, nals[i].size) for i in range(count.value))
        # x264 opens a stream with 600 bytes that list its settings.
        return b"".join(unit for unit in units if not unit.lstrip(b"\0").startswith(bytes([1, _SEI, _USER_DATA])))

    def close(self) -> None:
        self._closer()
