"""What a map holds, and whether all of it is intact."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from onboard.maps.atlas import Map
from onboard.maps.store import VERSION, MapError, Store


def describe(folder: Path) -> dict[str, Any]:
    """Facts for `overfly info`. It reads every file of the current edition, and counts the bad ones as `damaged`."""
    store = Store(folder)
    manifest = store.manifest()
    tiles = frames = size = damaged = 0
    for digest in manifest.sheets.values():
        try:
            sheet = store.get_sheet(digest)
        except MapError:
            damaged += 1
            continue
        tiles, frames = tiles + len(sheet.tiles), frames + len(sheet.frames)
        for listed in [digest, *sheet.tiles.values(), *(entry.picture for entry in sheet.frames if entry.picture)]:
            try:
                size += len(store.get(listed))
            except MapError:
                damaged += 1
    left, top, right, bottom = manifest.bounds
    return {
        "kind": "map",
        "version": VERSION,
        "hash": manifest.name(),
        "pictures": "16-bit grey" if manifest.tone else "colour" if manifest.colour else "grey",
        "width": right - left,
        "height": bottom - top,
        "metres_per_pixel": manifest.resolution,
        **dict(zip(("north", "south", "west", "east"), (round(edge, 7) for edge in manifest.edges()), strict=True)),
        "sources": [source.name for source in manifest.sources],
        "frames": frames,
        "tiles": tiles,
        "bytes": size,
        "editions": len(list(folder.glob("editions/*.json"))),
        "damaged": damaged,
        **({"warnings": ["some files are missing or damaged; copy the map again, or rebuild it"]} if damaged else {}),
    }


def write_table(atlas: Map, path: Path) -> None:
    """The table of frames as CSV: where the aircraft said that it was, and where each frame's centre lies."""
    entries = [entry for key in atlas.manifest.sheets for entry in atlas.sheet(key).frames]
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(
            ["flight", "frame", "lat", "lon", "height", "x", "y", "centre_lat", "centre_lon", "turn", "scale"]
        )
        for row in sorted(entries, key=lambda entry: (entry.source, entry.frame)):
            middle = atlas.manifest.position(row.x, row.y)
            said, found = (row.lat, row.lon, row.height), (row.x, row.y, f"{middle.lat:.8f}", f"{middle.lon:.8f}")
            table.writerow([row.source, row.frame, *said, *found, row.turn, row.scale])
