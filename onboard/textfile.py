"""Text files and tables, as editors, Windows and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import math
import re
import stat
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from onboard.errors import InputError

MAX_BYTES = 64_000_000
_SAMPLE_LINES = 200  # Enough to get past any title block when guessing the separator.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_FOREIGN = re.compile(rb"[\x80-\xff]{4}")  # No western word has so many accents in a row.
_CONTROL = re.compile(r"[\x00-\x08]")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # Not a spreadsheet's #REF! or #N/A.
_NO_VALUE = frozenset({"", "-", "--", "na", "n/a", "nan", "-nan", "null", "none", "#n/a"})
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_USUAL = re.compile(r"-?\d{1,20}(\.\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_FRACTION = re.compile(r"[+-]?\d+([.,])\d+")


def _unreadable(path: Path, what: str, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"the {what} {path} does not exist; check the name")
    return InputError(f"cannot read the {what} {path}: {error.strerror}; check the name and rights")


def check_file(path: Path, what: str = "file", limit: int = MAX_BYTES) -> None:
    """Refuses anything but a readable file that is not empty and is within the limit."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"the {what} {path} is a folder, a pipe or a device; give a plain file")
        path.open("rb").close()
    except OSError as error:
        raise _unreadable(path, what, error) from error
    if status.st_size > limit:
        raise InputError(f"the {what} {path} is over the limit of {limit / 1e6:g} MB; check the name, or split it")
    if not status.st_size:
        raise InputError(f"the {what} {path} is empty; save or copy it again")


def read_bytes(path: Path, what: str = "file", limit: int = MAX_BYTES) -> bytes:
    check_file(path, what, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, what, error) from error


