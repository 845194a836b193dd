"""Reads a map a piece at a time, in bounded memory, from any number of threads."""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from onboard.maps.geometry import nearest_level, shrinking, similarity, squares_under
from onboard.maps.preview import Preview, preview
from onboard.maps.raster import Raster
from onboard.maps.store import SHEET, TILE, TOP_LEVEL, Entry, Manifest, MapError, Sheet, Store
from onboard.motion.geometry import project
from onboard.pose import Floats, Pose

_CACHE_BYTES = 64 << 20
_SHEET_BYTES = 1 << 18  # What a sheet counts for in the cache.
_AHEAD = (0, 1, 2, 3)  # What is loaded ahead, in steps of the aircraft's latest movement.
_AHEAD_MARGIN = 0.1
_AHEAD_VIEWS = 2
MAX_WINDOW_TILES = 1024


class Area(NamedTuple):
    """A rectangle of tiles."""

    level: int
    columns: range
    rows: range

    @classmethod
    def under(cls, level: int, points: Floats) -> Area:
        """Covers points given in that level's pixels."""
        (left, top), (right, bottom) = (
            np.floor(end / TILE).astype(int).tolist() for end in (points.min(0), points.max(0))
        )
        return cls(level, range(left, right + 1), range(top, bottom + 1))

    def holds(self, other: Area) -> bool:
        spans = ((self.columns, other.columns), (self.rows, other.rows))
        return self.level == other.level and all(part[0] in whole and part[-1] in whole for whole, part in spans)

    def size(self) -> int:
        return len(self.columns) * len(self.rows)

    def tiles(self) -> Iterator[tuple[int, int, int]]:
        return ((self.level, column, row) for row in self.rows for column in self.columns)


@dataclass(frozen=True)
class Window:
    area: Area
    raster: Raster

    @property
    def to_map(self) -> Floats:
        """From this window's pixels to those of the map's finest level."""
        shift = similarity(1, self.area.columns[0] * TILE, self.area.rows[0] * TILE)
        return np.asarray(np.linalg.inv(shrinking(self.area.level)) @ shift)


class View(NamedTuple):
    """Where a frame is listed: a sheet, and a place in its table."""

    column: int
    row: int
    place: int


class Sight(NamedTuple):
    """What the camera last saw: its footprint from the aircraft's position, and map pixels to one of its own."""

    footprint: Floats
    scale: float


def tile_key(level: int, column: int, row: int) -> tuple[str, str]:
    """The sheet that lists a tile, and its name there."""
    return f"{column >> TOP_LEVEL - level}/{row >> TOP_LEVEL - level}", f"{level}/{column}/{row}"


