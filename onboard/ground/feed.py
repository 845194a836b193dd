"""One channel on the ground: decodes it on a thread of its own, and knows what to show now."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from onboard.daemon.stages import Mailbox, Notice, Shift, Stage
from onboard.errors import InputError
from onboard.modes.base import Decoded
from onboard.stream.link.overlay import Overlay
from onboard.stream.link.pacing import Meter

FrameHook = Callable[[int, Decoded], None]

_QUEUE_MESSAGES = 1024
_QUEUE_FRAMES = 256
_MAX_WAIT_S = 5.0  # A decoder this far behind skips to the next key.
_MAX_GROUP_S = 30.0
_OVERLAY_LIFE_S = 3.0


class Decoding(Protocol):
    """What `Receiver` is, for any kind of message."""

    fault: str | None
    needs_key: bool
    lost_count: int

    def feed(self, data: bytes) -> list[Decoded]: ...

    def lose(self) -> None: ...

    def finish(self) -> list[Decoded]: ...


class Shown(NamedTuple):
    """The picture to show, which is the `serial`th, and has been since `at`."""

    serial: int
    decoded: Decoded
    at: float


class Slot:
    """Holds the newest picture, for any number of viewers to wait on. A slow viewer just misses some."""

    def __init__(self) -> None:
        self.latest: Shown | None = None
        self._changed = threading.Condition()

    def show(self, decoded: Decoded) -> None:
        with self._changed:
            self.latest = Shown(self.latest.serial + 1 if self.latest else 1, decoded, time.monotonic())
            self._changed.notify_all()

    def other_than(self, serial: int, timeout: float) -> Shown | None:
        with self._changed:
            changed = self._changed.wait_for(lambda: self.latest and self.latest.serial != serial, timeout)
            return self.latest if changed else None


class Feed:
    """`on_frame` has each frame once it is decoded, and `on_shown` at its turn: a group is played, not flashed.

    The counts go on from those of the `earlier` feed of this channel.
    """

    def __init__(
        self,
        channel: int,
        kind: Callable[[], Decoding],
        on_frame: FrameHook | None,
        on_shown: FrameHook | None,
        earlier: Feed | None = None,
    ) -> None:
        self.channel = channel
        self.frames: int = earlier.frames if earlier else 0
        self._lost_earlier: int = earlier.lost if earlier else 0
        self.slot = Slot()
        self.group_seconds = 0.0
        self.kind = kind
        self._decoding = kind()
        self._on_frame, self._on_shown = on_frame, on_shown
        self._inbox: Mailbox[tuple[int, float, bytes]] = Mailbox(_QUEUE_MESSAGES)
        self._playout: Mailbox[tuple[float, Decoded]] = Mailbox(_QUEUE_FRAMES)
        self._offered = self._handled = 0  # A number that is skipped tells the decoder of a loss.
        self._missed: int | None = None
        self._refusal: str | None = None
        self._notice = Notice()
        self._overlay: tuple[float, Overlay | None] = (-math.inf, None)
        self._rate, self._fps = Meter(2.0), 0.0
        self._decoder = Stage(f"decoder {channel}", self._decode_all)
        self._player = Stage(f"player {channel}", self._play)
        self._decoder.start()
        self._player.start()

    def offer(self, data: bytes) -> None:
        self._offered += 1
        self._inbox.put((self._offered, time.monotonic(), data))

    def lose(self) -> None:
        self._offered += 1
        self.offer(b"")

    def set_overlay(self, overlay: Overlay) -> None:
        self._overlay = time.monotonic(), overlay

    @property
    def overlay(self) -> Overlay | None:
        arrived, overlay = self._overlay
        return overlay if time.monotonic() - arrived < _OVERLAY_LIFE_S else None

    @property
    def wants_key(self) -> bool:
        """Not while a key may be in the queue, nor when no key would help."""
        return self._decoding.needs_key and self._handled == self._offered and self._refusal is None

    @property
    def lost(self) -> int:
        """Frames that were sent after the first one shown, and could not be shown."""
        return self._lost_earlier + (0 if self._missed is None else self._decoding.lost_count - self._missed)

    @property
    def fps(self) -> float:
        shown = self.slot.latest
        return self._fps if shown and time.monotonic() - shown.at < self._rate.seconds else 0.0

    @property
    def fault(self) -> str | None:
        damage = self._decoding.fault if self._decoding.needs_key else None
        return self._refusal or self._decoder.notice.text or self._player.notice.text or self._notice.text or damage

    def close(self) -> None:
        """Decodes what has arrived first."""
        self._inbox.close()
        self._decoder.join(2 * _MAX_WAIT_S)
        self._playout.close()
        for stage in (self._decoder, self._player):
            stage.stop()
            stage.join(_MAX_WAIT_S)

    def _decode_all(self, shift: Shift) -> None:
        while shift.goes_on() and not self._inbox.spent:
            if (item := self._inbox.get()) is None:
                continue
            number, arrived, data = item
            if time.monotonic() - arrived > _MAX_WAIT_S + self.group_seconds:
                self._notice.post("this computer decodes too slowly, and is skipping frames")
                continue
            if number != self._handled + 1:
                self._decoding.lose()
            self._hand_on(self._decode(data))
            self._handled = number
        self._hand_on(self._decoding.finish())

    def _decode(self, data: bytes) -> list[Decoded]:
        try:
            frames = self._decoding.feed(data)
        except InputError as error:  # Such as a map that was not given.
            self._decoding.lose()
            self._refusal = str(error)
            return []
        if frames:
            self._refusal = None
        return frames

    def _hand_on(self, frames: list[Decoded]) -> None:
        now = time.monotonic()
        for decoded in frames:
            self._missed = self._decoding.lost_count if self._missed is None else self._missed
            self.frames += 1
            self.group_seconds = min(max((decoded.frame.time_us - frames[0].frame.time_us) / 1e6, 0), _MAX_GROUP_S)
            self._playout.put((now + self.group_seconds, decoded))
            if self._on_frame is not None:
                self._on_frame(self.channel, decoded)

    def _play(self, shift: Shift) -> None:
        while not self._playout.spent and shift.goes_on():
            if (item := self._playout.get()) is not None and shift.goes_on(item[0] - time.monotonic()):
                self.slot.show(item[1])
                self._rate.add(1, now := time.monotonic())
                self._fps = self._rate.rate(now)
                if self._on_shown is not None:
                    self._on_shown(self.channel, item[1])
