"""The daemon as a MAVLink camera: what a ground station's buttons do."""

from __future__ import annotations

from collections.abc import Sequence

from onboard.daemon.aiming import Aim
from onboard.daemon.channel import Channel
from onboard.daemon.config import Config
from onboard.daemon.downlink import Downlink
from onboard.errors import DeviceError, InputError
from onboard.frame import Video
from onboard.roi.spelling import clipped
from onboard.telemetry.camera_protocol import CameraStatus, StreamStatus

Corners = tuple[float, float, float, float]

_UNKNOWN_VIDEO = Video(0, 0)


class CameraPanel:
    """Recording applies to every source. Photos and tracking use the first."""

    def __init__(self, channels: Sequence[Channel], link: Downlink, config: Config) -> None:
        self._channels = channels
        self._link = link
        self._has_link = config.link.url is not None
        self._relay = config.mavlink.relay

    def status(self) -> CameraStatus:
        recording = self._channels[0].recording
        streams = tuple(map(self._stream, self._channels)) if self._has_link else ()
        seconds, storage = (recording.seconds, recording.storage) if recording else (None, None)
        if seconds is None and recording and recording.wanted and not recording.fault and self._channels[0].latest:
            seconds = 0.0  # Its first frame is on the way, and a ground station asks at once.
        return CameraStatus(streams, seconds, storage, self._tracked())

    def set_recording(self, on: bool) -> None:
        for channel in self._channels:
            if channel.recording is None:
                raise DeviceError("No archive: start Overfly with --archive")
            channel.recording.wanted = on

    def set_streaming(self, stream: int, on: bool) -> None:
        if not self._has_link or not 0 <= stream <= len(self._channels):
            raise InputError(f"There is no stream {stream}")
        for channel in self._channels[stream - 1 : stream] if stream else self._channels:
            if on and not channel.coder.streaming:
                channel.coder.request_key()
            channel.coder.streaming = on

    def take_photo(self) -> None:
        recording, shot = self._channels[0].recording, self._channels[0].latest
        if recording is None:
            raise DeviceError("No archive for photos: use --archive")
        if shot is None or self._channels[0].capture.state != "live":
            raise DeviceError("No live picture to photograph")
        recording.offer_photo(shot)

    def track(self, box: Corners | None) -> None:
        channel = self._channels[0]
        if box is None:
            channel.coder.aim = Aim(channel.config.coding.roi)
            return
        video = channel.aimable_video()
        left, top, right, bottom = (
            share * side for share, side in zip(box, 2 * (video.width, video.height), strict=True)
        )
        if (picked := clipped(left, top, right - left, bottom - top, video)) is None:
            raise InputError("The box to track is empty")
        channel.coder.aim = Aim.tracking(picked, video)

    def _stream(self, channel: Channel) -> StreamStatus:
        coder = channel.coder
        url, codec = self._relay, "h265" if "h265" in self._relay.lower() else "h264"
        if self._link.urls:
            url, codec = self._link.urls[channel.number], channel.config.coding.codec
        video = coder.video or _UNKNOWN_VIDEO
        return StreamStatus(channel.config.name, video, url, codec, coder.bitrate or 0, channel.is_sending)

    def _tracked(self) -> Corners | None:
        coder = self._channels[0].coder
        regions, video = coder.regions, coder.video
        if not (coder.aim.is_tracking and regions and video):
            return None
        x, y, w, h = regions[0]
        return x / video.width, y / video.height, (x + w) / video.width, (y + h) / video.height
