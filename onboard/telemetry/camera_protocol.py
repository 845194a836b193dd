"""The MAVLink camera protocol: a ground station's commands become actions, and each is acknowledged."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from onboard.errors import OverflyError
from onboard.pose import Pose
from onboard.telemetry import camera_messages as messages
from onboard.telemetry.camera_messages import CameraStatus, Rectangle, StreamStatus
from onboard.telemetry.framing import Message, mavlink, sender

__all__ = ["CameraActions", "CameraProtocol", "CameraStatus", "Rectangle", "StreamStatus"]

_INFORMATION, _SETTINGS, _STORAGE, _CAPTURE_STATUS, _IMAGE_CAPTURED = range(259, 264)
_STREAM_INFORMATION, _STREAM_STATUS, _TRACKING_STATUS = 269, 270, 275
_REPORTS = (_INFORMATION, _SETTINGS, _STORAGE, _CAPTURE_STATUS, _STREAM_INFORMATION, _STREAM_STATUS, _TRACKING_STATUS)
_OLD_REQUESTS = {
    mavlink.MAV_CMD_REQUEST_CAMERA_INFORMATION: _INFORMATION,
    mavlink.MAV_CMD_REQUEST_CAMERA_SETTINGS: _SETTINGS,
    mavlink.MAV_CMD_REQUEST_STORAGE_INFORMATION: _STORAGE,
    mavlink.MAV_CMD_REQUEST_CAMERA_CAPTURE_STATUS: _CAPTURE_STATUS,
    mavlink.MAV_CMD_REQUEST_VIDEO_STREAM_INFORMATION: _STREAM_INFORMATION,
    mavlink.MAV_CMD_REQUEST_VIDEO_STREAM_STATUS: _STREAM_STATUS,
}
_SHORTEST_INTERVAL_S = 0.1
_USUAL_INTERVAL_S = 0.5
_RETRY_S = 3.0  # The same numbered photo, asked for again within this time, is a repeat of the command.
_POINT_RADIUS = 0.05  # For a point that comes with none.
_PHOTOS_KEPT = 100

_Parameters = tuple[float, float, float, float]


class CameraActions(Protocol):
    """What commands act on. None may block. One that raises `OverflyError` fails the command, and the pilot is told."""

    def status(self) -> CameraStatus: ...

    def set_recording(self, on: bool) -> None: ...

    def set_streaming(self, stream: int, on: bool) -> None:
        """Streams count from 1, and 0 is all of them."""

    def take_photo(self) -> None:
        """Starts one; the node's `photo_taken` reports how it went."""

    def track(self, box: Rectangle | None) -> None: ...


class _RefusedError(Exception):
    def __init__(self, result: int = mavlink.MAV_RESULT_DENIED) -> None:
        self.result = result


@dataclass
class _Repeat:
    interval: float
    due: float
    left: float = math.inf

    def is_due(self, now: float) -> bool:
        if now < self.due or self.left <= 0:
            return False
        self.due, self.left = max(self.due + self.interval, now), self.left - 1
        return True


