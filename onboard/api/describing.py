"""Says what a file holds, without decoding pictures."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

from onboard import flights
from onboard.errors import StreamError
from onboard.maps import describe as describe_map
from onboard.maps import is_map
from onboard.modes.aerial.payload import unpack
from onboard.modes.fixed.decoder import checksum
from onboard.modes.fixed.header import read_header
from onboard.modes.screen.payload import KeyHeader, KeyType
from onboard.pose import Position
from onboard.stream import streamfile
from onboard.stream.bits import BitReader
from onboard.stream.records import VERSION, Record, RecordReader
from onboard.stream.stamps import Stamp


def info(path: str | Path) -> dict[str, Any]:
    """What `overfly info --json` prints. Its `kind` says what the file is."""
    path = Path(path)
    if streamfile.is_stream(path):
        return _describe_stream(path)
    return describe_map(path) if is_map(path) else flights.describe(path)


class _Survivors:
    """Tells which frames of a whole record can be decoded, as some lean on a record before their sync point."""

    def __init__(self) -> None:
        self._anchor: int | None = None  # What names the last fixed group's key frame, or a screen's last full key.
        self._waiting = False

    def of(self, record: Record) -> Sequence[Stamp]:
        try:
            if record.mode == "fixed":
                return self._of_group(record)
            if record.key:
                self._waiting = record.mode == "screen" and not self._has_dictionary(record)
        except StreamError:
            self._anchor, self._waiting = None, True
        return () if self._waiting else record.stamps

    def _of_group(self, record: Record) -> Sequence[Stamp]:
        header = read_header(BitReader(record.payload), record.video, len(record.stamps))
        anchored = header.follows in (None, self._anchor)
        kept = [anchored or lean.before is None for lean in header.leans]
        self._anchor = checksum(record.payload) if kept[-1] else None
        return list(compress(record.stamps, kept))

    def _has_dictionary(self, key: Record) -> bool:
        header = KeyHeader.read(BitReader(key.payload))
        if header.type != KeyType.LIGHT:
            self._anchor = header.tag
        return header.tag == self._anchor


class _Census:
    def __init__(self, first: Record, start: int) -> None:
        self.first = self.last = first
        self.frames = self.keys = self.poses = 0
        self.next_index = start
        self.lost: list[list[int]] = []
        self.track: dict[str, Position] = {}
        self._survivors = _Survivors()

    def count(self, record: Record) -> None:
        self.last = record
        self.keys += record.key
        for stamp in self._survivors.of(record):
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
        census = census or _Census(record, reader.start or 0)
        census.count(record)
    if census is None:
        raise streamfile.unreadable(path)
    census.lose_until(max(reader.frames or 0, census.last.stamps[-1].index + 1))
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
