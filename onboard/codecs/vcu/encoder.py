"""The VCU as a `VideoEncoder`. Its own rate control is off: every frame brings a table of absolute QPs."""

from __future__ import annotations

import time

import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup
from onboard.codecs.vcu.pipeline import Pipeline
from onboard.codecs.vcu.table import block_qps, pack_table, table_shape
from onboard.errors import DeviceError
from onboard.frame import Picture, Plane, Video, plane_sizes

FIRST_PATIENCE_S = 5.0  # The first frame waits for the firmware.
PATIENCE_S = 0.5  # A 4K frame takes under a tenth of this.
_LEAST_SIZE = 256, 128
_MOST_SIDE = 4096
_SIDE_STEP = 8
_PROPERTIES = {
    "qp-mode": "load-qp-absolute",
    "control-rate": "disable",
    "min-qp": 0,
    "max-qp": 51,
    "b-frames": 0,
    "gop-length": 1000,  # The most there can be: keys come by request.
    "scaling-list": "flat",
    "filler-data": "false",
}
# Without a profile, H.264 would be constrained baseline.
_CODED_CAPS = {"h264": "video/x-h264,profile=high,alignment=au", "h265": "video/x-h265,alignment=au"}
_SEI = {"h264": 6, "h265": 39}  # Kept for its recovery points. Delimiters and filler are dropped.
_COLORIMETRY = {1: "3:5:1", 5: "4:5:3", 6: "4:5:4"}  # GStreamer's matrix, transfer and primaries.


def size_fault(video: Video) -> str | None:
    """Why the VCU cannot code pictures of this size."""
    sides = video.width, video.height
    if all(
        least <= side <= _MOST_SIDE and not side % _SIDE_STEP for side, least in zip(sides, _LEAST_SIZE, strict=True)
    ):
        return None
    return f"the VCU takes multiples of 8 from 256x128 to 4096x4096, not {video.width}x{video.height}"


def _raw_caps(setup: CodecSetup) -> str:
    video = setup.video
    fps = video.fps * (2 if setup.paired else 1)  # The firmware takes as many cores as this rate needs.
    caps = f"video/x-raw,format=NV12,width={video.width},height={video.height}"
    caps += f",framerate={fps.numerator}/{fps.denominator}"
    caps += f",pixel-aspect-ratio={video.aspect.numerator}/{video.aspect.denominator}"
    return f"{caps},colorimetry=(string){1 if video.full_range else 2}:{_COLORIMETRY.get(video.colorspace, '4:5:4')}"


def _nv12(picture: Picture) -> bytes:
    return picture.y.tobytes() + np.stack([picture.u, picture.v], axis=-1).tobytes()


class VcuEncoder:
    """After a `DeviceError` it is closed."""

    name = "vcu"

    def __init__(self, setup: CodecSetup) -> None:
        if fault := size_fault(setup.video):
            raise DeviceError(fault)
        self._setup = setup
        refresh = {"gop-mode": "low-delay-p", "gdr-mode": "vertical", "periodicity-idr": setup.refresh}
        properties = _PROPERTIES | (refresh if setup.refresh else {})
        element, caps = f"omx{setup.codec}enc", (_raw_caps(setup), _CODED_CAPS[setup.codec])
        self._pipeline: Pipeline | None = Pipeline(element, properties, *caps)
        self._period_ns = round(1e9 / setup.video.fps / (2 if setup.paired else 1))
        self._frames = 0
        self._parameter_sets: list[bytes] = []

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        codec, size = self._setup.codec, (self._setup.video.width, self._setup.video.height)
        if self._pipeline is None or [plane.shape[::-1] for plane in picture] != list(plane_sizes(*size)):
            raise DeviceError("the VCU is closed, or was given a picture of another size; open a new encoder")
        table, key = pack_table(block_qps(qp_map, codec), table_shape(codec, *size)), key or not self._frames
        try:
            self._pipeline.push(_nv12(picture), table, self._frames * self._period_ns, key=key)
            data = self._access_unit(self._pipeline, key=key)
        except DeviceError:
            self._pipeline.close(wait=False)
            self._pipeline = None
            raise
        self._frames += 1
        return data

    def _access_unit(self, pipeline: Pipeline, *, key: bool) -> bytes:
        codec, units = self._setup.codec, list[bytes]()
        deadline = time.monotonic() + (PATIENCE_S if self._frames else FIRST_PATIENCE_S)
        while not any(nal.is_slice(unit, codec) for unit in units):  # Parameter sets may come in a buffer of their own.
            units += nal.split(pipeline.pull(deadline))
        sets = [unit for unit in units if nal.is_parameter_set(unit, codec)]
        self._parameter_sets = sets if any(nal.is_sps(unit, codec) for unit in sets) else self._parameter_sets
        is_key = any(nal.is_idr(unit, codec) for unit in units)
        if (key and not is_key) or (is_key and not key and self._setup.paired) or not self._parameter_sets:
            raise DeviceError("it gave a picture of the wrong type, or no parameter sets")
        rest = [unit for unit in units if nal.is_slice(unit, codec) or nal.kind(unit, codec) == _SEI[codec]]
        return b"".join(b"\0" + nal.join([unit]) for unit in (self._parameter_sets if is_key else sets) + rest)

    def close(self) -> None:
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = None
