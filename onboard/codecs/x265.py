"""libx265's C API: one picture in, one access unit and its reconstruction out."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Mapping
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_uint32, c_void_p
from typing import Any

from onboard.codecs import libraries
from onboard.codecs.base import CodecSetup, split_qp_map
from onboard.errors import DeviceError
from onboard.frame import Picture, Plane, plane_sizes

_BUILDS = (199, 209, *range(213, 218))  # x265 3.5 to 4.3, less the builds whose encode call took an array.
_IDR, _P = 1, 3
# Wavefronts use the second core but cost about 2 bytes a row, too much for the small frames of a thin link.
_WAVEFRONT_PIXELS = 400_000
_FIXED = {
    "log-level": "none",
    "info": 0,
    "repeat-headers": 1,
    "frame-threads": 1,
    "keyint": -1,
    "scenecut": 0,
    "open-gop": 0,
    "psy-rd": 0,
    "psy-rdoq": 0,
    "cutree": 0,
    "lookahead-slices": 0,
}
# Per-block offsets act only with adaptive quantisation on, so it is on, and too weak to change a QP.
_WITH_MAPS = {"crf": 30, "aq-mode": 1, "aq-strength": 0.0001, "qg-size": 16, "qpmin": 0, "qpmax": 51}
_GRAPHICS = {"rdoq-level": 2, "tskip": 1, "tu-inter-depth": 2}
_PAIRED = {"ref": 1, "weightp": 0, "temporal-mvp": 0, "log2-max-poc-lsb": 4, "vui-timing-info": 0}


class _Nal(ctypes.Structure):
    _fields_ = (("type", c_uint32), ("size", c_uint32), ("payload", c_void_p))


class _Api:
    def __init__(self) -> None:
        library = libraries.load("x265")
        build = next((n for n in _BUILDS if hasattr(library, f"x265_encoder_open_{n}")), None)
        if build is None:
            raise DeviceError("this libx265 is of a version that Overfly cannot drive; run: pip install 'av>=17,<19'")
        bind = functools.partial(libraries.function, library)
        self.new_param = bind("x265_param_alloc", c_void_p)
        self.free_param = bind("x265_param_free", None, c_void_p)
        self.preset = bind("x265_param_default_preset", c_int, c_void_p, c_char_p, c_char_p)
        self.parse = bind("x265_param_parse", c_int, c_void_p, c_char_p, c_char_p)
        self.init_picture = bind("x265_picture_init", None, c_void_p, c_void_p)
        self.open = bind(f"x265_encoder_open_{build}", c_void_p, c_void_p)
        self.encode = bind("x265_encoder_encode", c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_void_p)
        self.close = bind("x265_encoder_close", None, c_void_p)
        table = bind(f"x265_api_get_{build}", POINTER(c_int), c_int)(8)
        self.picture_type = self._find_picture_type(picture_size=table[3], analysis_size=table[4])

    def _find_picture_type(self, picture_size: int, analysis_size: int) -> Any:
        """x265_picture has gained fields in its middle, so the layout is found from where its defaults land."""
        param = self.new_param()
        self.preset(param, b"medium", None)
        try:
            for extra, planes in ((0, 3), (0, 4), (1, 4)):
                fields = [
                    ("times", c_int64 * (2 + extra)),
                    ("user_data", c_void_p),
                    ("planes", c_void_p * planes),
                    ("strides", c_int * planes),
                    *((name, c_int) for name in ("depth", "slice_type", "poc", "colour_space", "qp_plus_1")),
                    ("analysis", c_int64 * (analysis_size // 8)),
                    ("qp_offsets", c_void_p),
                    ("rest", ctypes.c_char * picture_size),
                ]
                layout = type("x265_picture", (ctypes.Structure,), {"_fields_": fields})
                picture = layout()
                self.init_picture(param, byref(picture))
                if (picture.depth, picture.colour_space) == (8, 1):
                    return layout
        finally:
            self.free_param(param)
        raise DeviceError("this libx265 lays out its pictures in an unknown way; run: pip install 'av>=17,<19'")


_api = functools.cache(_Api)


def _options(setup: CodecSetup) -> dict[str, object]:
    video = setup.video
    options: dict[str, object] = {
        **_FIXED,
        **({"qp": 30} if setup.flat else _WITH_MAPS),
        "input-res": f"{video.width}x{video.height}",
        "fps": f"{video.fps.numerator}/{video.fps.denominator}",
        "wpp": int(video.width * video.height > _WAVEFRONT_PIXELS and min(video.width, video.height) > 3 * 64),
    }
    if not options["wpp"]:
        options["pools"] = "none"
    if min(video.width, video.height) < 64:
        options["ctu"] = 32 if min(video.width, video.height) >= 32 else 16
        options["max-tu-size"] = options["ctu"]
    if setup.graphics and setup.preset not in ("ultrafast", "superfast"):
        options |= _GRAPHICS
    if setup.paired:
        return options | _PAIRED
    if setup.refresh:
        # Without the last two, damage leaks back into the refreshed part, and a loss never heals.
        options |= {"intra-refresh": 1, "keyint": setup.refresh, "ref": 1, "constrained-intra": 1, "temporal-mvp": 0}
    options |= {"range": "full" if video.full_range else "limited", "colormatrix": video.colorspace}
    if video.aspect != 1:
        options["sar"] = f"{video.aspect.numerator}:{video.aspect.denominator}"
    return options


class X265:
    """A `VideoEncoder`. `overrides` are x265's own options. Both sides of the picture must be at least 16."""

    name = "x265"

    def __init__(self, setup: CodecSetup, overrides: Mapping[str, object] | None = None) -> None:
        self._api = api = _api()
        self._size = setup.video.width, setup.video.height
        self._flat = setup.flat
        self._input, self._output = api.picture_type(), api.picture_type()
        options = {**_options(setup), **(overrides or {})}
        self.wavefronts = bool(options["wpp"])
        param = api.new_param()
        try:
            api.preset(param, setup.preset.encode(), b"zerolatency")
            for name, value in options.items():
                if api.parse(param, name.encode(), str(value).encode()):
                    raise DeviceError(f"x265 refused {name}={value}; try --codec h264")
            api.init_picture(param, byref(self._input))
            self._handle = api.open(param)
        finally:
            api.free_param(param)
        if not self._handle:
            raise DeviceError(f"x265 cannot code {self._size[0]}x{self._size[1]} pictures; try --codec h264")
        self._closer = weakref.finalize(self, api.close, self._handle)
        self._closer.atexit = False  # Another thread may still be encoding at exit.

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        if not self._closer.alive or [p.shape[::-1] for p in picture] != list(plane_sizes(*self._size)):
            raise DeviceError("x265 is closed, or was given a picture of another size; open a new encoder")
        planes = [libraries.with_packed_rows(plane) for plane in picture]
        for index, plane in enumerate(planes):
            self._input.planes[index], self._input.strides[index] = plane.ctypes.data, plane.strides[0]
        base, offsets = split_qp_map(qp_map, *self._size)
        self._input.slice_type, self._input.qp_plus_1 = _IDR if key else _P, base + 1
        self._input.qp_offsets = None if self._flat else offsets.ctypes.data
        self._input.times[0] += 1
        nals, count = POINTER(_Nal)(), c_uint32()
        if self._api.encode(self._handle, byref(nals), byref(count), byref(self._input), byref(self._output)) != 1:
            raise DeviceError("x265 gave no picture back; try --codec h264")
        return b"".join(ctypes.string_at(nals[i].payload, nals[i].size) for i in range(count.value))

    def reconstruction(self, margin: int = 0) -> Picture:
        """The last picture as a decoder will see it, in x265's own memory and good until the next `encode`.

        With a `margin`, each plane includes that much of the border that x265 keeps round it (chroma: half).
        """
        views = []
        for index, (width, height) in enumerate(plane_sizes(*self._size)):
            border, stride = margin // 2 if index else margin, self._output.strides[index]
            corner = self._output.planes[index] - border * stride - border
            views.append(libraries.memory_view(corner, stride, width + 2 * border, height + 2 * border))
        return Picture(*views)

    def close(self) -> None:
        self._closer()
