"""What files and live sources share when they decode with FFmpeg."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, cast

import av
from av.container import InputContainer

from onboard.errors import InputError

DEFAULT_FPS = Fraction(30)
_FPS_RANGE = (Fraction(1, 3600), Fraction(1000))
_RATE_AGREEMENT = 0.1  # Beyond this share, FFmpeg's guess is a field rate or the clock of a variable rate.


def video_stream(container: InputContainer, name: str) -> av.VideoStream:
    """The largest video track: cameras add previews and cover pictures beside it."""
    cover = av.stream.Disposition.attached_pic
    tracks = [track for track in container.streams.video if track.codec_context and not track.disposition & cover]
    if not tracks:
        raise InputError(f"{name} has no video track that can be decoded; give a video or a folder of pictures")
    return max(tracks, key=lambda track: track.width * track.height)


def klv_stream(container: InputContainer) -> Any:
    return next((stream for stream in container.streams.data if getattr(stream, "name", None) == "klv"), None)


def frame_rate(stream: av.VideoStream) -> Fraction:
    low, high = _FPS_RANGE
    rates = [rate for rate in (stream.guessed_rate, stream.average_rate) if rate and low <= rate <= high]
    if not rates:
        return DEFAULT_FPS
    rate = rates[0] if abs(rates[0] / rates[-1] - 1) < _RATE_AGREEMENT else rates[-1]
    return Fraction(rate).limit_denominator(3600)


def pixel_aspect(stream: av.VideoStream) -> Fraction:
    return Fraction(stream.sample_aspect_ratio or 1)


class Deinterlacer:
    """Makes one progressive frame of each interlaced one, a frame late. Until it meets one it does nothing."""

    def __init__(self) -> None:
        self.used = False
        self._graph: av.filter.Graph | None = None
        self._shape: tuple[int, int, str] | None = None
        self._stamps: deque[int | None] = deque()

    def run(self, frames: Iterable[av.VideoFrame]) -> Iterator[tuple[av.VideoFrame, int | None]]:
        """Gives each frame with the time stamp that it came with."""
        for index, frame in enumerate(frames):
            shape = (frame.width, frame.height, frame.format.name)
            if shape != self._shape:
                yield from self._flush()
            self._shape = shape
            if self._graph is None and frame.interlaced_frame and min(frame.width, frame.height) >= 16:
                self._graph, self.used = _deinterlacing_graph(frame), True
            if self._graph is None:
                yield frame, frame.pts
            else:
                self._stamps.append(frame.pts)
                frame.pts = index  # The filter drops frames that have no stamp.
                yield from self._push(self._graph, frame)
        yield from self._flush()

    def _flush(self) -> Iterator[tuple[av.VideoFrame, int | None]]:
        graph, self._graph = self._graph, None
        if graph is not None:
            yield from self._push(graph, None)

    def _push(self, graph: av.filter.Graph, frame: av.VideoFrame | None) -> Iterator[tuple[av.VideoFrame, int | None]]:
        graph.push(frame)
        while self._stamps:
            try:
                ready = cast(av.VideoFrame, graph.pull())
            except (BlockingIOError, EOFError):
                return
            yield ready, self._stamps.popleft()


def _deinterlacing_graph(frame: av.VideoFrame) -> av.filter.Graph:
    graph = av.filter.Graph()
    shape = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1000"
    start = graph.add("buffer", f"{shape}:colorspace={int(frame.colorspace)}:range={int(frame.color_range)}")
    graph.link_nodes(start, graph.add("bwdif", "mode=send_frame:deint=interlaced"), graph.add("buffersink"))
    graph.configure()
    return graph
