"""A recording read back as a source, each frame with its time and pose."""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import av

from onboard.errors import InputError
from onboard.frame import Frame
from onboard.pose import Pose
from onboard.sources.base import Source
from onboard.sources.decoding import video_stream
from onboard.sources.pixels import Converter, Orientation
from onboard.sources.videofile import open_container
from onboard.stream.archive import matroska
from onboard.stream.archive.coding import coded_video
from onboard.stream.archive.segment import LABEL_TAG, Label
from onboard.telemetry.cues import parse_cue


class Segment(NamedTuple):
    path: Path
    label: Label
    finished: bool
    seconds: float

    def clusters(self) -> list[matroska.Cluster]:
        """The frames that are sound. It reads the whole file."""
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return list(matroska.sound_clusters(data))


def _segment(path: Path) -> Segment:
    with open_container(path) as container, path.open("rb") as file:
        label = Label.parse(container.metadata.get(LABEL_TAG, ""), path)
        video_stream(container, str(path))
        finished = matroska.is_finished(file.read(matroska.HEAD_BYTES), path.stat().st_size)
        return Segment(path, label, finished, (container.duration or 0) / av.time_base)


def pose_in(cluster: matroska.Cluster) -> Pose | None:
    return parse_cue(cluster.cue).pose if cluster.cue else None


class Recording(Source):
    """Segments of one recording, finished or not. A frame that fails its check is left out, with those that need it."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.segments: list[Segment] = []
        faults = []
        for path in paths:
            try:
                self.segments.append(_segment(path))
            except InputError as error:
                faults.append(error)
        if not self.segments:
            raise faults[0]
        first, last = self.segments[0].label, self.segments[-1]
        for before, after in pairwise(self.segments):
            if after.label.video != first.video or after.label.start_us <= before.label.start_us:
                raise InputError(
                    f"{after.path.parent} mixes recordings, at {after.path.name}; give each its own folder"
                )
        count = last.label.first_frame - first.first_frame + len(last.clusters())
        if not count:
            raise InputError(f"{last.path} was cut before its first frame; give another recording")
        super().__init__(first.video, count)
        for fault in faults:
            self.warn(f"a segment was left out: {fault}")

    def utc_start(self) -> float | None:
        """When the first frame was taken, in seconds since 1970, if the first segment came to know."""
        poses = ((cluster.time_us, pose_in(cluster)) for cluster in self.segments[0].clusters())
        return next(((pose.utc_us - time_us) / 1e6 for time_us, pose in poses if pose and pose.utc_us), None)

    def close(self) -> None:
        """Each segment is open only while it is read."""

    def _frames(self) -> Iterator[Frame]:
        origin = self.segments[0].label
        expected = origin.first_frame
        for segment in self.segments:
            if segment.label.first_frame > expected:
                self.warn(f"{segment.label.first_frame - expected} frames before {segment.path.name} are missing")
            if not segment.finished:
                self.warn(f"{segment.path} is still open or was cut short; its whole frames were used")
            expected = segment.label.first_frame
            for frame in self._decode(segment, segment.label.start_us - origin.start_us):
                expected += 1
                yield frame

    def _decode(self, segment: Segment, start_us: int) -> Iterator[Frame]:
        clusters = segment.clusters()
        if any(before.end != after.start for before, after in pairwise(clusters)):
            self.warn(f"{segment.path} is damaged; some of its frames were left out")
        sound, converter = {cluster.time_us: cluster for cluster in clusters}, Converter(coded_video(self.video))
        with open_container(segment.path) as container, contextlib.suppress(av.FFmpegError, IndexError):
            stream = video_stream(container, str(segment.path))
            for packet in container.demux(stream):
                for decoded in stream.decode(packet) if packet.pts in sound or not packet.size else ():
                    if (cluster := sound.pop(decoded.pts or 0, None)) is not None:
                        frame = converter.convert(decoded, Orientation(), start_us + cluster.time_us)
                        picture = frame.picture.fitted(self.video.width, self.video.height)
                        yield replace(frame, picture=picture, pose=pose_in(cluster))
        if sound:
            self.warn(f"{segment.path} is damaged; some of its frames were left out")
