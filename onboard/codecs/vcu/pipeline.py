"""A GStreamer pipeline round one of the vendor's encoder elements, fed one frame at a time."""

from __future__ import annotations

import functools
import importlib
import time
from collections.abc import Mapping
from typing import Any

from onboard.errors import DeviceError

_POLL_NS = 20_000_000
_ADDRESS_MASK = 63  # If the first buffer happens to be aligned, the element demands it of every later one.
_INSTALL = "install it with: pip install 'overfly[board]', and see docs/vcu.md"


@functools.cache
def _load() -> tuple[Any, Any, Any]:
    """GLib, Gst and GstVideo."""
    try:
        gi = importlib.import_module("gi")
        for name in ("Gst", "GstVideo"):
            gi.require_version(name, "1.0")
        glib, gst, video = (importlib.import_module(f"gi.repository.{name}") for name in ("GLib", "Gst", "GstVideo"))
    except (ImportError, ValueError) as error:
        raise DeviceError(f"GStreamer's Python binding does not load ({error}); {_INSTALL}") from error
    gst.init([])
    return glib, gst, video


def require_element(name: str) -> None:
    if _load()[1].ElementFactory.find(name) is None:
        raise DeviceError(f"GStreamer has no {name}; on a board, install the vendor's gst-omx (docs/vcu.md)")


class Pipeline:
    """`properties` are set before the element starts, which is when it reads them."""

    def __init__(self, element: str, properties: Mapping[str, object], raw_caps: str, coded_caps: str) -> None:
        require_element(element)
        glib, self._gst, self._video = _load()
        settings = " ".join(f"{name}={value}" for name, value in properties.items())
        text = f'appsrc name=in format=time caps="{raw_caps}" ! {element} {settings} ! {coded_caps} ! appsink name=out'
        try:
            fatal = self._gst.ParseFlags.FATAL_ERRORS
            self._pipeline = self._gst.parse_launch_full(f"{text} sync=false async=false", None, fatal)
        except glib.Error as error:
            raise DeviceError(f"GStreamer refused the settings for {element}: {error.message}") from error
        self._source, self._sink = (self._pipeline.get_by_name(name) for name in ("in", "out"))
        self._events: dict[int, list[Any]] = {}
        self._allocation = self._gst.AllocationParams()
        self._allocation.align = _ADDRESS_MASK
        self._source.get_static_pad("src").add_probe(self._gst.PadProbeType.BUFFER, _send_events, self._events)
        if self._pipeline.set_state(self._gst.State.PLAYING) == self._gst.StateChangeReturn.FAILURE:
            reason = self._error() or "no reason given"
            self.close()
            raise DeviceError(f"{element} did not start: {reason}")

    def push(self, frame: bytes, table: bytes, time_ns: int, *, key: bool) -> None:
        """Each frame needs a later time than the last."""
        gst, never = self._gst, self._gst.CLOCK_TIME_NONE
        structure = gst.Structure.new_empty("omx-alg/load-qp")
        structure.set_value("qp-table", gst.Buffer.new_wrapped(table))
        events = [self._video.video_event_new_downstream_force_key_unit(never, never, never, True, 0)] if key else []
        self._events[time_ns] = [*events, gst.Event.new_custom(gst.EventType.CUSTOM_DOWNSTREAM, structure)]
        buffer = gst.Buffer.new_allocate(None, len(frame), self._allocation)
        buffer.fill(0, frame)
        buffer.pts = time_ns
        if self._source.emit("push-buffer", buffer) != gst.FlowReturn.OK:
            raise DeviceError(self._error() or "it takes no more frames")

    def pull(self, deadline: float) -> bytes:
        """The next coded buffer, by a time on the monotonic clock."""
        while (sample := self._sink.emit("try-pull-sample", _POLL_NS)) is None:
            if reason := self._error():
                raise DeviceError(reason)
            if time.monotonic() > deadline:
                raise DeviceError("it has stalled")
        self._error()  # Empties the bus, which would otherwise grow for the whole flight.
        buffer = sample.get_buffer()
        return bytes(buffer.extract_dup(0, buffer.get_size()))

    def _error(self) -> str | None:
        message = self._pipeline.get_bus().pop_filtered(self._gst.MessageType.ERROR | self._gst.MessageType.EOS)
        if message is None:
            return None
        return str(message.parse_error()[0].message) if message.type == self._gst.MessageType.ERROR else "it has ended"

    def close(self, *, wait: bool = True) -> None:
        """Stopping a stalled element can hang, so without `wait` that is left to one of GStreamer's threads."""
        if wait:
            self._pipeline.set_state(self._gst.State.NULL)
        else:
            self._pipeline.call_async(lambda pipeline: pipeline.set_state(self._gst.State.NULL))


def _send_events(pad: Any, info: Any, events: dict[int, list[Any]]) -> Any:
    """Runs just ahead of each frame. Only their order at the element pairs a table with its frame."""
    for event in events.pop(info.get_buffer().pts, ()):
        pad.push_event(event)
    return _load()[1].PadProbeReturn.OK
