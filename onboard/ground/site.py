"""What the ground page can ask for. Pictures are pulled one at a time, so nothing ever queues for a viewer."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from http import HTTPStatus
from importlib.resources import files
from typing import Any, NamedTuple

import cv2

from onboard.avframes import to_rgb
from onboard.daemon.stages import Shift
from onboard.errors import DeviceError, InputError
from onboard.frame import Frame, Picture, Video
from onboard.ground.chart import Chart
from onboard.ground.feed import Shown, Slot
from onboard.ground.metrics import prometheus
from onboard.ground.station import Station
from onboard.maps import Preview
from onboard.modes.base import Decoded

Query = Mapping[str, str]

_WAIT_S = 1.0
_CHART_S = 0.5
_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 95]
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Reply(NamedTuple):
    body: bytes = b""
    kind: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    headers: tuple[tuple[str, str], ...] = ()


NOTHING = Reply(status=HTTPStatus.NO_CONTENT)


def refusal(status: HTTPStatus, reason: str) -> Reply:
    return Reply(f"{reason}\n".encode(), status=status)


def _json(value: Any) -> Reply:
    return Reply(json.dumps(value).encode(), "application/json")


def _whole(query: Query, name: str) -> int:
    text = query.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 16 else 0


class Site:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._chart = Chart()
        self._compared, self._caption = Slot(), ""
        self._jpegs: dict[tuple[str, int], tuple[Shown, bytes]] = {}
        self._encoding = threading.Lock()
        self._files = {f"/{file.name}": file for file in (files("onboard.ground") / "page").iterdir()}
        self._routes: dict[str, Callable[[Query], Reply]] = {
            "/status.json": lambda _: _json(station.status() | {"compare": self._caption or None}),
            "/metrics": lambda _: Reply(prometheus(station.status()).encode(), "text/plain; version=0.0.4"),
            "/picture.jpg": self._picture,
            "/overlay.json": self._overlay,
            "/map.json": self._map,
            "/seen.png": lambda _: Reply(self._chart.png(), "image/png"),
            "/history.png": lambda _: Reply(self._history.png, "image/png") if self._history else NOTHING,
        }

    def compare(self, picture: Picture, video: Video, caption: str) -> None:
        self._caption = caption
        self._compared.show(Decoded(0, Frame(picture, 0), video))

    def keep_chart(self, shift: Shift) -> None:
        serial = 0
        while shift.goes_on(_CHART_S):
            feeds = self._station.feeds
            if feeds and (shown := feeds[min(feeds)].slot.other_than(serial, 0)):
                serial = shown.serial
                self._chart.add(shown.decoded)

    def get(self, path: str, query: Query) -> Reply:
        if path in self._routes:
            return self._routes[path](query)
        if (file := self._files.get("/index.html" if path == "/" else path)) is None:
            return refusal(HTTPStatus.NOT_FOUND, "there is no such page")
        return Reply(file.read_bytes(), f"{_TYPES[file.name.rpartition('.')[2]]}; charset=utf-8")

    def post(self, path: str, body: bytes) -> Reply:
        if path != "/command":
            return refusal(HTTPStatus.NOT_FOUND, "commands go to /command")
        try:
            command = json.loads(body)
        except (ValueError, RecursionError):
            command = None
        if not isinstance(command, dict):
            return refusal(HTTPStatus.BAD_REQUEST, 'a command is a JSON object, such as {"bitrate": 300000}')
        try:
            self._station.command(command)
        except (InputError, DeviceError) as error:
            silent = isinstance(error, DeviceError)
            return refusal(HTTPStatus.GATEWAY_TIMEOUT if silent else HTTPStatus.BAD_REQUEST, str(error))
        return NOTHING

    @cached_property
    def _history(self) -> Preview | None:
        return self._station.map.preview() if self._station.map else None

    def _map(self, _: Query) -> Reply:
        history = self._history and {side: getattr(self._history, side) for side in ("north", "south", "west", "east")}
        return _json(self._chart.describe() | {"history": history})

    def _overlay(self, query: Query) -> Reply:
        self._station.want_overlays()
        feed = self._station.feeds.get(_whole(query, "channel"))
        overlay = feed and feed.overlay
        return _json(overlay and {"regions": overlay.regions, "qps": overlay.qp_map.tolist()})

    def _picture(self, query: Query) -> Reply:
        """Waits for a picture other than `after`. `view` is `compare`, `prediction` or, by default, the live one."""
        view = query["view"] if query.get("view") in ("compare", "prediction") else "live"
        channel = 0 if view == "compare" else _whole(query, "channel")
        feed = self._station.feeds.get(channel)
        slot = self._compared if view == "compare" else feed.slot if feed else None
        if slot is None or (shown := slot.other_than(_whole(query, "after"), _WAIT_S)) is None:
            return NOTHING
        headers = (("X-Serial", str(shown.serial)),)
        picture = shown.decoded.prediction if view == "prediction" else shown.decoded.frame.picture
        if picture is None:
            return NOTHING._replace(headers=headers)
        with self._encoding:  # One encode serves every viewer.
            if (view, channel) not in self._jpegs or self._jpegs[view, channel][0] is not shown:
                pixels = cv2.cvtColor(to_rgb(picture, shown.decoded.video), cv2.COLOR_RGB2BGR)
                self._jpegs[view, channel] = shown, cv2.imencode(".jpg", pixels, _JPEG)[1].tobytes()
            return Reply(self._jpegs[view, channel][1], "image/jpeg", headers=headers)
