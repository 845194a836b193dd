"""One source's live encoder. It sheds frames before it lets a queue grow, and outlives a failed accelerator."""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from onboard.coding import Coding
from onboard.daemon.aiming import Aim
from onboard.daemon.capture import Shot, Thinner, now_us
from onboard.daemon.config import SourceConfig
from onboard.daemon.downlink import Downlink
from onboard.daemon.effort import Effort
from onboard.daemon.power_ladder import Rung
from onboard.daemon.shedding import Shedder
from onboard.daemon.stages import Mailbox, Notice, Shift
from onboard.errors import DeviceError, InputError
from onboard.frame import Box, Frame, Video, psnr
from onboard.maps import MapError
from onboard.modes.base import Coded, Encoder
from onboard.modes.registry import open_mode_encoder
from onboard.stream.link.overlay import Overlay
from onboard.stream.link.wire import Topic

_QUEUE_FRAMES = 4
_STALE_US = 100_000  # A frame this old gives way to a newer one that is waiting.
_KEY_REQUEST_S = 0.5  # The ground goes on asking until the key has reached it.
_OVERLAY_S = 0.1


@dataclass
class _Open:
    """An encoder, what it was opened for, and what it was last told."""

    encoder: Encoder
    source: Video
    video: Video
    coding: Coding
    aim: Aim
    bitrate: int | None


