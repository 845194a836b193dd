"""One source's archive, on a thread of its own behind a bounded queue, so that a slow disk holds up nothing else."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from onboard.daemon.capture import Shot, Thinner
from onboard.daemon.stages import Mailbox, Notice, Shift
from onboard.errors import OverflyError
from onboard.frame import Text, Video
from onboard.modes.steering import raw_bytes
from onboard.pose import Pose
from onboard.stream.archive import Policy, Recorder, save_photo

_QUEUE_S = 3.0  # Enough to ride out a card's pause for wear levelling.
_QUEUE_BYTES = 100_000_000
_BEHIND_S = 0.5  # If a frame waits longer than this, a power cut would take over a second.
_STALLED_S = 2.0
_KEPT_TEXTS = 512


class Recording:
    """Every frame offered while it is `wanted` ends up written, `dropped`, or `spared` to save power."""

    def __init__(
        self, folder: Path, name: str, policy: Policy, on_photo: Callable[[str | None, Pose | None], None]
    ) -> None:
        self.wanted = False
        self.share = 1.0
        self.spared = 0
        self.notice = Notice()
        self.inbox: Mailbox[tuple[float, Shot]] = Mailbox(2)
        self._folder, self._name, self._policy = folder, name, policy
        self._on_photo = on_photo
        self._texts: Mailbox[tuple[int, tuple[Text, ...]]] = Mailbox(_KEPT_TEXTS)
        self._photos: Mailbox[Shot] = Mailbox(4)
        self._thinner = Thinner()
        self._video: Video | None = None
        self._offered: Video | None = None
        self._recorder: Recorder | None = None
        self._earlier = (0, 0, 0)  # The frames, losses and bytes of recorders that are gone.
        self._failed = 0
        self._final_problem: str | None = None
        self._busy_since: float | None = None

    def offer(self, shot: Shot) -> None:
        self._offered = shot.video
        if not self.wanted:
            return
        if not self._thinner.passes(self.share):
            self.spared += 1
            return
        self.inbox.size = max(2, round(min(_QUEUE_S * shot.video.fps, _QUEUE_BYTES / raw_bytes(shot.video))))
        self.inbox.put((time.monotonic(), shot))

    def offer_text(self, time_us: int, texts: tuple[Text, ...]) -> None:
        if self.wanted:
            self._texts.put((time_us, texts))

    def offer_photo(self, shot: Shot) -> None:
        self._photos.put(shot)

    @property
    def fault(self) -> str | None:
        busy_since, recorder = self._busy_since, self._recorder
        if busy_since is not None and time.monotonic() - busy_since > _STALLED_S:
            return "the archive's disk has stalled; check the card"
        return recorder.status.problem if recorder is not None else self._final_problem

    @property
    def seconds(self) -> float | None:
        """How long the recording has run, or None if nothing is being written."""
        status = self._recorder.status if self._recorder is not None else None
        return status.seconds if status is not None and status.recording and not self.fault else None

    @property
    def storage(self) -> tuple[int, int] | None:
        return self._recorder.status.storage if self._recorder is not None else None

    def status(self) -> dict[str, Any]:
        frames, lost, size = self._totals()
        counts = {"frames": frames, "dropped": lost + self._failed + self.inbox.dropped, "spared": self.spared}
        free = self.storage and self.storage[1] // 1_000_000
        return {"recording": self.seconds is not None, **counts, "bytes": size, "free_mb": free, "fault": self.fault}

    def work(self, shift: Shift) -> None:
        try:
            while shift.goes_on() and not self.inbox.spent:
                offered_at, shot = self.inbox.get() or (math.inf, None)
                self._busy_since = time.monotonic()
                self._watch_queue(self._busy_since - offered_at)
                self._step(shot)
                self._busy_since = None
        finally:
            self._busy_since, recorder = None, self._recorder
            problem = self.fault  # Stopping forgets it, and the run's last status must still tell it.
            self._retire()
            self._final_problem = problem or (recorder.status.problem if recorder else None)

    def _totals(self) -> tuple[int, int, int]:
        (frames, lost, size), recorder = self._earlier, self._recorder
        if recorder is None:
            return frames, lost, size
        status = recorder.status
        return frames + status.frames, lost + status.lost, size + status.bytes

    def _step(self, shot: Shot | None) -> None:
        if shot is not None:
            self._write(shot)
        elif self._recorder is None and self._offered is not None:
            self._recorder_for(self._offered)  # A ground station wants to see the free space before it records.
        if self._recorder is not None:
            if not len(self.inbox):  # A frame's text must follow the frame.
                self._write_texts(self._recorder)
            if shot is None and not self.wanted:
                self._recorder.stop()
            if shot is None:
                self._recorder.tick()
        if (photo := self._photos.get(0)) is not None:
            self._save(photo)

    def _recorder_for(self, video: Video) -> Recorder:
        if self._recorder is None or video != self._video:
            self._retire()
            self._recorder, self._video = Recorder(self._folder, video, self._name, self._policy), video
        return self._recorder

    def _write(self, shot: Shot) -> None:
        try:
            self._recorder_for(shot.video).write(shot.frame)
        except Exception:  # The recorder itself counts what a disk or an encoder loses.
            self._failed += 1
            raise

    def _watch_queue(self, waited: float) -> None:
        """Judged by the wait and not the length, as a stream that has just opened gives many frames at once."""
        if len(self.inbox) >= self.inbox.size - 1 and self.inbox.dropped:
            self.notice.post("the archive cannot keep up, and is dropping frames; use a faster card or a smaller size")
        elif waited > _BEHIND_S:
            self.notice.post("the archive is falling behind; a power cut now would lose over a second")

    def _write_texts(self, recorder: Recorder) -> None:
        for _ in range(len(self._texts)):
            if (entry := self._texts.get(0)) is not None:
                recorder.write_text(*entry)

    def _retire(self) -> None:
        if self._recorder is not None:
            try:
                self._write_texts(self._recorder)
                self._recorder.stop()
            finally:
                totals, self._recorder = self._totals(), None
                self._earlier = totals

    def _save(self, photo: Shot) -> None:
        name = None
        try:
            name = save_photo(self._folder, photo.frame, photo.video, self._name, self._policy).name
        except OverflyError as error:
            self.notice.post(str(error))
        self._on_photo(name, photo.frame.pose)