class Map:
    """One edition of a map. `name` is its content hash; `warnings` has a line for each damaged file met so far."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.store = Store(folder)
        self.manifest = manifest
        self.name = manifest.name()
        self.sight: Sight | None = None
        self._damage: dict[str, str] = {}
        self._cache: OrderedDict[str, Raster | Sheet] = OrderedDict()
        self._cached_bytes = 0
        self._lock = threading.Lock()

    @property
    def warnings(self) -> list[str]:
        return list(self._damage.values())

    def status(self) -> str:
        """The map's short name, and what is wrong with it."""
        damage = self.warnings
        return self.name[:8] + (f" (flying without {len(damage)} of its files: {damage[0]})" if damage else "")

    def _load(self, digest: str, *, sheet: bool = False) -> Raster | Sheet:
        with self._lock:
            if digest in self._cache:
                self._cache.move_to_end(digest)
                return self._cache[digest]
        if digest in self._damage:
            raise MapError(self._damage[digest])
        try:
            loaded = self.store.get_sheet(digest) if sheet else Raster.from_bytes(self.store.get(digest))
        except (ValueError, TypeError, KeyError) as error:
            foreign = f"the map {self.store.folder} holds a file that is not Overfly's; rebuild it"
            self._damage[digest] = str(error) if isinstance(error, MapError) else foreign
            raise MapError(self._damage[digest]) from error
        with self._lock:
            if digest not in self._cache:
                self._cache[digest] = loaded
                self._cached_bytes += _weight(loaded)
            while self._cached_bytes > _CACHE_BYTES:
                self._cached_bytes -= _weight(self._cache.popitem(last=False)[1])
        return loaded

    def sheet(self, key: str) -> Sheet:
        digest = self.manifest.sheets.get(key)
        return Sheet() if digest is None else cast(Sheet, self._load(digest, sheet=True))

    def raster(self, digest: str) -> Raster:
        return cast(Raster, self._load(digest))

    def tile(self, level: int, column: int, row: int) -> Raster | None:
        """None where the map shows nothing. Like all that reads a file, it raises MapError if that is damaged."""
        sheet, name = tile_key(level, column, row)
        digest = self.sheet(sheet).tiles.get(name)
        return None if digest is None else self.raster(digest)

    def tiles(self, level: int) -> Iterator[tuple[int, int, Raster]]:
        """The column, row and picture of every tile of a level."""
        for key in self.manifest.sheets:
            for name, digest in self.sheet(key).tiles.items():
                found, column, row = map(int, name.split("/"))
                if found == level:
                    yield column, row, self.raster(digest)

    def holds(self, area: Area) -> bool:
        """Whether any of these tiles is on the map."""
        return any(name in self._readable(sheet).tiles for sheet, name in (tile_key(*tile) for tile in area.tiles()))

    def _readable(self, key: str) -> Sheet:
        try:
            return self.sheet(key)
        except MapError:
            return Sheet()

    def window(self, area: Area, *, mend: bool = False) -> Window:
        """Tiles side by side. With `mend`, a damaged one counts as unknown ground."""
        raster = Raster.unknown(len(area.columns) * TILE, len(area.rows) * TILE, colour=self.manifest.colour)
        for level, column, row in area.tiles():
            try:
                tile = self.tile(level, column, row)
            except MapError:
                if mend:
                    continue
                raise
            if tile is not None:
                raster.paste(tile, (column - area.columns[0]) * TILE, (row - area.rows[0]) * TILE)
        return Window(area, raster)

    def area_around(self, footprint: Floats, scale: float, margin: float) -> Area:
        """The tiles under a footprint, and `margin` of its size beyond, for a frame of `scale` map pixels to each."""
        level = min(nearest_level(scale), TOP_LEVEL)
        points = project(shrinking(level), footprint)
        beyond = margin * np.ptp(points, axis=0).max()
        return Area.under(level, np.array([points.min(axis=0) - beyond, points.max(axis=0) + beyond]))

    def entry(self, view: View) -> Entry | None:
        frames = self.sheet(f"{view.column}/{view.row}").frames
        return frames[view.place] if 0 <= view.place < len(frames) else None

    def picture(self, view: View) -> Raster | None:
        entry = self.entry(view)
        return self.raster(entry.picture) if entry and entry.picture else None

    def views_near(self, place: Floats, distance: float) -> list[View]:
        """The frames whose centres are within a distance of a place, all in map pixels, nearest first."""
        found = []
        for column, row in squares_under(place + np.array([[-distance], [distance]]), SHEET):
            for index, entry in enumerate(self._readable(f"{column}/{row}").frames):
                away = ((entry.x - place[0]) ** 2 + (entry.y - place[1]) ** 2) ** 0.5
                if away <= distance:
                    found.append((away, View(column, row, index)))
        return [view for _, view in sorted(found)]

    def prefetch(self, pose: Pose | None, earlier: Pose | None = None) -> None:
        """Loads what lies under the aircraft and ahead of it, given its pose now and a second or so ago."""
        if pose is None or pose.position is None:
            return
        here = self.manifest.pixel(pose.position)
        step = here - self.manifest.pixel(earlier.position) if earlier and earlier.position else np.zeros(2)
        if not np.isfinite(here + step).all():
            return
        footprint, scale = self.sight or Sight(np.array([[-TILE, -TILE], [TILE, TILE]], np.float64), 1)
        for ahead in reversed(_AHEAD):  # The nearest come last, so that they are the last to leave the cache.
            seen = footprint + here + ahead * step
            area = self.area_around(seen, scale, _AHEAD_MARGIN)
            for tile in area.tiles() if area.size() <= MAX_WINDOW_TILES else ():
                with contextlib.suppress(MapError):
                    self.tile(*tile)
            with contextlib.suppress(MapError):
                for view in self.views_near(seen.mean(axis=0), min(np.ptp(seen, axis=0).max() / 2, SHEET))[
                    :_AHEAD_VIEWS
                ]:
                    self.picture(view)

    def preview(self) -> Preview:
        return preview(self)


_opened: weakref.WeakValueDictionary[tuple[Path, str], Map] = weakref.WeakValueDictionary()


def open_map(folder: Path, edition: str | None = None) -> Map:
    """The current edition, or the one whose hash starts so. All who open the same one share its cache."""
    opened = Map(folder, Store(folder).manifest(edition))
    return _opened.setdefault((folder.resolve(), opened.name), opened)


def _weight(loaded: Raster | Sheet) -> int:
    return loaded.nbytes if isinstance(loaded, Raster) else _SHEET_BYTES