class Coder:
    """Other threads steer it by setting `bitrate`, `aim`, `rung` and `streaming`.

    Every frame that is offered ends up in `coded`, `dropped` (no time or no room) or `spared` (not wanted).
    """

    def __init__(
        self, channel: int, source: SourceConfig, link: Downlink, on_coded: Callable[[Frame, list[Coded]], None]
    ) -> None:
        coding = source.coding
        self.bitrate: int | None = None
        self.aim = Aim(coding.roi)
        self.rung = Rung()
        self.streaming = True
        self.shedder = Shedder()
        self.coded = self.spared = 0
        self.video: Video | None = None
        self.regions: tuple[Box, ...] = ()
        self.backends: dict[str, str] = {}
        self.notice = Notice()
        self._software_fault: str | None = None
        self._map_fault: str | None = None
        self._roi_fault: str | None = None
        self._channel = channel
        self._coding = coding
        self._link = link
        self._on_coded = on_coded
        # Fixed mode codes a whole group in one call, and sends it as one message.
        self._group = coding.keyint if coding.mode == "fixed" else 0
        self.inbox: Mailbox[Shot] = Mailbox(_QUEUE_FRAMES + self._group)
        self._thinner = Thinner()
        self._prepared: _Open | None = None
        self._errors: deque[float] = deque(maxlen=30)
        self._effort = Effort(coding, adapts=source.keep_up)
        self._shed = 0
        self._regions_of: Aim | None = None
        self._wants_key = False
        self._at_key = (0, 0)
        self._key_asked_at = self._overlay_at = -math.inf

    @property
    def fault(self) -> str | None:
        return "; ".join(filter(None, (self._software_fault, self._map_fault, self._roi_fault))) or None

    @property
    def dropped(self) -> int:
        return self.inbox.dropped + self._shed

    @property
    def _counts(self) -> tuple[int, int]:
        """The frames coded, and those passed over."""
        return self.coded, self.dropped + self.spared

    @property
    def psnr(self) -> float | None:
        return round(psnr(errors), 1) if (errors := list(self._errors)) else None

    @property
    def group_seconds(self) -> float:
        """How long one message may take to send."""
        return float(self._group / (self.video or Video).fps)

    def prepare(self, source: Video) -> None:
        """Opens the first encoder ahead of time, and raises if the settings cannot work."""
        self._prepared = self._open(source)

    def drop_map(self, error: Exception) -> None:
        self._map_fault, self._coding = f"going on with no map: {error}", replace(self._coding, map=None)

    def offer(self, shot: Shot, *, wanted: bool) -> None:
        if wanted and self._thinner.passes(self.rung.live_share):
            self.inbox.put(shot)
        else:
            self.spared += 1

    def request_key(self) -> None:
        if time.monotonic() - self._key_asked_at >= _KEY_REQUEST_S + self._link.backlog:
            self._key_asked_at, self._wants_key = time.monotonic(), True

    def work(self, shift: Shift) -> None:
        current, self._prepared = self._prepared, None
        try:
            while shift.goes_on() and not self.inbox.spent:
                if (shot := self.inbox.get()) is None:
                    continue
                if not self._has_room_for(shot):
                    self._shed += 1
                    continue
                if current is not None and not self._suits(current, shot.video):
                    finished, current = current, None
                    self._finish(finished)
                current = current or self._open_in_flight(shot.video)
                self._code(current, shot.frame, shift)
        except Exception:
            self._shed += 1
            with contextlib.suppress(Exception):  # It may be past saving, and what it holds cannot be trusted.
                if current is not None:
                    current.encoder.finish()
            raise
        if current is not None and shift.goes_on():
            self._finish(current)

    def _has_room_for(self, shot: Shot) -> bool:
        # An encoder that keeps up will work off a short queue. One that does not would only be late for ever.
        late = not self._effort.keeps_up or now_us() - shot.frame.time_us > _STALE_US
        stale = late and not self._group and len(self.inbox) > 0
        return not stale and self.shedder.has_room(self._link.backlog, time.monotonic())

    def _suits(self, current: _Open, source: Video) -> bool:
        wanted = source, self.rung.video(source), self.rung.coding(self._effort.coding(self._coding))
        return (current.source, current.video, current.coding) == wanted

    def _open_in_flight(self, source: Video, *, aimed: bool = True) -> _Open:
        """The aim is kept even if it does not fit this picture, as it may fit the next."""
        try:
            opened = self._open(source, aimed=aimed)
        except MapError as error:
            self.drop_map(error)
            return self._open_in_flight(source, aimed=aimed)
        except InputError as error:
            if not (aimed and self.aim.spellings):
                raise
            self._roi_fault = f"going on with no ROI: {error}"
            return self._open_in_flight(source, aimed=False)
        self._roi_fault = None if aimed else self._roi_fault
        return opened

    def _open(self, source: Video, *, aimed: bool = True) -> _Open:
        try:
            return self._open_as_set(source, aimed)
        except DeviceError as error:
            plain = replace(self._coding, kernels="auto", encoder="auto")
            if plain == self._coding:
                raise
            self._software_fault, self._coding = f"going on in software: {error}", plain
            return self._open_as_set(source, aimed)

    def _open_as_set(self, source: Video, aimed: bool) -> _Open:
        rung, aim, bitrate = self.rung, self.aim, self.bitrate
        video, coding = rung.video(source), rung.coding(self._effort.coding(self._coding))
        start = aim
        if aim.is_tracking and aim is self._regions_of and self.video:  # The pick has moved since it was made.
            start = Aim.tracking(self.regions[0], self.video) if self.regions else Aim()
        steered = replace(coding, roi=start.in_pixels_of(video, source) if aimed else ())
        if bitrate is not None:
            steered = replace(steered, bitrate=bitrate, qp=None, ratio=None)
        encoder = open_mode_encoder(video, steered)
        self._link.attach(self._channel, encoder, video)
        self.video, self.backends = video, encoder.backends()
        return _Open(encoder, source, video, coding, aim, bitrate)

    def _steer(self, current: _Open) -> None:
        aim, bitrate = self.aim, self.bitrate
        try:
            if aim is not current.aim:
                current.aim = aim
                current.encoder.set_roi(aim.in_pixels_of(current.video, current.source))
                self._roi_fault = None
            if bitrate is not None and bitrate != current.bitrate:
                current.bitrate = bitrate
                current.encoder.set_bitrate(bitrate)
        except InputError as error:
            self.notice.post(str(error))
        if self._wants_key:
            self._wants_key = False
            self._link.heal()
            current.encoder.request_key()
        elif self._is_key_overdue():
            self._at_key = self._counts
            current.encoder.request_key()

    def _is_key_overdue(self) -> bool:
        """An encoder counts only the frames that it gets. A ground that cannot ask must not wait longer for that."""
        coded, passed_over = (now - then for now, then in zip(self._counts, self._at_key, strict=True))
        has_keys = not (self._group or self._coding.intra_refresh)
        return has_keys and passed_over > 0 and coded + passed_over >= self._coding.keyint and not self._link.is_two_way

    def _code(self, current: _Open, frame: Frame, shift: Shift) -> None:
        self._steer(current)
        if current.video != current.source:
            smaller = frame.picture.resized(current.video.width, current.video.height)
            frame = replace(frame, picture=smaller, counts=None)
        began = time.monotonic()
        pieces = current.encoder.encode(frame)
        self._effort.took((time.monotonic() - began) * current.video.fps * self.rung.live_share, began)
        if not shift.goes_on():  # This thread was given up for hung, and another has the channel.
            self._shed += 1
            return
        self.backends = current.encoder.backends() | self._effort.backends()
        self._send(pieces, current.aim)
        self._on_coded(frame, pieces)
        self.coded += 1

    def _finish(self, current: _Open) -> None:
        self._send(current.encoder.finish(), current.aim)

    def _send(self, pieces: list[Coded], aim: Aim) -> None:
        for coded in pieces:
            self._errors.extend(coded.errors)
            if coded.key:
                self._at_key = self._counts
            if self.streaming:
                self.shedder.sent(self._link.send(self._channel, coded), time.monotonic())
            if coded.qp_map is not None:  # A skipped frame says nothing of the regions.
                self.regions, self._regions_of = coded.regions, None if self._roi_fault else aim
                self._send_overlay(Overlay(coded.regions, coded.qp_map))

    def _send_overlay(self, overlay: Overlay) -> None:
        if self._link.wants_overlays and time.monotonic() >= self._overlay_at:
            pause = self._link.send_note(Topic.OVERLAY, self._channel, overlay.packed())
            self._overlay_at = time.monotonic() + max(pause, _OVERLAY_S)
