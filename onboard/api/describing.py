"""Says what a file holds, without decoding pictures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from onboard import flights
from onboard.errors import StreamError
from onboard.maps import describe as describe_map
from onboard.maps import is_map
from onboard.modes.aerial.payload import unpack
from onboard.pose import Position
from onboard.stream import streamfile
from onboard.stream.records import VERSION, Record, RecordReader


def info(path: str | Path) -> dict[str, Any]:
    """What `overfly info --json` prints. Its `kind` says what the file is."""
    path = Path(path)
    if streamfile.is_stream(path):
        return _describe_stream(path)
    return describe_map(path) if is_map(path) else flights.describe(path)


class _Census:
    def __init__(self, first: Record) -> None:
        self.first = self.last = first
        self.frames = self.keys = self.poses = self.next_index = 0
        self.lost: list[list[int]] = []
        self.track: dict[str, Position] = {}

    def count(self, record: Record) -> None:
        self.last = record
        self.keys += record.key
        for stamp in record.stamps:
            self.lose_until(stamp.index)
            self.frames, self.next_index = self.frames + 1, stamp.index + 1
            self.poses += stamp.pose is not None
            if stamp.pose and stamp.pose.position:
                self.track.setdefault("first", stamp.pose.position)
                self.track["last"] = stamp.pose.position

    def lose_until(self, index: int) -> None:
        if index > self.next_index:
            self.lost.append([self.next_index, index - 1])


def _map_needed(key: Record) -> str | None:
    try:
        return unpack(key.payload, None, key.video, None).run.map if key.mode == "aerial" else None
    except StreamError:
        return None


def _describe_stream(path: Path) -> dict[str, Any]:
    reader, census = RecordReader(), None
    for record in streamfile.records(path, reader):
        census = census or _Census(record)
        census.count(record)
    if census is None:
        raise streamfile.unreadable(path)
    census.lose_until(reader.frames or 0)
    video, size = census.first.video, path.stat().st_size
    span_us = max(census.last.stamps[-1].time_us - census.first.stamps[0].time_us, 0)
    seconds = span_us / 1e6 + float(1 / video.fps)
    return {
        "kind": "stream",
        "version": VERSION,
        "mode": census.first.mode,
        "width": video.width,
        "height": video.height,
        "fps": float(video.fps),
        "frames": census.frames,
        "key_frames": census.keys,
        "seconds": seconds,
        "bytes": size,
        "bitrate": 8 * size / seconds,
        "whole": reader.frames is not None,
        "lost": census.lost,
        "poses": census.poses,
        **{end: {"lat": place.lat, "lon": place.lon} for end, place in census.track.items()},
        **({"map": needed} if (needed := _map_needed(census.first)) else {}),
        **({"focal": video.camera.focal} if video.camera else {}),
        **({"tone": {"low": video.tone.low, "high": video.tone.high}} if video.tone else {}),
    }
