"""Single pictures, tagged with their pose for mapping programs."""

from __future__ import annotations

import io
import re
from pathlib import Path

from onboard.avframes import to_rgb
from onboard.errors import DeviceError
from onboard.frame import Frame, Video
from onboard.outputs import replacing
from onboard.pose import Pose
from onboard.stream.archive.segment import sync_folder
from onboard.stream.archive.storage import Policy, explain, keep_reserve, next_number, safe_name
from onboard.telemetry.exif import exif_for, xmp_for

_JPEG_QUALITY = 95


def _encoded(frame: Frame, video: Video) -> tuple[bytes, str]:
    from PIL import Image, PngImagePlugin

    pose, out = frame.pose or Pose(), io.BytesIO()
    exif, xmp = exif_for(pose), xmp_for(pose, video.camera)
    if frame.counts is None:
        Image.fromarray(to_rgb(frame.picture, video)).save(out, "JPEG", quality=_JPEG_QUALITY, exif=exif, xmp=xmp)
        return out.getvalue(), "jpg"
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("XML:com.adobe.xmp", xmp.decode())
    Image.fromarray(frame.counts).save(out, "PNG", compress_level=1, exif=exif, pnginfo=chunks)
    return out.getvalue(), "png"


def save_photo(folder: Path, frame: Frame, video: Video, name: str = "camera", policy: Policy | None = None) -> Path:
    """Writes a JPEG, or for 16-bit counts a PNG, under the next free number. Raises `DeviceError` if it can't."""
    (data, suffix), name = _encoded(frame, video), safe_name(name)
    photos = folder / f"{name}-photos"
    try:
        keep_reserve(folder, policy or Policy())
        photos.mkdir(exist_ok=True)
        path = photos / f"{name}-{next_number(photos, re.escape(name) + '-([0-9]{1,9})[.].*'):06d}.{suffix}"
        with replacing(path) as scratch:
            scratch.write_bytes(data)
        sync_folder(photos)
    except OSError as error:
        raise DeviceError(explain(error, folder)) from error
    return path
