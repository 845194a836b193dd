"""Stands in for the VCU's GStreamer elements, under their real names.

It really encodes, with x264 or x265 set up like the hardware, and obeys the QP tables. It is stricter than the
hardware: whatever a board would take silently and get wrong is an error here. Run it as a program to get the `overfly`
command with the elements in place.
"""

import functools
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from unittest import mock

import gi
import numpy as np

from onboard.codecs.base import CodecSetup, qp_map_shape
from onboard.codecs.vcu import encoder as back_end
from onboard.codecs.vcu.finding import vcu_fault
from onboard.codecs.x264 import X264
from onboard.codecs.x265 import X265
from onboard.frame import Picture, Video

gi.require_version("Gst", "1.0")
gi.require_version("GstVideo", "1.0")
from gi.repository import GLib, GObject, Gst, GstVideo  # noqa: E402

AUTO = 0xFFFFFFFF
WORDS = {
    "qp-mode": ("uniform", "roi", "auto", "load-qp-absolute", "load-qp-relative"),
    "control-rate": ("constant", "disable", "variable", "capped-variable", "low-latency"),
    "gop-mode": ("basic", "basic-b", "pyramidal", "pyramidal-b", "adaptive", "low-delay-p", "low-delay-b"),
    "gdr-mode": ("disabled", "vertical", "horizontal"),
    "scaling-list": ("default", "flat"),
}
NUMBERS = {
    "min-qp": (10, 51),
    "max-qp": (51, 51),
    "gop-length": (30, 1000),
    "b-frames": (0, 4),
    "periodicity-idr": (AUTO, AUTO),
}
LIVE = ("gop-length", "b-frames")
LIKE_HARDWARE = {
    "h264": {"ref": 1, "weightp": 0, "aud": 1},
    "h265": {"ref": 1, "weightp": 0, "aud": 1, "ctu": 32, "sao": 0, "amp": 0, "signhide": 0, "log2-max-poc-lsb": 10},
}


@dataclass
class Behaviour:
    """What the elements do. `fail_at` and `stall_at` count the frames of an element that is not a trial's."""

    fail_at: int | None = None
    stall_at: int | None = None
    ignore_tables: bool = False
    ignore_keys: bool = False
    released: threading.Event = field(default_factory=threading.Event)
    complaints: list[str] = field(default_factory=list)
    caps: list[str] = field(default_factory=list)


behaviour = Behaviour()


class MisuseError(Exception):
    pass


def demand(condition, complaint):
    if not condition:
        raise MisuseError(complaint)


