"""Writes a new edition of a map: new tiles and frames on top of those of an old one, if there is one."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import fcntl
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onboard.errors import InputError
from onboard.maps.atlas import Map, tile_key
from onboard.maps.raster import CELL, Raster
from onboard.maps.store import SHEET, TILE, TOP_LEVEL, Entry, Manifest, Origin, Sheet, Store, is_map
from onboard.outputs import replacing

PREVIEW = "preview.png"
_LOCK = ".overfly-lock"


class Edition:
    """Starts as what the manifest lists, and changes nothing that a reader sees until `publish`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.manifest = manifest
        self.old = Map(folder, manifest)
        self._store = Store(folder)
        self._sheets: dict[str, Sheet] = {}
        self._changed: set[tuple[int, int]] = set()
        self._bounds = list(manifest.bounds)
        self._sources = list(manifest.sources)

    def _sheet(self, key: str) -> Sheet:
        if key not in self._sheets:
            self._sheets[key] = copy.deepcopy(self.old.sheet(key))
        return self._sheets[key]

    def put(self, raster: Raster) -> str:
        """Stores a picture, to a quarter of a level for 16-bit counts and otherwise to a whole one."""
        return self._store.put(raster.to_bytes(4 if self.manifest.tone is None else 2))

    def add_source(self, source: Origin) -> int:
        self._sources.append(source)
        return len(self._sources) - 1

    def add_frame(self, entry: Entry) -> None:
        self._sheet(f"{int(entry.x // SHEET)}/{int(entry.y // SHEET)}").frames.append(entry)

    def set_tile(self, column: int, row: int, tile: Raster) -> None:
        """Sets a tile of the finest level, unless it shows nothing."""
        if not tile.known.any():
            return
        self._set(0, column, row, tile)
        self._changed.add((column, row))
        seen = np.argwhere(tile.known)[:, ::-1] * CELL + np.array([column, row]) * TILE
        seen = np.r_[seen, seen + CELL, np.reshape(self._bounds, (-1, 2))].astype(int)
        self._bounds = [*seen.min(axis=0).tolist(), *seen.max(axis=0).tolist()]

    def _set(self, level: int, column: int, row: int, tile: Raster) -> None:
        sheet, name = tile_key(level, column, row)
        self._sheet(sheet).tiles[name] = self.put(tile)

    def _overview(self, level: int, column: int, row: int) -> Raster:
        below = Raster.unknown(2 * TILE, 2 * TILE, colour=self.manifest.colour)
        for across, down in ((0, 0), (1, 0), (0, 1), (1, 1)):
            sheet, name = tile_key(level - 1, 2 * column + across, 2 * row + down)
            if digest := self._sheet(sheet).tiles.get(name):
                below.paste(self.old.raster(digest), across * TILE, down * TILE)
        return below.halved()

    def publish(self) -> Map:
        if not self._changed:
            raise InputError("the input shows no ground that a map could hold; check the pictures and their positions")
        changed = self._changed
        for level in range(1, TOP_LEVEL + 1):
            changed = {(column >> 1, row >> 1) for column, row in changed}
            for column, row in sorted(changed):
                self._set(level, column, row, self._overview(level, column, row))
        sheets = self.manifest.sheets | {key: self._store.put_sheet(sheet) for key, sheet in self._sheets.items()}
        manifest = dataclasses.replace(self.manifest, bounds=self._bounds, sources=self._sources, sheets=sheets)
        self._store.publish(manifest)
        published = Map(self._store.folder, manifest)
        with replacing(self._store.folder / PREVIEW) as scratch:
            scratch.write_bytes(published.preview().png)
        return published


@contextlib.contextmanager
def writing(folder: Path, *, over_map: bool) -> Iterator[None]:
    """Makes a map's folder if need be, and keeps other writers out. A new folder is removed if the block fails."""
    if is_map(folder) and not over_map:
        raise InputError(f"{folder} is a map already; use 'overfly map add', another name, or --force to start anew")
    new = not folder.exists()
    # What a build that was killed leaves behind may be built over.
    if (
        not new
        and not is_map(folder)
        and (not folder.is_dir() or (any(folder.iterdir()) and not (folder / _LOCK).exists()))
    ):
        raise InputError(f"{folder} exists and is not a map; choose a new or an empty folder")
    if not folder.parent.is_dir():
        raise InputError(f"the folder {folder.parent} does not exist; create it, or choose another output")
    folder.mkdir(exist_ok=True)
    with (folder / _LOCK).open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another program is writing the map {folder}; wait for it to end") from error
        try:
            yield
        finally:
            if new and not is_map(folder):
                shutil.rmtree(folder)
