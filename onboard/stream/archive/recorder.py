"""Records one source. Whatever happens to the disk or the encoder, it counts the loss, says why, and tries again."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import av

from onboard.errors import OverflyError
from onboard.frame import Frame, Text, Video
from onboard.stream import textlog
from onboard.stream.archive import matroska
from onboard.stream.archive.coding import CountsCoder, PictureCoder, coded_video
from onboard.stream.archive.segment import LABEL_TAG, Label, SegmentWriter
from onboard.stream.archive.storage import Policy, explain, keep_reserve, new_recording, next_number, safe_name
from onboard.telemetry.cues import format_cue

_KEY_INTERVAL_US = 2_000_000
_RETRY_S = 1.0
_LOOK_S = 2.0  # How often the free space is read while nothing is recorded.
_FRAMES_AWAITING_TEXT = 1000


@dataclass(frozen=True)
class Status:
    """`seconds` and `path` are the present recording's; the counts are of all. `storage` is total and free bytes."""

    recording: bool = False
    seconds: float = 0.0
    frames: int = 0
    lost: int = 0
    bytes: int = 0
    problem: str | None = None
    storage: tuple[int, int] | None = None
    path: Path | None = None


@dataclass
class _Take:
    """One recording, from a start to a stop."""

    folder: Path
    start_us: int
    frames: int = 0


