"""TOML as people save it, checked against dataclasses so that every mistake is named before anything starts."""

from __future__ import annotations

import dataclasses
import difflib
import math
import os
import re
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from onboard.coding import parse_bitrate
from onboard.errors import InputError
from onboard.textfile import column_key, parse_number, read_settings

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_BYTES = 200_000
_T = TypeVar("_T")
# What word processors and web pages put in place of quotes and spaces.
_TYPESET = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0\u202f", '"""\'\'  ', "\u200b\ufeff")
_SETTING = re.compile(r"\s*([\w-][\w -]*)=(.*)")
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _parses(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _mended(line: str) -> str:
    """A line that TOML refuses, in the form that its writer meant: with plain quotes, and bare words quoted."""
    if _parses(line):
        return line
    line = line.translate(_TYPESET)
    if not (found := _SETTING.fullmatch(line)):
        return line
    key, value = column_key(found[1]), found[2].strip()
    if value and value[0] not in "[{\"'#" and not _parses(f"key = {value}"):
        bare = re.split(r"\s#", value)[0].strip()
        value = value if "'" in bare or "=" in bare.partition("?")[0] else f"'{bare}'"
    return f'"{key}" = {value}'


def read_toml(path: Path, what: str) -> dict[str, Any]:
    text = read_settings(path, what, MAX_BYTES)
    try:
        return tomllib.loads(text if _parses(text) else "\n".join(map(_mended, text.split("\n"))))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the {what} {path} is not TOML: {error}; correct it there") from error


def levelled(table: object, known: Collection[str], where: str) -> dict[str, Any]:
    """A table with its keys spelled as `known` has them. Refuses any other key, and names the nearest."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be one table of settings; write its name in square brackets above them")
    result: dict[str, Any] = {}
    for spelling, value in table.items():
        key = next((name for name in known if _bare(name) == _bare(spelling)), None)
        if key is None:
            raise UnknownKeyError(spelling, where, known)
        if key in result:
            raise InputError(f"{where} has {key} twice; keep one")
        result[key] = value
    return result


def _bare(key: str) -> str:
    return column_key(key).replace("_", "")


class UnknownKeyError(InputError):
    def __init__(self, spelling: str, where: str, known: Iterable[str]) -> None:
        self.key, self.where = column_key(spelling[:100]), where
        nearest = difflib.get_close_matches(self.key, list(known), 1, 0)[0]
        super().__init__(f"{where} has no setting {spelling[:100]!r}; the nearest is {nearest!r}")


def keys_of(kind: type) -> list[str]:
    """A dataclass's fields, with those of any dataclass inside it in its place."""
    hints = get_type_hints(kind).items()
    return [key for name, hint in hints for key in (keys_of(hint) if _is_nested(hint) else [name])]


def _is_nested(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint)


def build(kind: type[_T], table: object, where: str, folder: Path, *, without: Collection[str] = ()) -> _T:
    """Makes a dataclass from a table. Paths are taken from `folder`."""
    given = levelled(table, [key for key in keys_of(kind) if key not in without], where)
    try:
        return _assembled(kind, given, folder)
    except InputError as error:
        raise InputError(f"in {where}, {error}") from error


def _assembled(kind: type[_T], given: dict[str, Any], folder: Path) -> _T:
    values = {}
    for name, hint in get_type_hints(kind).items():
        if _is_nested(hint):
            values[name] = _assembled(hint, given, folder)
        elif name in given:
            values[name] = _converted(name, given[name], hint, folder)
    return kind(**values)


def _converted(name: str, value: Any, hint: Any, folder: Path) -> Any:
    if isinstance(hint, UnionType):
        if value == "":
            return None
        hint = next(each for each in get_args(hint) if each is not NoneType)
    if get_origin(hint) is tuple:
        return tuple(_text(name, each) for each in (value if isinstance(value, list) else [value]))
    if hint is Path:
        return folder / os.path.expanduser(_text(name, value))  # noqa: PTH111 (Path's raises on an unknown user)
    return {bool: _switch, int: _whole, float: _number, str: _text}[hint](name, value)


def _wrong(name: str, value: object, wanted: str) -> InputError:
    return InputError(f"{name} cannot be {repr(value)[:100]}; write {wanted}")


def _text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip().isprintable() or len(value) > 4096:
        raise _wrong(name, value, "text in quotes, with / and not \\ in a path")
    return value.strip()


def _switch(name: str, value: object) -> bool:
    if (word := str(value).strip().lower()) not in _SWITCHES:
        raise _wrong(name, value, "true or false")
    return _SWITCHES[word]


def _number(name: str, value: object) -> float:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2},\d{3}", value.strip()):
        raise _wrong(name, value, "it with no thousands separator, or with a decimal point")
    number = parse_number(str(value).removesuffix("%")) if isinstance(value, (str, int, float)) else None
    if number is None or not math.isfinite(number):
        raise _wrong(name, value, "a number")
    return number


def _whole(name: str, value: object) -> int:
    if name == "bitrate" and isinstance(value, str):
        return parse_bitrate(value)
    if not (number := _number(name, value)).is_integer():
        raise _wrong(name, value, "a whole number")
    return int(number)
