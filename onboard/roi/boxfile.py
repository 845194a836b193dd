"""A file of boxes for each frame, as trackers, detectors and spreadsheets write it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from onboard.errors import InputError
from onboard.frame import Box, Video
from onboard.roi.spelling import MAX_REGIONS, clipped
from onboard.textfile import Row, Table, parse_number, read_table

_MAX_BYTES = 16_000_000
_NAMES = {
    "frame": ("frame", "frame_id", "frame_no", "frame_number", "frame_num", "frame_index", "frame_idx"),
    "index": ("index",),
    "x": ("x", "left", "x1", "xmin", "x_min", "bb_left"),
    "y": ("y", "top", "y1", "ymin", "y_min", "bb_top"),
    "w": ("w", "width", "bb_width"),
    "h": ("h", "height", "bb_height"),
    "right": ("right", "x2", "xmax", "x_max"),
    "bottom": ("bottom", "y2", "ymax", "y_max"),
}
_MEANINGS = {name + unit: key for key, names in _NAMES.items() for name in names for unit in ("", "_px", "_pixels")}
_INSTEAD_OF_FRAMES = ("time", "time_s", "timestamp", "file", "filename", "file_name", "image", "image_id", "track_id")
_SCORE_SIZE = 2  # A last number that is never larger is a score or a flag, not a height.
_LAYOUT = "write x,y,w,h on a line for each frame, or name the columns frame,x,y,w,h"

_Entry = tuple[Row, float | None, list[float | None]]
"""A row, its frame number and its x, y, w, h."""


def _require_unbroken(table: Table, rows: list[Row]) -> None:
    """Where rows count the frames, empty ones may be slips or frames with no box.

    One alone is taken for a slip, since a box that is a frame early does no harm. Double spacing is let pass too.
    """
    gaps = [below.line - above.line - 1 for above, below in pairwise(rows)]
    if sum(gaps) > 1 and set(gaps) != {1}:
        above = next(row for row, gap in zip(rows, gaps, strict=False) if gap)
        remedy = "delete such lines, or write 0,0,0,0 on them for frames with no box"
        raise table.error(above, f"the next line has no box, and may or may not stand for a frame; {remedy}")


def _named(table: Table, names: list[str], rows: list[Row]) -> Iterator[_Entry]:
    columns = {_MEANINGS[name]: at for at, name in reversed(list(enumerate(names))) if name in _MEANINGS}
    corners = {"right", "bottom"} <= columns.keys()
    wanted = ("x", "y", "right", "bottom") if corners else ("x", "y", "w", "h")
    if missing := [name for name in wanted if name not in columns]:
        raise InputError(f"{table.path} has no column for {' or '.join(missing)}; {_LAYOUT}")
    if "index" in columns:
        columns.setdefault("frame", columns["index"])
    if "frame" not in columns:
        if other := next((name for name in names if name in _INSTEAD_OF_FRAMES), None):
            raise InputError(f"{table.path} has a column {other} but none called frame; add one that counts from 0")
        _require_unbroken(table, rows)
    for count, row in enumerate(rows):
        x, y, w, h = (table.number(row, columns[name]) for name in wanted)
        if corners and x is not None and y is not None and w is not None and h is not None:
            w, h = w - x, h - y
        yield row, table.number(row, columns["frame"]) if "frame" in columns else count, [x, y, w, h]


def _is_turned_box(values: list[float | None]) -> bool:
    """Whether these are four corners in turn, as in VOT's files. Opposite ones then share their middle."""
    known = [value or 0 for value in values]
    return len(known) == 8 and all(abs(sum(known[axis::4]) - sum(known[axis + 2 :: 4])) <= 2 for axis in (0, 1))


def _bounds(corners: list[float | None]) -> list[float | None]:
    xs, ys = ([value or 0 for value in corners[axis::2]] for axis in (0, 1))
    return [min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)]


def _unnamed(table: Table) -> Iterator[_Entry]:
    rows = table.numeric_rows(4)
    # A slip in the first row would pass for a title, and put every box on the wrong frame.
    above = table.rows[: len(table.rows) - len(rows)][-1:]
    if above and sum(parse_number(cell) is not None for cell in above[0].cells) * 2 > max(len(above[0].cells), 3):
        rows = above + rows
    numbered = bool(rows) and len(rows[0].cells) % 4 == 1
    if not numbered:
        _require_unbroken(table, rows)
    numbers = [[table.number(row, column) for column in range(len(row.cells))] for row in rows]
    wide = any(value and value > _SCORE_SIZE for values in numbers for value in values[1:])
    if wide and 0 < max((values[-1] or 0 for values in numbers), default=0) <= _SCORE_SIZE:
        raise InputError(f"the lines of {table.path} seem to end in a score; name its columns in a first line")
    polygons = all(map(_is_turned_box, numbers))
    for count, (row, cells) in enumerate(zip(rows, numbers, strict=True)):
        values = _bounds(cells) if polygons else cells
        frame = values.pop(0) if numbered else count
        if len(values) % 4 and any(value is not None for value in values):
            raise table.error(row, f"{len(row.cells)} numbers do not make boxes; {_LAYOUT}")
        for at in range(0, len(values) - 3, 4):
            yield row, frame, values[at : at + 4]


def _checked(table: Table, entry: _Entry) -> tuple[int, list[float]] | None:
    row, frame, values = entry
    known = [value for value in values if value is not None]
    if not known or known in ([0] * 4, [-1] * 4):  # All three are ways to say that the target is out of sight.
        return None
    if frame is None or frame < 0 or frame % 1:
        raise table.error(row, "the frame must be a whole number, counted from 0")
    if len(known) < 4 or min(known[2:]) < 0:
        raise table.error(row, f"a box needs a place and a size of no less than zero; {_LAYOUT}")
    return int(frame), known


def read_boxes(path: Path, video: Video) -> dict[int, list[Box]]:
    """The boxes by frame number, from 0, cut to the picture."""
    table = read_table(path, "boxes file", _MAX_BYTES)
    header = table.header(_MEANINGS.__contains__, least=3)
    entries = _unnamed(table) if header is None else _named(table, *header)
    given = [checked for entry in entries if (checked := _checked(table, entry))]
    if not given:
        raise InputError(f"{path} holds no boxes; {_LAYOUT}")
    if max(max(values) for _, values in given) <= 1:
        raise InputError(f"the boxes in {path} are shares of the picture; give them in pixels")
    boxes: dict[int, list[Box]] = {}
    for frame, (x, y, w, h) in given:
        if box := clipped(x, y, w, h, video):
            boxes.setdefault(frame, []).append(box)
    if not boxes:
        size = f"{video.width}x{video.height}"
        raise InputError(f"every box in {path} is outside the {size} picture; give them in this video's pixels")
    if max(map(len, boxes.values())) > MAX_REGIONS:
        raise InputError(f"{path} has more than {MAX_REGIONS} boxes in one frame; keep the ones that matter")
    return boxes
