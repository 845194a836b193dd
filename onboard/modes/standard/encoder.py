"""Frames in, access units out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.rewinding import RewindingEncoder
from onboard.coding import Coding
from onboard.frame import Frame, Picture, Video, squared_error
from onboard.modes.base import Coded
from onboard.modes.steering import Plan, Slot, Steering
from onboard.stream.bits import BitWriter
from onboard.stream.stamps import Stamp

_MIN_SIDE = 16
_H265_RECOVERY_POINT = b"\x4e\x01\x06"  # A prefix SEI's NAL header, and the message's type.
# Under rate control, every fifth frame is finer and the others lean on it. Five divides the usual frame rates, so
# that every second holds the same mix.
_QP_PATTERN = (-2, 1, 1, 0, 1)


def _coded_side(side: int) -> int:
    """4:2:0 has no odd sizes, so the last row or column is repeated."""
    return max(side + side % 2, _MIN_SIDE)


def _h265_recovery_point(frames: int) -> bytes:
    """Says that the picture will be whole in so many frames. x265 writes none, and FFmpeg shows nothing without."""
    payload = BitWriter()
    payload.signed(frames)
    payload.bits(0b001, 3)  # Not an exact match, no broken link, and the stop bit.
    return nal.escaped(_H265_RECOVERY_POINT + bytes([len(payload.getvalue())]) + payload.getvalue() + b"\x80")


class StandardEncoder:
    """An `Encoder` that gives one Annex B access unit a frame, and nothing for a frame that it skips."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._steering = Steering(video, coding)
        self._size_of: Callable[[Coded], int] = lambda coded: len(coded.data)
        flat = not coding.roi and self._steering.bitrate is None
        self._encoder = self._open(self._setup_for(video.width, video.height, flat=flat))
        self._decoder: VideoDecoder | None = None
        self._shown: Picture | None = None
        self._parameter_sets: list[bytes] = []
        self._index = self._since_key = 0

    def count_as(self, size_of: Callable[[Coded], int]) -> None:
        """Makes the bit rate count each access unit as its container or packetiser does."""
        self._size_of = size_of

    def measure_errors(self) -> None:
        """Fills in `Coded.errors`, at the cost of decoding. Call it before the first frame.

        A skipped frame then gives a `Coded` with no data, and the error of the picture that a player holds.
        """
        self._decoder = VideoDecoder(self._coding.codec)

    def encode(self, frame: Frame) -> list[Coded]:
        stamp = Stamp(self._index, frame.time_us, frame.pose)
        coded = self._fitted(frame, stamp)
        self._index += 1
        if coded is None:
            self._steering.spent(0)
            nothing = Coded(b"", False, (stamp,), skipped=1)
            return [] if self._shown is None else [self._with_error(nothing, frame.picture)]
        self._encoder.keep()
        self._steering.spent(self._size_of(coded))
        self._since_key = 1 if coded.key else self._since_key + 1
        return [self._with_error(coded, frame.picture)]

    def _fitted(self, frame: Frame, stamp: Stamp) -> Coded | None:
        """Codes the frame until the rate control is content with it, or gives it up."""
        while not (slot := self._steering.schedule(frame)).skip:
            picture = frame.picture.resized(slot.width, slot.height)
            picture = picture.fitted(_coded_side(slot.width), _coded_side(slot.height))
            framing = self._size_of(Coded(b"", slot.key, (stamp,)))
            plan = self._steering.plan(frame, picture=picture, qp_offset=self._qp_offset(slot), side_bytes=framing)
            while not plan.skip and (plan.width, plan.height) == (slot.width, slot.height):
                coded = self._attempt(picture, plan, stamp)
                again = self._steering.retry(self._size_of(coded), undoable=self._encoder.can_rewind)
                if again is None:
                    return coded
                plan = again
        return None

    def _qp_offset(self, slot: Slot) -> int:
        return 0 if slot.key or self._steering.bitrate is None else _QP_PATTERN[self._since_key % len(_QP_PATTERN)]

    def _setup_for(self, width: int, height: int, *, flat: bool) -> CodecSetup:
        source = self._video
        video = replace(source, width=_coded_side(width), height=_coded_side(height))
        if (width, height) != (source.width, source.height):
            squeeze = Fraction(source.width * height, source.height * width)
            video = replace(video, aspect=(source.aspect * squeeze).limit_denominator(1000))
        refresh = max(self._coding.keyint, 2) if self._coding.intra_refresh else 0
        return CodecSetup(video, self._coding.codec, self._coding.preset, refresh=refresh, flat=flat)

    def _open(self, setup: CodecSetup) -> RewindingEncoder:
        # Rewinding stalls for up to a group of pictures, which only a file can bear.
        rewinds = self._video.frames is not None and self._steering.bitrate is not None
        return RewindingEncoder(setup, self._coding.encoder, rewinds=rewinds)

    def _attempt(self, picture: Picture, plan: Plan, stamp: Stamp) -> Coded:
        # Maps cost bits and time, so at a fixed QP they are off until the first one comes.
        flat = self._encoder.setup.flat and bool(plan.qp_map.min() == plan.qp_map.max())
        if (setup := self._setup_for(plan.width, plan.height, flat=flat)) != self._encoder.setup:
            self._encoder.close()
            self._encoder = self._open(setup)
        data = self._encoder.encode(picture, plan.qp_map, key=plan.key)
        units = nal.split(data)
        key = any(nal.is_idr(unit, setup.codec) for unit in units)
        if key:  # Perhaps unasked: a new encoder starts with one, as when software takes over from the VCU.
            self._steering.force_key()
            self._parameter_sets = [unit for unit in units if nal.is_parameter_set(unit, setup.codec)]
        elif setup.refresh and self._since_key % setup.refresh == 0:
            data = self._wave_start(units, setup)
        return Coded(data, key, (stamp,), qp_map=plan.qp_map, regions=plan.regions)

    def _wave_start(self, units: list[bytes], setup: CodecSetup) -> bytes:
        """With no more keys to come, this is where a late receiver starts."""
        rest = [unit for unit in units if not nal.is_parameter_set(unit, setup.codec)]
        if setup.codec == "h265" and not any(unit.startswith(_H265_RECOVERY_POINT) for unit in rest):
            rest.insert(0, _h265_recovery_point(setup.refresh))
        return b"".join(b"\0" + nal.join([unit]) for unit in self._parameter_sets + rest)

    def _with_error(self, coded: Coded, source: Picture) -> Coded:
        if self._decoder is not None and coded.data:
            self._shown = self._decoder.decode(coded.data)
        if (shown := self._shown) is None:
            return coded
        if (shown.width, shown.height) != (_coded_side(source.width), _coded_side(source.height)):
            shown = shown.resized(source.width, source.height)
        return replace(coded, errors=(squared_error(source, shown.fitted(source.width, source.height)),))

    def finish(self) -> list[Coded]:
        self._encoder.close()
        return []

    def request_key(self) -> None:
        self._steering.request_key()

    def set_bitrate(self, bitrate: int) -> None:
        self._steering.set_bitrate(bitrate)

    def set_roi(self, roi: Sequence[str]) -> None:
        self._steering.set_roi(roi)

    def backends(self) -> dict[str, str]:
        return {"encoder": self._encoder.name, **self._steering.status()}
