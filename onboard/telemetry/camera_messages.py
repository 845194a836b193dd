"""What the camera says about itself, as MAVLink messages."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from importlib.metadata import version

from onboard.frame import Video
from onboard.pose import Pose
from onboard.telemetry.framing import Message, mavlink

Rectangle = tuple[float, float, float, float]  # Left, top, right and bottom, as shares of the picture.

_MIB = 1 << 20
_NAME_BYTES, _URI_BYTES, _FILE_BYTES = 31, 159, 204
_QGC_PORT = "5600"
_CAPABILITIES = (
    mavlink.CAMERA_CAP_FLAGS_CAPTURE_VIDEO
    | mavlink.CAMERA_CAP_FLAGS_CAPTURE_IMAGE
    | mavlink.CAMERA_CAP_FLAGS_HAS_MODES
    | mavlink.CAMERA_CAP_FLAGS_CAN_CAPTURE_IMAGE_IN_VIDEO_MODE
    | mavlink.CAMERA_CAP_FLAGS_CAN_CAPTURE_VIDEO_IN_IMAGE_MODE
    | mavlink.CAMERA_CAP_FLAGS_HAS_TRACKING_POINT
    | mavlink.CAMERA_CAP_FLAGS_HAS_TRACKING_RECTANGLE
)


@dataclass(frozen=True)
class StreamStatus:
    """`url` is where the playable stream is sent: rtp:// or udp:// (MPEG-TS), or served: rtsp:// or tcp://."""

    name: str
    video: Video
    url: str
    codec: str = "h265"
    bitrate: int = 0
    running: bool = True


@dataclass(frozen=True)
class CameraStatus:
    """`recording_s` is None unless it is recording. `storage` is the disk's total and free bytes."""

    streams: tuple[StreamStatus, ...]
    recording_s: float | None = None
    storage: tuple[int, int] | None = None
    tracked: Rectangle | None = None


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000) % (1 << 32)


def _text(text: str, most: int) -> bytes:
    return text.encode("ascii", "replace")[:most]


def information(status: CameraStatus, boot_ms: int) -> Message:
    firmware = sum(int(part) % 256 << 8 * at for at, part in enumerate(re.findall(r"\d+", version("overfly"))[:3]))
    size = (status.streams[0].video.width, status.streams[0].video.height) if status.streams else (0, 0)
    flags = _CAPABILITIES | (mavlink.CAMERA_CAP_FLAGS_HAS_VIDEO_STREAM if status.streams else 0)
    name = b"Overfly".ljust(32, b"\0")
    lens = (math.nan,) * 3  # Millimetres, which pixels do not give.
    return mavlink.MAVLink_camera_information_message(boot_ms, name, name, firmware, *lens, *size, 0, flags, 0, b"")


def settings(mode: int, boot_ms: int) -> Message:
    return mavlink.MAVLink_camera_settings_message(boot_ms, mode, math.nan, math.nan)


def storage(status: CameraStatus, boot_ms: int) -> Message:
    total, free = (size / _MIB for size in status.storage or (0, 0))
    state = mavlink.STORAGE_STATUS_READY if status.storage else mavlink.STORAGE_STATUS_EMPTY
    return mavlink.MAVLink_storage_information_message(
        boot_ms, 1, 1, state, total, total - free, free, 0, 0, 0, b"Archive"
    )


def capture_status(status: CameraStatus, interval_s: float | None, photos: int, boot_ms: int) -> Message:
    """A photo is over in a moment, so the camera never calls itself busy: that would lock the pilot's button."""
    photo_state, free = 0 if interval_s is None else 2, (status.storage or (0, 0))[1] / _MIB
    recording, recorded_ms = status.recording_s is not None, milliseconds(status.recording_s or 0)
    return mavlink.MAVLink_camera_capture_status_message(
        boot_ms, photo_state, recording, interval_s or 0, recorded_ms, free, photos
    )


def _address(stream: StreamStatus) -> tuple[int, str]:
    """The stream's type and address. One that is pushed is found on the viewer's own machine, whatever its name."""
    scheme = stream.url.partition("://")[0].lower()
    if scheme in ("rtsp", "tcp"):
        return mavlink.VIDEO_STREAM_TYPE_RTSP if scheme == "rtsp" else mavlink.VIDEO_STREAM_TYPE_TCP_MPEG, stream.url
    port = found[1] if (found := re.search(r":(\d+)/?(\?|$)", stream.url)) else _QGC_PORT
    if scheme == "udp":
        return mavlink.VIDEO_STREAM_TYPE_MPEG_TS, f"mpegts://0.0.0.0:{port}"
    return mavlink.VIDEO_STREAM_TYPE_RTPUDP, f"{'udp265' if stream.codec == 'h265' else 'udp'}://0.0.0.0:{port}"


def _stream_fields(status: CameraStatus, stream: StreamStatus) -> tuple[float, ...]:
    video = stream.video
    flags = mavlink.VIDEO_STREAM_STATUS_FLAGS_RUNNING * stream.running
    # A ground station lays a thermal stream over the main one, and would show nothing if there were no other.
    if video.tone is not None and any(other.video.tone is None for other in status.streams):
        flags |= mavlink.VIDEO_STREAM_STATUS_FLAGS_THERMAL
    fov = round(video.camera.fov()[0]) if video.camera else 0
    return flags, float(video.fps), video.width, video.height, round(stream.bitrate), 0, fov


def stream_information(status: CameraStatus, number: int) -> Message:
    stream = status.streams[number - 1]
    (kind, uri), encoding = _address(stream), 2 if stream.codec == "h265" else 1
    texts = _text(stream.name, _NAME_BYTES), _text(uri, _URI_BYTES)
    fields = number, len(status.streams), kind, *_stream_fields(status, stream), *texts, encoding
    return mavlink.MAVLink_video_stream_information_message(*fields)


def stream_status(status: CameraStatus, number: int) -> Message:
    return mavlink.MAVLink_video_stream_status_message(number, *_stream_fields(status, status.streams[number - 1]))


def tracking_status(status: CameraStatus, mode: int) -> Message:
    if mode == mavlink.CAMERA_TRACKING_MODE_NONE or status.tracked is None:
        state = mavlink.CAMERA_TRACKING_STATUS_FLAGS_ERROR if mode else mavlink.CAMERA_TRACKING_STATUS_FLAGS_IDLE
        return mavlink.MAVLink_camera_tracking_image_status_message(state, mode, 0, *(math.nan,) * 7)
    left, top, right, bottom = status.tracked
    point = (left + right) / 2, (top + bottom) / 2, (right - left) / 2
    active, given = mavlink.CAMERA_TRACKING_STATUS_FLAGS_ACTIVE, mavlink.CAMERA_TRACKING_TARGET_DATA_IN_STATUS
    return mavlink.MAVLink_camera_tracking_image_status_message(active, mode, given, *point, *status.tracked)


def image_captured(name: str | None, pose: Pose, index: int, boot_ms: int) -> Message:
    place = (round(pose.position.lat * 1e7), round(pose.position.lon * 1e7)) if pose.position else (0, 0)
    heights = (round((metres or 0) * 1000) for metres in (pose.altitude, pose.height))
    quaternion = pose.camera.quaternion().tolist() if pose.camera else [0.0] * 4
    result = index, name is not None, _text(name or "", _FILE_BYTES)
    return mavlink.MAVLink_camera_image_captured_message(
        boot_ms, pose.utc_us or 0, 0, *place, *heights, quaternion, *result
    )
