"""A map's folder, as specified in docs/maps.md: files named by their content, under one manifest.

Nothing is ever rewritten, so a new edition is made by one rename, and streams coded against an old one still decode.
"""

from __future__ import annotations

import hashlib
import json
import math
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from onboard.errors import InputError
from onboard.outputs import replacing
from onboard.pose import Floats, Position

VERSION = 1
MANIFEST = "map.json"
TILE = 256
TOP_LEVEL = 4
SHEET = TILE << TOP_LEVEL  # A sheet lists the tiles and frames of a square that one tile of the top level covers.
_FORMAT = "overfly map"
_DIGITS = 32
_MAX_FILE_BYTES = 1 << 28


class MapError(InputError):
    """The map is not the one that is needed, or a part of it is damaged."""


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


def canonical(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


@dataclass(frozen=True)
class Origin:
    """What a map was made from: a flight with its camera's size and focal length, or an orthophoto."""

    name: str
    frames: int = 0
    width: int = 0
    height: int = 0
    focal: float | None = None


@dataclass(frozen=True)
class Entry:
    """A row of the table of frames.

    `lat`, `lon` and `height` are what the aircraft said. `homography` takes the frame's pixels to the map's, and its
    centre to `x`, `y`. `turn` (degrees) and `scale` are what the pose's own guess needed to agree with that. `picture`
    is the digest of the frame's file, if it was kept.
    """

    source: int
    frame: int
    lat: float
    lon: float
    height: float | None
    x: float
    y: float
    homography: list[float]
    turn: float
    scale: float
    picture: str | None


@dataclass
class Sheet:
    """`tiles` has a file's digest for each "level/column/row"."""

    tiles: dict[str, str] = field(default_factory=dict)
    frames: list[Entry] = field(default_factory=list)


@dataclass(frozen=True)
class Manifest:
    """Pixel (0, 0) is centred on `lat`, `lon`; x runs east and y south, by `resolution` metres.

    `tone` is the 16-bit counts that levels 0 and 255 stand for. `bounds` is left, top, right and bottom in pixels.
    `sheets` has a file's digest for each "column/row".
    """

    lat: float
    lon: float
    resolution: float
    colour: bool
    tone: list[int] | None = None
    bounds: list[int] = field(default_factory=list)
    sources: list[Origin] = field(default_factory=list)
    sheets: dict[str, str] = field(default_factory=dict)

    @property
    def origin(self) -> Position:
        return Position(self.lat, self.lon)

    def position(self, x: float, y: float) -> Position:
        return self.origin.moved(-y * self.resolution, x * self.resolution)

    def pixel(self, position: Position) -> Floats:
        north, east = self.origin.offset_to(position)
        return np.array([east / self.resolution, -north / self.resolution])

    def edges(self) -> tuple[float, float, float, float]:
        """North, south, west and east, in degrees."""
        left, top, right, bottom = (edge - 0.5 for edge in self.bounds)
        first, last = self.position(left, top), self.position(right, bottom)
        return first.lat, last.lat, first.lon, first.lon + (last.lon - first.lon) % 360

    def name(self) -> str:
        """The content hash. Through the sheets it covers every byte of the map."""
        return digest_of(canonical(asdict(self)))


def is_map(path: Path) -> bool:
    return (path / MANIFEST).is_file()


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, digest: str) -> Path:
        if not re.fullmatch(f"[0-9a-f]{{{_DIGITS}}}", digest):
            raise MapError(f"the map {self.folder} lists a file that cannot exist; copy it again, or rebuild it")
        return self.folder / "data" / digest[:2] / digest[2:]

    def put(self, data: bytes) -> str:
        digest = digest_of(data)
        path = self._path(digest)
        if not path.is_file() or path.read_bytes() != data:
            _write(path, data)
        return digest

    def get(self, digest: str) -> bytes:
        path = self._path(digest)
        try:
            data = _read(path)
        except OSError:
            data = b""
        if digest_of(data) != digest:
            raise MapError(f"the map's file {path} is missing or damaged; copy the map again")
        return data

    def put_sheet(self, sheet: Sheet) -> str:
        return self.put(canonical(asdict(sheet)))

    def get_sheet(self, digest: str) -> Sheet:
        fields = json.loads(self.get(digest))
        return Sheet(fields["tiles"], [Entry(**entry) for entry in fields["frames"]])

    def publish(self, manifest: Manifest) -> None:
        """Makes this the current edition."""
        fields = {"format": _FORMAT, "version": VERSION, "hash": manifest.name(), **asdict(manifest)}
        for path in (self.folder / "editions" / f"{manifest.name()}.json", self.folder / MANIFEST):
            _write(path, json.dumps(fields, indent=1).encode() + b"\n")

    def manifest(self, edition: str | None = None) -> Manifest:
        """The current edition, or the one whose hash starts so."""
        if not is_map(self.folder):
            raise MapError(f"{self.folder} is not a map, as it has no {MANIFEST}; make one with 'overfly map build'")
        current = _parse(self.folder / MANIFEST)
        if edition is None or current.name().startswith(edition):
            return current
        for path in self.folder.glob(f"editions/{edition}*.json"):
            return _parse(path)
        raise MapError(
            f"the stream needs the map {edition}, and {self.folder} is the map {current.name()[: len(edition)]}; "
            "give the one that the aircraft had"
        )


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def _read(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() and path.stat().st_size <= _MAX_FILE_BYTES else b""


def _parse(path: Path) -> Manifest:
    damaged = MapError(f"{path} is damaged, or is not Overfly's; copy the map again, or rebuild it")
    try:
        fields: dict[str, Any] = dict(json.loads(_read(path)))
        if fields.pop("format") != _FORMAT:
            raise damaged
        version, name = fields.pop("version"), fields.pop("hash")
        if version > VERSION:
            raise MapError(f"{path} has format version {version}, newer than this Overfly reads; upgrade it")
        fields["sources"] = [Origin(**source) for source in fields["sources"]]
        manifest = Manifest(**fields)
        if version != VERSION or manifest.name() != name or not 0 < manifest.resolution < math.inf:
            raise damaged
    except MapError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise damaged from error
    return manifest
