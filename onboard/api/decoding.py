"""An `.ofly` file in; frames, a video file or a text log out."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from onboard.api.encoding import Progress
from onboard.api.overlap import read_ahead
from onboard.errors import InputError
from onboard.modes.base import Decoded
from onboard.modes.receiving import Receiver
from onboard.outputs import check_output, replacing
from onboard.stream import streamfile, textlog, videoout

_MOST_STRETCH = 4  # How much longer than at their nominal rate uneven frames may take.


@dataclass(frozen=True)
class DecodeSummary:
    """`lost` has the ranges of frame numbers that could not be decoded.

    `whole`: the file has its end record. `reached` is the number after the last frame that was decoded.
    """

    frames: int
    reached: int
    width: int
    height: int
    lost: tuple[range, ...]
    whole: bool
    fault: str | None
    frames_per_second: float
    backends: dict[str, str]


class Reader:
    """Iterates over a file's frames, leaving out those that are lost. After that, `lost` and `whole` are final."""

    def __init__(self, source: str | Path, *, map: str | Path | None = None, kernels: str = "auto") -> None:
        self._path = Path(source)
        self._settings = kernels, None if map is None else Path(map)
        self._receiver = Receiver(*self._settings)

    @property
    def lost(self) -> tuple[range, ...]:
        spans = (range(max(span.start, self._receiver.start), span.stop) for span in self._receiver.lost)
        return tuple(filter(None, spans))

    @property
    def whole(self) -> bool:
        return self._receiver.whole

    @property
    def fault(self) -> str | None:
        """Why the last record that arrived whole was refused, if one was."""
        return self._receiver.fault

    def backends(self) -> dict[str, str]:
        return {"warp": self._receiver.kernels.backends()["warp"]}

    def __iter__(self) -> Iterator[Decoded]:
        self._receiver = Receiver(*self._settings)
        frames = self._frames()
        first = next(frames, None)
        if first is None and self.fault:
            raise InputError(f"no frame of {self._path} can be decoded: {self.fault}")
        if first is None:
            raise streamfile.unreadable(self._path)
        return chain([first], frames)

    def _frames(self) -> Iterator[Decoded]:
        for piece, more in streamfile.pieces(self._path):
            yield from self._receiver.frames_in(piece, more=more)
        yield from self._receiver.finish()


def decode(
    source: str | Path,
    output: str | Path | None,
    *,
    map: str | Path | None = None,
    text: str | Path | None = None,
    kernels: str = "auto",
    overwrite: bool = False,
    progress: Progress | None = None,
) -> DecodeSummary:
    """Does what `overfly decode` does. A damaged file is no error while some frame survives: see the summary."""
    started = time.perf_counter()
    video_path, text_path = (None if path is None else Path(path) for path in (output, text))
    _check_outputs(Path(source), video_path, text_path, overwrite)
    reader, count = Reader(source, map=map, kernels=kernels), 0
    frames = iter(reader)
    first = next(frames)
    with ExitStack() as stack:
        pictures = log = None
        if video_path:
            scratch = stack.enter_context(replacing(video_path))
            pictures = stack.enter_context(closing(videoout.open_video_out(scratch, first.video, _start_us(first))))
        if text_path:
            log = stack.enter_context(stack.enter_context(replacing(text_path)).open("wb"))
            log.write(textlog.HEADER)
        for count, shown in enumerate(chain([first], stack.enter_context(read_ahead(frames))), 1):
            if pictures:
                pictures.write(shown.frame)
            if log:
                log.write(textlog.rows(shown.index, shown.texts))
            if progress:
                progress(count, None)
    speed = count / (time.perf_counter() - started)
    extent = count, shown.index + 1, first.video.width, first.video.height
    return DecodeSummary(*extent, reader.lost, reader.whole, reader.fault, speed, reader.backends())


def _start_us(first: Decoded) -> int:
    """How long after frame 0 the first surviving frame comes.

    A file's clock starts at frame 0, but the daemon's at power-on, and then only the frame rate tells.
    """
    nominal_us = round(first.index * 1_000_000 / first.video.fps)
    return first.frame.time_us if 0 <= first.frame.time_us <= _MOST_STRETCH * nominal_us else nominal_us


def _check_outputs(source: Path, video: Path | None, text: Path | None, overwrite: bool) -> None:
    if video is None and text is None:
        raise InputError("there is nothing to write; give -o for the video, --text for a screen's text, or both")
    if video and text and video.resolve() == text.resolve():
        raise InputError(f"{video} is named for both the video and the text; choose two names")
    for path in filter(None, (video, text)):
        check_output(path, [source], overwrite=overwrite)
    if video:
        videoout.check_suffix(video)