def decode_text(data: bytes) -> str:
    """Text with plain line ends, from Unicode of any width. A byte that is not UTF-8 is taken as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:256].rstrip(b"\0")
    if encoding is None and start.count(0) * 3 > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = data.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape")
    text = text if text.isascii() else text.translate(_WESTERN)
    # A card that lost power pads a file with zeros, and DOS tools end one with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_text(data: bytes) -> bool:
    """Zero bytes do not count against it, as a power cut leaves them in text too."""
    return not _CONTROL.search(decode_text(data).replace("\0", ""))


def read_text(path: Path, what: str = "file", limit: int = MAX_BYTES) -> str:
    """A text file's contents. A code fence round them is blanked, so that line numbers still hold."""
    text = decode_text(read_bytes(path, what, limit))
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"the {what} {path} is not text at line {line}; mend that, or save it as plain text or CSV")
    if text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^[ \t]*```.*$", "", text)
    if not text.strip():
        raise InputError(f"the {what} {path} is empty; save or copy it again")
    return text


def read_settings(path: Path, what: str, limit: int) -> str:
    """As `read_text`, for a file with names and paths in it, which a wrong guess at its code page would change."""
    text, data = read_text(path, what, limit), read_bytes(path, what, limit)
    if 0 not in data:
        for line, raw in enumerate(data.splitlines(), 1):
            setting = raw.partition(b"#")[0]
            if _FOREIGN.search(setting) and "\ufffd" in setting.decode(errors="replace"):
                raise InputError(f"the {what} {path} is in an unknown code page at line {line}; save it as UTF-8")
    return text


def _tidied(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-").rstrip("°")
    return text.strip()


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or a decimal comma, or None."""
    text = _tidied(text).replace(",", ".")
    value = float(text) if _PLAIN.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def column_key(name: str) -> str:
    """A name with its spelling levelled: `Rel. Alt (m)` and `relAlt_M` both give `rel_alt_m`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return "_".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_blank(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.casefold() in _NO_VALUE


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table:
    """The rows of a file that hold anything, with each cell trimmed."""

    def __init__(self, path: Path, rows: list[Row], separator: str, comments: Sequence[Row] = ()) -> None:
        self.path = path
        self.rows = rows
        self._comments = comments
        self._separator = separator

    def error(self, row: Row, text: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {text}")

    def number(self, row: Row, column: int) -> float | None:
        """A cell's value, or None if it has none."""
        cell = row.cell(column)
        if _USUAL.fullmatch(cell) and self._decimal_mark == ".":
            return float(cell)
        cell = _tidied(cell)
        if is_blank(cell):
            return None
        if _EITHER_WAY.fullmatch(cell) and cell[-4] != self._decimal_mark:
            raise self.error(row, f"{cell!r} can be read two ways; save numbers with no thousands separator")
        value = parse_number(cell)
        if value is None and (grouped := _GROUPED.fullmatch(cell)):
            value = parse_number(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
        if value is None:
            raise self.error(row, f"{cell[:40]!r} in column {column + 1} is not a plain number; correct or empty it")
        return value

    def header(self, is_known: Callable[[str], bool], least: int = 2) -> tuple[list[str], list[Row]] | None:
        """The first row with `least` known names, as column keys, and the rows below it."""
        candidates = [*self.rows[:_SAMPLE_LINES], *reversed(self._comments)]  # numpy writes its header as a comment.
        found = [sum(is_known(column_key(cell)) for cell in set(row.cells)) for row in candidates]
        for at, known in enumerate(found):
            if known >= least and known >= max(found[at : at + 2]):  # Group names may stand above the real ones.
                line, names = candidates[at]
                below = [row for row in self.rows if row.line > line and row.cells != names]
                return [column_key(name) for name in names], below
        return None

    def numeric_rows(self, least: int) -> list[Row]:
        """The rows from the first on that has at least this many cells, all numbers or blank."""
        for at, row in enumerate(self.rows):
            if len(row.cells) >= least and all(is_blank(c) or parse_number(c) is not None for c in row.cells):
                return self.rows[at:]
        return []

    @cached_property
    def _decimal_mark(self) -> str:
        """What the cells that can be read only one way use; failing those, what goes with the separator."""
        cells = [cell for row in self.rows[:_SAMPLE_LINES] for cell in row.cells if _FRACTION.fullmatch(cell)]
        plain = [cell for cell in cells if not _EITHER_WAY.fullmatch(cell)]
        commas = sum("," in cell for cell in plain or cells)
        return "," if commas * 2 > len(plain or cells) and (plain or self._separator != ",") else "."


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        text = line.strip() if separator == " " else line
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _guess_separator(lines: Iterable[str]) -> str:
    """The separator that lays bare the most numbers; between equals, the rarer character."""
    sample = [line[:4000] for line in lines]

    def merit(separator: str) -> tuple[int, bool]:
        rows = [_split(line, separator) for line in sample]
        numbers = sum(
            bool(_GROUPED.fullmatch(cell)) or parse_number(cell) is not None for cells in rows for cell in cells
        )
        return numbers, sum(separator in line for line in sample) * 2 > len(sample)

    return max(_SEPARATORS, key=merit)


def read_table(path: Path, what: str = "table", limit: int = MAX_BYTES) -> Table:
    """Reads cells parted by commas, semicolons, tabs, bars or spaces. Lines that start with # are left out."""
    numbered = list(enumerate(read_text(path, what, limit).split("\n"), 1))
    lines = [(at, line) for at, line in numbered if line.strip() and not _COMMENT.match(line)]
    remarks = [(at, line.lstrip("# \t")) for at, line in numbered[:_SAMPLE_LINES] if _COMMENT.match(line)]
    declared = re.fullmatch(r'"?sep=([\t;|, ])"?[\t;|, ]*', lines[0][1], re.IGNORECASE) if lines else None
    try:
        separator = declared[1] if declared else _guess_separator(line for _, line in lines[:_SAMPLE_LINES])
        rows = [Row(at, cells) for at, line in lines[bool(declared) :] if (cells := _split(line, separator))]
        comments = [Row(at, _split(line, separator)) for at, line in remarks if lines and at < lines[0][0]]
    except csv.Error as error:
        raise InputError(f"the {what} {path} is not a table ({error}); save it as CSV") from error
    return Table(path, rows, separator, comments)
