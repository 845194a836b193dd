"""Plain H.264 or H.265, steered by the rate control and the regions of interest. Any player is its decoder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, VideoEncoder
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.opening import open_encoder
from onboard.coding import Coding
from onboard.frame import Frame, Picture, Video, squared_error
from onboard.modes.base import Coded
from onboard.modes.steering import Plan, Slot, Steering
from onboard.stream.stamps import Stamp

_MIN_SIDE = 16


def _coded_side(side: int) -> int:
    """4:2:0 has no odd sizes, so the last row or column is repeated."""
    return max(side + side % 2, _MIN_SIDE)


class StandardEncoder:
    """An `Encoder` that gives one Annex B access unit a frame, and nothing for a frame that it skips."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._steering = Steering(video, coding)
        self._size_of: Callable[[Coded], int] = lambda coded: len(coded.data)
        self._setup = self._setup_for(video.width, video.height, flat=not coding.roi)
        self._encoder: VideoEncoder = open_encoder(self._setup, coding.encoder)
        self._decoder: VideoDecoder | None = None
        self._index = 0

    def count_as(self, size_of: Callable[[Coded], int]) -> None:
        """Makes the bit rate count each access unit as its container or packetiser does."""
        self._size_of = size_of

    def measure_errors(self) -> None:
        """Fills in `Coded.errors`, at the cost of decoding. Call it before the first frame."""
        self._decoder = VideoDecoder(self._coding.codec)

    def encode(self, frame: Frame) -> list[Coded]:
        stamp = Stamp(self._index, frame.time_us, frame.pose)
        self._index += 1
        coded = self._fitted(frame, stamp)
        self._steering.spent(0 if coded is None else self._size_of(coded), key=coded is not None and coded.key)
        return [] if coded is None else [self._with_error(coded, frame.picture)]

    def _fitted(self, frame: Frame, stamp: Stamp) -> Coded | None:
        """Codes the frame until the rate control is content with it, or gives it up."""
        while not (slot := self._steering.schedule(frame)).skip:
            picture = self._sized(frame.picture, slot)
            framing = self._size_of(Coded(b"", slot.key, (stamp,)))
            plan: Plan | None = self._steering.plan(frame, picture=picture, side_bytes=framing)
            while plan is not None and not plan.skip and (plan.width, plan.height) == (slot.width, slot.height):
                coded = self._attempt(picture, plan, stamp)
                plan = self._steering.retry(self._size_of(coded), undoable=False)
            if plan is None:
                return coded
        return None

    def _sized(self, picture: Picture, slot: Slot) -> Picture:
        return picture.resized(slot.width, slot.height).fitted(_coded_side(slot.width), _coded_side(slot.height))

    def _setup_for(self, width: int, height: int, *, flat: bool) -> CodecSetup:
        source = self._video
        aspect = (source.aspect * Fraction(source.width * height, source.height * width)).limit_denominator(100)
        video = replace(source, width=_coded_side(width), height=_coded_side(height), aspect=aspect)
        refresh = max(self._coding.keyint, 2) if self._coding.intra_refresh else 0
        return CodecSetup(video, self._coding.codec, self._coding.preset, refresh=refresh, flat=flat)

    def _attempt(self, picture: Picture, plan: Plan, stamp: Stamp) -> Coded:
        key = plan.key
        # Maps cost bits and time, so they are off until the first one comes.
        flat = self._setup.flat and bool(plan.qp_map.min() == plan.qp_map.max())
        if (setup := self._setup_for(plan.width, plan.height, flat=flat)) != self._setup:
            self._encoder.close()
            self._setup, self._encoder, key = setup, open_encoder(setup, self._coding.encoder), True
        data = self._encoder.encode(picture, plan.qp_map, key=key)
        # Software that has just taken over from the VCU starts with a key unasked.
        key = any(nal.is_idr(unit, setup.codec) for unit in nal.split(data))
        return Coded(data, key, (stamp,), qp_map=plan.qp_map, regions=plan.regions)

    def _with_error(self, coded: Coded, source: Picture) -> Coded:
        if self._decoder is None:
            return coded
        shown = self._decoder.decode(coded.data)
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