def read_table(table, codec, width, height):
    block = 16 if codec == "h264" else 32
    rows, columns = -(-height // block), -(-width // block)
    demand(table is not None, "a frame came without a QP table")
    demand(len(table) == 64 + -(-rows * columns // 128) * 128, "the QP table has the wrong length")
    demand(not any(table[:64]) and not any(table[64 + rows * columns :]), "the table's header or padding is not zero")
    blocks = np.frombuffer(table, np.uint8, rows * columns, 64).reshape(rows, columns)
    demand((blocks & 63).max() <= 51, "a QP is out of range")
    demand((blocks < 0xC0).all(), "a block has both flags")
    down, across = qp_map_shape(width, height)
    return (blocks & 63).repeat(block // 16, 0).repeat(block // 16, 1)[:down, :across]


class Element(Gst.Element):
    codec = ""
    __gproperties__ = {  # noqa: RUF012
        **{name: (str, name, name, words[0], GObject.ParamFlags.READWRITE) for name, words in WORDS.items()},
        **{
            name: (GObject.TYPE_UINT, name, name, 0, most, default, GObject.ParamFlags.READWRITE)
            for name, (default, most) in NUMBERS.items()
        },
        "filler-data": (bool, "filler-data", "filler-data", True, GObject.ParamFlags.READWRITE),
    }

    def __init__(self):
        super().__init__()
        self.values = {name: spec[0] for name, spec in (WORDS | NUMBERS).items()} | {"filler-data": True}
        self.encoder = self.table = self.late_change = None
        self.key, self.frames, self.since_intra, self.last_time = False, 0, 0, -1
        raw = Gst.Caps.from_string("video/x-raw,format=NV12")
        coded = Gst.Caps.from_string(f"video/x-{self.codec},stream-format=byte-stream,alignment=au")
        self.sink, self.source = (
            Gst.Pad.new_from_template(Gst.PadTemplate.new(name, direction, Gst.PadPresence.ALWAYS, caps), name)
            for name, direction, caps in (("sink", Gst.PadDirection.SINK, raw), ("src", Gst.PadDirection.SRC, coded))
        )
        self.sink.set_chain_function_full(self.chain)
        self.sink.set_event_function_full(self.event)
        self.add_pad(self.sink)
        self.add_pad(self.source)

    def do_get_property(self, spec):
        return self.values[spec.name]

    def do_set_property(self, spec, value):
        self.values[spec.name] = value
        if self.current_state != Gst.State.NULL and spec.name not in LIVE:
            self.late_change = spec.name

    def complain(self, text):
        error = GLib.Error.new_literal(Gst.stream_error_quark(), text, Gst.StreamError.ENCODE)
        self.post_message(Gst.Message.new_error(self, error, text))

    def event(self, pad, parent, event):
        try:
            if event.type == Gst.EventType.CAPS:
                return self.open(event.parse_caps())
            if GstVideo.video_event_is_force_key_unit(event):
                self.key = not behaviour.ignore_keys
            elif event.type == Gst.EventType.CUSTOM_DOWNSTREAM and event.has_name("omx-alg/load-qp"):
                self.take_table(event.get_structure())
            else:
                return self.source.push_event(event)
        except MisuseError as error:
            behaviour.complaints.append(str(error))
            self.complain(str(error))
            return False
        return True

    def take_table(self, structure):
        demand(structure.has_field_typed("qp-table", Gst.Buffer.__gtype__), "qp-table is not a buffer")
        demand(self.table is None, "two tables came for one frame")
        buffer = structure.get_value("qp-table")
        demand(buffer.offset == Gst.BUFFER_OFFSET_NONE, "the table's offset is set")
        self.table = buffer.extract_dup(0, buffer.get_size())

    def open(self, caps):
        behaviour.caps.append(caps.to_string())
        values, fields = self.values, caps.get_structure(0)
        width, height = (fields.get_int(name)[1] for name in ("width", "height"))
        demand(width % 8 == height % 8 == 0 and width >= 256 and height >= 128, "the size is not the VCU's")
        demand(all(values[name] in words for name, words in WORDS.items()), "a property has an unknown value")
        demand(values["qp-mode"] == "load-qp-absolute" and values["control-rate"] == "disable", "tables are not on")
        demand(values["b-frames"] == 0, "B pictures would delay the frames")
        refreshing = values["gdr-mode"] != "disabled"
        demand(not refreshing or values["gop-mode"] == "low-delay-p", "gdr-mode needs low-delay-p")
        wanted = self.source.peer_query_caps(None).get_structure(0)
        demand(self.codec == "h265" or wanted.get_string("profile") == "high", "H.264 would be constrained baseline")
        self.video = Video(width, height, Fraction(*fields.get_fraction("framerate")[1:]))
        setup = CodecSetup(self.video, self.codec, "superfast", refresh=values["periodicity-idr"] if refreshing else 0)
        self.encoder = (X264 if self.codec == "h264" else X265)(setup, LIKE_HARDWARE[self.codec])
        coded = f"video/x-{self.codec},stream-format=byte-stream,alignment=au"
        coded += ",profile=high" if self.codec == "h264" else ""
        return self.source.push_event(Gst.Event.new_caps(Gst.Caps.from_string(coded)))

    def chain(self, pad, parent, buffer):
        if self.encoder is None:
            return Gst.FlowReturn.NOT_NEGOTIATED
        on_trial = (self.video.width, self.video.height) == (256, 128)
        if not on_trial and self.frames == behaviour.stall_at:
            behaviour.released.wait(120)
            return Gst.FlowReturn.FLUSHING
        if not on_trial and self.frames == behaviour.fail_at:
            self.complain("the firmware has stopped")
            return Gst.FlowReturn.ERROR
        try:
            return self.source.push(Gst.Buffer.new_wrapped(self.encode(buffer)))
        except MisuseError as error:
            behaviour.complaints.append(str(error))
            self.complain(str(error))
            return Gst.FlowReturn.ERROR

    def encode(self, buffer):
        width, height = self.video.width, self.video.height
        demand(self.late_change is None, f"{self.late_change} cannot change while playing")
        demand(buffer.get_size() == width * height * 3 // 2, "the frame is not packed NV12")
        demand(buffer.peek_memory(0).align >= 63, "the frame may not be aligned")
        demand(self.last_time < buffer.pts != Gst.CLOCK_TIME_NONE, "the frames' times do not rise")
        qp_map = read_table(self.table, self.codec, width, height).clip(self.values["min-qp"], self.values["max-qp"])
        raw = np.frombuffer(buffer.extract_dup(0, buffer.get_size()), np.uint8).reshape(-1, width)
        key = self.key or self.frames == 0 or self.since_intra >= self.values["gop-length"]
        self.table, self.key, self.last_time = None, False, buffer.pts
        self.frames, self.since_intra = self.frames + 1, 1 if key else self.since_intra + 1
        qp_map = np.full_like(qp_map, 20) if behaviour.ignore_tables else qp_map
        return self.encoder.encode(Picture(raw[:height], raw[height:, ::2], raw[height:, 1::2]), qp_map, key=key)


@functools.cache
def _element(codec):
    element = type(f"StandIn{codec}", (Element,), {"codec": codec})
    element.set_metadata("VCU stand-in", "Codec/Encoder/Video", "Stands in for the VCU", "Overfly")
    return element


@contextmanager
def installed():
    """Gives the elements' `Behaviour`. Afterwards they are gone, so that no other test finds a VCU."""
    global behaviour
    Gst.init([])
    behaviour, names = Behaviour(), {f"omx{codec}enc": codec for codec in ("h264", "h265")}
    for name, codec in names.items():
        Gst.Element.register(None, name, Gst.Rank.NONE, _element(codec))
    vcu_fault.cache_clear()
    try:
        # Software on a busy machine is no match for the hardware.
        with mock.patch.multiple(back_end, PATIENCE_S=120, FIRST_PATIENCE_S=120):
            yield behaviour
    finally:
        behaviour.released.set()
        for name in names:
            Gst.Registry.get().remove_feature(Gst.ElementFactory.find(name))
        vcu_fault.cache_clear()


if __name__ == "__main__":
    from onboard.cli.main import main

    with installed():
        sys.exit(main())
