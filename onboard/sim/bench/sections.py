"""Reads `[section]` and `name = value` lines, as an editor or a spreadsheet saves them."""

from __future__ import annotations

import re
import string
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from onboard.errors import InputError
from onboard.sim.settings import check_name, typed_number
from onboard.textfile import column_key, read_settings

_MAX_BYTES = 200_000
_MAX_LINE = 1000
# A name ends at the first separator that is not in quotes or a decimal comma.
_SETTING = re.compile(r'((?:"[^"]*"|(?<=\d),(?=\d)|[^=\t;|:,"])+)[=\t;|:,][=\s]*(.*)')
_PADDING = " \t\u00a0\u202f\u200b;,|"
_QUOTES = "\"'\u2018\u2019\u201c\u201d"


class Line(NamedTuple):
    number: int
    name: str
    value: str


@contextmanager
def blaming(path: Path, number: int | None = None) -> Iterator[None]:
    """Puts the place in front of any complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}{f', line {number}' if number else ''}: {error}") from error


def read_sections(path: Path, known: Collection[str]) -> dict[str, list[Line]]:
    """Every known section's lines. What stands above the first section is a title, unless it sets something."""
    sections: dict[str, list[Line]] = {name: [] for name in known}
    current: list[Line] | None = None
    for number, raw in enumerate(read_settings(path, "scenario", _MAX_BYTES).split("\n"), 1):
        with blaming(path, number):
            if len(raw) > _MAX_LINE:
                raise InputError(f"the line is over {_MAX_LINE} characters long; check that this is a scenario")
            text = _bare(re.sub(r"""(^["']?\s*(#|;\s*\w)|\s#).*""", "", raw))
            if heading := re.fullmatch(r"\[(.*)\]", text):
                check_name(column_key(heading[1]), known, "section")
                current = sections[column_key(heading[1])]
            elif text and current is not None:
                current.append(Line(number, *_parted(text)))
            elif re.match(r"\w+\s*=", text) and column_key(text.partition("=")[0]) != "sep":
                raise InputError("a setting stands above the first section; put it under one, such as [scenario]")
    if current is None:
        raise InputError(f"{path} has no section such as [scenario]; check that it is a scenario")
    return sections


def _bare(text: str) -> str:
    """Without the empty cells and the quotes that a spreadsheet adds."""
    text = re.sub(r'(?:[\t;,|]"")+$', "", text.strip(_PADDING)).strip(_PADDING)
    quoted = re.fullmatch(f"[{_QUOTES}]([^{_QUOTES}]*)[{_QUOTES}]", text)
    return quoted[1].strip() if quoted else text


def _parted(text: str) -> tuple[str, str]:
    found = _SETTING.fullmatch(text)
    name, value = map(_bare, found.groups() if found else ("", ""))
    if not name or not value:
        raise InputError(f"{text[:60]!r} is not a setting; write it as name = value")
    return name, value


def quantity(text: str, units: dict[str, float], low: float, high: float) -> float:
    """A number in the first of the units, which need not be written. Each has its size beside it."""
    digits = text.lower().rstrip(string.ascii_lowercase + "%\u00b0")
    unit = text.lower()[len(digits) :]
    sizes = {"": 1.0} | {name.lower(): size for name, size in units.items()}
    number, usual = typed_number(digits), next(iter(units), "")
    if number is None or unit not in sizes or not low <= number * sizes[unit] <= high:
        raise InputError(f"{text[:40]!r} will not do; give a number from {low:g} to {high:g} {usual}".rstrip())
    return number * sizes[unit]