class Recorder:
    """It belongs to one thread, which may wait on the disk; any thread may read `status`."""

    def __init__(self, folder: Path, video: Video, name: str = "camera", policy: Policy | None = None) -> None:
        self.status = Status()
        self._folder, self._video, self._name, self._policy = folder, video, safe_name(name), policy or Policy()
        self._period_us = round(1_000_000 / video.fps)
        self._coder: PictureCoder | CountsCoder | None = None
        self._take: _Take | None = None
        self._segment: SegmentWriter | None = None
        self._segment_us = self._key_us = self._synced_us = self._last_us = 0
        self._sync_at = math.inf
        self._retry_at = self._look_at = -math.inf
        self._places: dict[int, tuple[Path, int]] = {}
        self._unsynced_logs: set[Path] = set()

    def write(self, frame: Frame) -> bool:
        """Whether the frame was written. The first, and the first after a `stop`, begins a new recording."""
        before = self.status.frames + self.status.lost
        if time.monotonic() >= self._retry_at:
            with self._guarded():
                self._write(frame)
        if self.status.frames + self.status.lost == before:
            self.status = replace(self.status, lost=self.status.lost + 1)
            return False
        return True

    def write_text(self, time_us: int, texts: Sequence[Text]) -> None:
        """Logs what was read from the frame with this time, which must have been written shortly before."""
        if not texts or time_us not in self._places:
            return
        path, index = self._places[time_us]
        with self._guarded(), path.open("ab") as file:
            file.write((b"" if file.tell() else textlog.HEADER) + textlog.rows(index, texts))
            self._unsynced_logs.add(path)
            self._sync_at = min(self._sync_at, time.monotonic() + self._policy.sync_s)

    def tick(self) -> None:
        """Syncs what has waited long enough. Call it whenever no frame has come for a tenth of a second."""
        if time.monotonic() >= self._sync_at:
            with self._guarded():
                self._sync()
        if time.monotonic() >= self._look_at:
            self._look_at_disk()

    def stop(self) -> None:
        self.status = replace(self.status, recording=False, problem=None)
        with self._guarded():
            self._close_segment()
            self._sync_text_logs()
        self._release()
        self._take, self._retry_at = None, -math.inf

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (OverflyError, av.FFmpegError, OSError) as error:
            problem = explain(error, self._folder) if isinstance(error, OSError) else str(error)
            self.status = replace(self.status, recording=False, problem=problem)
            self._retry_at = time.monotonic() + _RETRY_S
            with contextlib.suppress(OSError):
                self._close_segment()
            self._release()
            self._look_at_disk()

    def _release(self) -> None:
        coder, self._coder, self._sync_at = self._coder, None, math.inf
        self._unsynced_logs.clear()
        if coder is not None:
            coder.close()

    def _close_segment(self, next_us: int | None = None) -> None:
        segment, self._segment = self._segment, None
        if segment is None:
            return
        try:
            segment.close(next_us)
        finally:
            if not os.path.exists(segment.path):  # noqa: PTH110 (Path.exists raises on a failed disk)
                frames, lost = self.status.frames - segment.frames, self.status.lost + segment.frames
                self.status = replace(self.status, frames=frames, lost=lost)

    def _write(self, frame: Frame) -> None:
        time_us = self._last_us = max(frame.time_us, self._last_us + 1) if self._take else frame.time_us
        # Half a frame's grace keeps segments at their nominal length when frames come a little early.
        if time_us - self._segment_us + self._period_us // 2 >= self._policy.segment_s * 1e6:
            self._close_segment(time_us - self._segment_us)
        if self._segment is None:
            keep_reserve(self._folder, self._policy)
        coder = self._coder = self._coder or self._open_coder()
        data, key = coder.encode(frame, self._segment is None or time_us - self._key_us >= _KEY_INTERVAL_US)
        take = self._take = self._continued_take() or _Take(new_recording(self._folder, self._name), time_us)
        segment = self._segment = self._segment or self._open_segment(take, coder, time_us)
        size = segment.size
        segment.write(time_us - self._segment_us, key, data, format_cue(frame.pose) if frame.pose else "")
        take.frames += 1
        self._key_us = time_us if key else self._key_us
        self._remember(frame.time_us, segment)
        counts = self.status.frames + 1, self.status.lost, self.status.bytes + segment.size - size
        seconds = (time_us + self._period_us - take.start_us) / 1e6
        self.status = Status(True, seconds, *counts, None, self.status.storage, take.folder)
        self._sync_at = min(self._sync_at, time.monotonic() + self._policy.sync_s)
        if time.monotonic() >= self._sync_at or time_us - self._synced_us >= self._policy.sync_s * 1e6:
            self._sync()

    def _open_coder(self) -> PictureCoder | CountsCoder:
        video, policy = self._video, self._policy
        return CountsCoder(video) if video.tone else PictureCoder(video, policy.qp, policy.preset, policy.encoder)

    def _continued_take(self) -> _Take | None:
        """None if its folder has gone, as when the card was emptied or changed."""
        return self._take if self._segment or (self._take and self._take.folder.is_dir()) else None

    def _open_segment(self, take: _Take, coder: PictureCoder | CountsCoder, time_us: int) -> SegmentWriter:
        label = Label(self._video, time_us - take.start_us, take.frames)
        tracks = matroska.tracks(coded_video(self._video), coder.codec, coder.private, (LABEL_TAG, label.text()))
        number = next_number(take.folder, r".+-(\d{4,9})\.(?:mkv|csv)")
        self._segment_us = self._synced_us = time_us
        self._look_at_disk()
        return SegmentWriter(take.folder / f"{take.folder.name}-{number:04d}.mkv", tracks, self._period_us)

    def _remember(self, time_us: int, segment: SegmentWriter) -> None:
        self._places[time_us] = segment.path.with_suffix(".csv"), segment.frames - 1
        if len(self._places) > _FRAMES_AWAITING_TEXT:
            del self._places[next(iter(self._places))]

    def _sync(self) -> None:
        self._sync_at, self._synced_us = math.inf, self._last_us
        self._sync_text_logs()
        if self._segment is not None:
            self._segment.sync()
            keep_reserve(self._folder, self._policy)
            self._look_at_disk()

    def _sync_text_logs(self) -> None:
        while self._unsynced_logs:
            with contextlib.suppress(FileNotFoundError), self._unsynced_logs.pop().open("rb") as file:
                os.fsync(file.fileno())

    def _look_at_disk(self) -> None:
        self._look_at, storage = time.monotonic() + _LOOK_S, None
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(self._folder if self._folder.exists() else self._folder.parent)
            storage = usage.total, usage.free
        self.status = replace(self.status, storage=storage)