class CameraProtocol:
    """Times are in seconds. `send` takes each message to send, and `warn` a text for the pilot and the time."""

    def __init__(self, actions: CameraActions, send: Callable[[Message], None], warn: Callable[[str, float], None]):
        self._actions, self._send, self._warn = actions, send, warn
        self._now = 0.0
        self._mode = mavlink.CAMERA_MODE_VIDEO
        self._tracking = mavlink.CAMERA_TRACKING_MODE_NONE
        self._repeats: dict[int, _Repeat] = {}
        self._series: _Repeat | None = None
        self._last_shot = (0.0, -math.inf)
        self._photos = 0
        self._captured: deque[Message] = deque(maxlen=_PHOTOS_KEPT)

    def command(self, message: Message, trusted: bool, now: float) -> None:
        """Acknowledges first, then replies. What is sent to every component, and is not for cameras, gets no answer."""
        self._now, result, replies = now, mavlink.MAV_RESULT_ACCEPTED, list[Message]()
        given = message.param1, message.param2, message.param3, message.param4
        first, second, third, fourth = (value if math.isfinite(value) else 0.0 for value in given)  # NaN is "unused".
        try:
            act = self._action(message.command, round(first))
            if not trusted:
                raise _RefusedError
            replies = act((first, second, third, fourth))
        except _RefusedError as refusal:
            result = refusal.result
        except OverflyError as error:
            result = mavlink.MAV_RESULT_FAILED
            self._warn(str(error), now)
        if message.target_component or result != mavlink.MAV_RESULT_UNSUPPORTED:
            self._send(mavlink.MAVLink_command_ack_message(message.command, result, 0, 0, *sender(message)))
        for reply in replies:
            self._send(reply)

    def poll(self, now: float) -> None:
        self._now = now
        if self._series is not None and self._series.is_due(now):
            try:
                self._actions.take_photo()
            except OverflyError as error:
                self._warn(str(error), now)
                self.photo_taken(None, None, now)
            self._series = self._series if self._series.left > 0 else None
        for kind, repeat in self._repeats.items():
            for message in self._report(kind) if repeat.is_due(now) else ():
                self._send(message)

    def photo_taken(self, name: str | None, pose: Pose | None, now: float) -> None:
        self._captured.append(messages.image_captured(name, pose or Pose(), self._photos, messages.milliseconds(now)))
        self._photos += 1
        self._send(self._captured[-1])

    def _action(self, command: int, first: int) -> Callable[[_Parameters], list[Message]]:
        actions: dict[int, Callable[[_Parameters], list[Message]]] = {
            mavlink.MAV_CMD_SET_CAMERA_MODE: self._set_mode,
            mavlink.MAV_CMD_IMAGE_START_CAPTURE: self._start_photos,
            mavlink.MAV_CMD_IMAGE_STOP_CAPTURE: self._stop_photos,
            mavlink.MAV_CMD_DO_DIGICAM_CONTROL: lambda _: self._start_photos((0, 0, 1, 0)),
            mavlink.MAV_CMD_VIDEO_START_CAPTURE: lambda given: self._record(given, True),
            mavlink.MAV_CMD_VIDEO_STOP_CAPTURE: lambda given: self._record(given, False),
            mavlink.MAV_CMD_VIDEO_START_STREAMING: lambda given: self._stream(given[0], True),
            mavlink.MAV_CMD_VIDEO_STOP_STREAMING: lambda given: self._stream(given[0], False),
            mavlink.MAV_CMD_CAMERA_TRACK_POINT: self._track_point,
            mavlink.MAV_CMD_CAMERA_TRACK_RECTANGLE: self._track_rectangle,
            mavlink.MAV_CMD_CAMERA_STOP_TRACKING: lambda _: self._track(None, mavlink.CAMERA_TRACKING_MODE_NONE),
        }
        if command in _OLD_REQUESTS:
            return lambda given: self._request(_OLD_REQUESTS[command], given[0])
        if command == mavlink.MAV_CMD_REQUEST_MESSAGE and first in (*_REPORTS, _IMAGE_CAPTURED):
            return lambda given: self._request(first, given[1])
        if command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL and first in _REPORTS:
            return lambda given: self._repeat(first, given[1] / 1e6 or _USUAL_INTERVAL_S)
        if command not in actions:
            raise _RefusedError(mavlink.MAV_RESULT_UNSUPPORTED)
        return actions[command]

    def _report(self, kind: int, stream: int = 0) -> list[Message]:
        status, boot_ms = self._actions.status(), messages.milliseconds(self._now)
        if kind in (_STREAM_INFORMATION, _STREAM_STATUS):
            describe = messages.stream_information if kind == _STREAM_INFORMATION else messages.stream_status
            return [describe(status, number) for number in range(1, len(status.streams) + 1) if stream in (0, number)]
        interval = self._series.interval if self._series else None
        reports: dict[int, Callable[[], Message]] = {
            _INFORMATION: lambda: messages.information(status, boot_ms),
            _SETTINGS: lambda: messages.settings(self._mode, boot_ms),
            _STORAGE: lambda: messages.storage(status, boot_ms),
            _CAPTURE_STATUS: lambda: messages.capture_status(status, interval, self._photos, boot_ms),
            _TRACKING_STATUS: lambda: messages.tracking_status(status, self._tracking),
        }
        return [reports[kind]()]

    def _request(self, kind: int, index: float) -> list[Message]:
        if kind == _IMAGE_CAPTURED:
            replies = [message for message in self._captured if index in (-1, message.image_index)]
        else:
            replies = self._report(kind, round(index))
        if not replies:
            raise _RefusedError
        if kind == _INFORMATION:  # MAVSDK would not ask for these for another 5 to 20 seconds.
            replies += [*self._report(_STREAM_INFORMATION), *self._report(_STORAGE)]
        return replies

    def _repeat(self, kind: int, interval: float) -> list[Message]:
        self._repeats.pop(kind, None)
        if interval > 0:
            interval = max(interval, _SHORTEST_INTERVAL_S)
            self._repeats[kind] = _Repeat(interval, self._now + interval)
        return []

    def _set_mode(self, given: _Parameters) -> list[Message]:
        """Both modes can do everything, so the mode only tells the ground station which button to show."""
        if given[1] not in (mavlink.CAMERA_MODE_IMAGE, mavlink.CAMERA_MODE_VIDEO):
            raise _RefusedError
        self._mode = round(given[1])
        return self._report(_SETTINGS)

    def _start_photos(self, given: _Parameters) -> list[Message]:
        _, interval, count, number = given
        if interval < 0 or count < 0:
            raise _RefusedError
        if count == 1 and number and number == self._last_shot[0] and self._now - self._last_shot[1] < _RETRY_S:
            return []
        self._actions.take_photo()
        self._last_shot = number, self._now
        if count > 1 or (count == 0 and interval > 0):
            interval = max(interval, _SHORTEST_INTERVAL_S)
            self._series = _Repeat(interval, self._now + interval, (count or math.inf) - 1)
        return []

    def _stop_photos(self, _: _Parameters) -> list[Message]:
        self._series = None
        return self._report(_CAPTURE_STATUS)

    def _checked_stream(self, stream: float) -> int:
        if not 0 <= stream <= len(self._actions.status().streams):
            raise _RefusedError
        return round(stream)

    def _record(self, given: _Parameters, on: bool) -> list[Message]:
        self._checked_stream(given[0])
        self._actions.set_recording(on)
        self._repeat(_CAPTURE_STATUS, 1 / given[1] if on and given[1] > 0 else 0)
        return self._report(_CAPTURE_STATUS)

    def _stream(self, stream: float, on: bool) -> list[Message]:
        self._actions.set_streaming(self._checked_stream(stream), on)
        return self._report(_STREAM_STATUS, round(stream))

    def _track_point(self, given: _Parameters) -> list[Message]:
        x, y, across = given[0], given[1], given[2] or _POINT_RADIUS
        if not (0 <= x <= 1 and 0 <= y <= 1 and 0 < across <= 1):
            raise _RefusedError
        streams = self._actions.status().streams
        down = across * (streams[0].video.width / streams[0].video.height if streams else 1)
        box = max(x - across, 0.0), max(y - down, 0.0), min(x + across, 1.0), min(y + down, 1.0)
        return self._track(box, mavlink.CAMERA_TRACKING_MODE_POINT)

    def _track_rectangle(self, given: _Parameters) -> list[Message]:
        (left, right), (top, bottom) = sorted(given[::2]), sorted(given[1::2])
        if not (0 <= left < right <= 1 and 0 <= top < bottom <= 1):
            raise _RefusedError
        return self._track((left, top, right, bottom), mavlink.CAMERA_TRACKING_MODE_RECTANGLE)

    def _track(self, box: Rectangle | None, mode: int) -> list[Message]:
        self._actions.track(box)
        self._tracking = mode
        self._repeat(_TRACKING_STATUS, 0 if box is None else _USUAL_INTERVAL_S)
        return self._report(_TRACKING_STATUS) if box is None else []
