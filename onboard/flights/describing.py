"""What `overfly info` says of logs, videos, pictures, recordings and camera files."""

from __future__ import annotations

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.flights.footage import picture_tags
from onboard.flights.opening import open_flight
from onboard.frame import Video
from onboard.sources import Source
from onboard.sources.pictures import SUFFIXES
from onboard.sources.videofile import VIDEO_SUFFIXES
from onboard.stream.archive import Recording, list_recordings, list_segments
from onboard.stream.archive.reading import pose_in
from onboard.stream.archive.segment import is_segment, own_text_log
from onboard.telemetry.calibration import gives_a_lens, read_calibration
from onboard.telemetry.dates import iso_utc
from onboard.telemetry.logs import NotALogError, read_log
from onboard.telemetry.logs.embedded import read_embedded
from onboard.telemetry.track import Track, is_date

_Facts = dict[str, Any]


def _place(track: Track, index: int) -> _Facts | None:
    if not track.position:
        return None
    time, (lat, lon) = track.position.times[index], track.position[index]
    facts: _Facts = {"lat": round(lat, 8), "lon": round(lon, 8)}
    for name, metres in (("height", track.height.metres_at(time)), ("altitude", track.altitude.metres_at(time))):
        if metres is not None:
            facts[name] = round(metres, 2)
    if track.utc_origin is not None and is_date(track.utc_origin + time):
        facts["utc"] = iso_utc(round((track.utc_origin + time) * 1e6))
    return facts


def _track(track: Track, timed: bool = True) -> _Facts:
    first, last = track.span() or (0.0, 0.0)
    heights = track.height or track.clearance
    return {
        "samples": len(track.position),
        "seconds": round(last - first, 3) if timed else None,
        "first": _place(track, 0),
        "last": _place(track, -1),
        "attitude_samples": len(track.body),
        "gimbal_samples": max(len(track.camera), len(track.gimbal)),
        "max_height": round(max(heights[at][0] for at in range(len(heights))), 2) if heights else None,
    }


def _camera(camera: Camera) -> _Facts:
    return asdict(camera) | {"distortion": list(camera.distortion), "fov": round(camera.fov()[0], 2)}


def _video(video: Video, frames: int | None) -> _Facts:
    facts: _Facts = {"width": video.width, "height": video.height, "fps": round(float(video.fps), 3), "frames": frames}
    if video.tone is not None:
        facts["tone"] = asdict(video.tone)
    return facts | ({"camera": _camera(video.camera)} if video.camera else {})


def _recording(recording: Recording) -> _Facts:
    track, frames, seconds = Track(), 0, 0.0
    for segment in recording.segments:
        for cluster in segment.clusters():
            frames, seconds = frames + 1, (segment.label.start_us + cluster.time_us) / 1e6
            if (pose := pose_in(cluster)) is not None:
                track.add_pose(seconds, pose)
    seconds += 1 / recording.video.fps - recording.segments[0].label.start_us / 1e6
    segments = [segment.path for segment in recording.segments]
    facts = {"kind": "recording"} | _video(recording.video, frames) | _track(track)
    return facts | {
        "seconds": round(seconds, 3),
        "segments": len(segments),
        "unfinished": sum(not segment.finished for segment in recording.segments),
        "text_logs": sum(own_text_log(path) is not None for path in segments),
        "bytes": sum(path.stat().st_size for path in segments),
        "warnings": recording.warnings,
    }


def _footage(path: Path, flight: Source) -> _Facts:
    facts = {"kind": "pictures" if flight.files else "video"} | _video(flight.video, flight.count)
    track, tags = Track(), picture_tags(flight)
    for index, pose in enumerate(tags.poses):
        track.add_pose(index, pose)
    if not flight.files and (log := read_embedded(path)) is not None:
        facts["telemetry"], track = log.format, log.track
    if track.position:
        facts |= _track(track)
    period = flight.period
    seconds = tags.dates[-1] - tags.dates[0] + period if tags.dates else (flight.count or 0) * period
    return facts | {"seconds": round(seconds, 3), "warnings": flight.warnings}


def _frames(path: Path) -> _Facts:
    if is_segment(path) or list_segments(path):
        return _recording(Recording(list_segments(path) or [path]))
    with open_flight(path) as flight:
        return _footage(path, flight)


def _archive_entry(path: Path) -> _Facts:
    try:
        return {"name": path.name} | _frames(path)
    except InputError as error:
        return {"name": path.name, "warnings": [str(error)]}


def describe(path: Path) -> _Facts:
    """Facts that JSON can hold. `kind` is log, video, pictures, recording, archive or camera."""
    if recordings := list_recordings(path):
        return {"kind": "archive", "recordings": [_archive_entry(each) for each in recordings]}
    if not path.is_file() or path.suffix.lower() in (*SUFFIXES, *VIDEO_SUFFIXES):
        return _frames(path)
    try:
        log = read_log(path)
    except NotALogError:
        try:
            return {"kind": "camera"} | _camera(read_calibration(path).camera)
        except InputError:
            if gives_a_lens(path):
                raise
        with contextlib.suppress(InputError):
            return _frames(path)
        raise InputError(f"{path} is not a stream, video, recording, map, log or camera file; check the name") from None
    return {"kind": "log", "format": log.format} | _track(log.track, log.timed) | {"warnings": log.warnings}
