"""Telemetry inside a video file: a KLV track, or subtitles."""

from __future__ import annotations

import contextlib
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.container import InputContainer

from onboard.sources.decoding import klv_stream
from onboard.sources.videofile import open_container
from onboard.telemetry.klv import Report, unpack_klv
from onboard.telemetry.logs.log import Log, without_strays
from onboard.telemetry.logs.srt import read_cues

_TEXT_CODECS = ("subrip", "srt", "mov_text", "text", "webvtt")


class _Placed(NamedTuple):
    """A packet's time on the container's clock, if it has one, and its place in the file."""

    time: float | None
    place: int
    data: bytes


def _text_stream(container: InputContainer) -> Any:
    streams = container.streams.subtitles
    return next((stream for stream in streams if stream.codec_context and stream.name in _TEXT_CODECS), None)


def _packets(container: InputContainer, wanted: Any) -> tuple[list[_Placed], list[_Placed]]:
    """The video's packets, without their bytes, and the wanted track's."""
    frames, found, place = list[_Placed](), list[_Placed](), 0
    with contextlib.suppress(av.FFmpegError, IndexError):  # What was read before any damage is still good.
        for packet in container.demux(*container.streams.video[:1], wanted):
            time = None if packet.pts is None or not packet.time_base else float(packet.pts * packet.time_base)
            place = packet.pos or place
            if packet.stream is wanted and packet.size:
                found.append(_Placed(time, place, bytes(packet)))
            elif time is not None and not packet.is_discard:
                frames.append(_Placed(time, place, b""))
    return frames, found


def _klv_times(frames: Sequence[_Placed], packets: Sequence[_Placed]) -> Iterator[float]:
    """Asynchronous KLV has no time in the container: it goes with the frames in order, or with the one beside it."""
    times = sorted(frame.time or 0.0 for frame in frames)
    places = [frame.place for frame in frames]
    for index, packet in enumerate(packets):
        if packet.time is not None or not frames:
            yield packet.time or 0.0
        elif len(packets) == len(frames):
            yield times[index]
        else:
            leads = packets[0].place < places[0]
            yield times[min(max(bisect_left(places, packet.place) - (not leads), 0), len(times) - 1)]


def read_reports(reports: Iterator[tuple[float, Report]], follows_video: bool) -> Log:
    log = Log("KLV", follows_video=follows_video)
    for time, report in without_strays(reports):
        log.track.add_pose(time, report.pose)
        log.fov = log.fov or report.fov
    return log


def read_embedded(path: Path, start: float | None = None) -> Log | None:
    """The telemetry in a video file, if it has any. `start` is the first frame's time on the container's clock."""
    with open_container(path) as container:
        klv = klv_stream(container)
        if (stream := klv or _text_stream(container)) is None:
            return None
        prefix = 2 if stream.name == "mov_text" else 0  # Its length.
        if klv is None and start is not None:  # The pictures need not even be read.
            for other in container.streams:
                other.discard = av.stream.Discard.default if other is stream else av.stream.Discard.all
        frames, packets = _packets(container, stream)
    origin = min((frame.time or 0.0 for frame in frames), default=0.0) if start is None else start
    if klv is not None:
        timed = zip(_klv_times(frames, packets), packets, strict=True)
        reports = ((time - origin, report) for time, packet in timed for report in unpack_klv(packet.data))
        log = read_reports(reports, follows_video=True)
    else:
        cues = (((cue.time or 0.0) - origin, cue.data[prefix:].decode(errors="replace")) for cue in packets)
        log = read_cues(cues, "subtitles")
    return log if log.track.span() else None
