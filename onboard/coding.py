"""The coding settings that the command line, the config file and the Python API share."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from onboard.errors import InputError

CHOICES = {
    "mode": ("aerial", "standard", "fixed", "screen"),
    "codec": ("h265", "h264"),
    "preset": ("ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow"),
    "motion": ("homography", "affine", "translation", "none"),
    "kernels": ("auto", "numpy", "native", "fpga", "fpga-sim"),
    "encoder": ("auto", "software", "vcu"),
}
DEFAULT_QP = 30
MAX_QP = 51
_RANGES = {
    "keyint": (1, 100_000),
    "qp": (0, MAX_QP),
    "bitrate": (1000, 1_000_000_000),
    "ratio": (1, 1_000_000),
    "roi_weight": (1, 100),
}


def parse_bitrate(text: str) -> int:
    """Bits a second from such as 300k, 2.5M, 2,4 kbit/s or 64000."""
    found = re.fullmatch(r"(\d{1,12}(?:\.\d+|,\d{1,2})?)\s*([km]?)(?:bit/s|bps|bit|b/s)?", text.strip().lower())
    if not found:
        raise InputError(f"{text!r} is not a bit rate; write it as 300k or 2.5M")
    return round(float(found[1].replace(",", ".")) * {"": 1, "k": 1000, "m": 1_000_000}[found[2]])


def _number(name: str, value: object) -> float:
    if name == "bitrate" and isinstance(value, str):
        value = parse_bitrate(value)
    words, (low, high) = name.replace("_", " "), _RANGES[name]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"a {words} of {value!r} is not a number; use {low} to {high}")
    if value < low or not value <= high:
        raise InputError(f"a {words} of {value} is out of range; use {low} to {high}")
    number = float(value)
    if name in ("keyint", "qp") and not number.is_integer():
        raise InputError(f"a {words} of {value} is not a whole number; round it")
    return number if name in ("ratio", "roi_weight") else round(number)


def _spelling(region: object) -> str | None:
    """A region as `--roi` takes it, from a string, a path or a box's four numbers."""
    if isinstance(region, str | os.PathLike):
        return os.fsdecode(region)
    if isinstance(region, tuple | list) and len(region) == 4 and all(isinstance(each, Real) for each in region):
        return ",".join(f"{float(each):.10g}" for each in region)
    return None


def _spellings(roi: object) -> tuple[str, ...]:
    if roi is None:
        return ()
    if (only := _spelling(roi)) is not None:
        return (only,)
    spellings = [_spelling(region) for region in roi] if isinstance(roi, Iterable) else [None]
    if None in spellings:
        raise InputError(f"{roi!r} is not a list of regions; give such as ['auto', (10, 10, 50, 50)]")
    return tuple(map(str, spellings))


def _folder(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise InputError(f"{folder!r} is not the path of a map; give its folder, or None")
    return Path(folder)


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How to code a video. Give at most one of `qp`, `bitrate` (bits a second) and `ratio`."""

    mode: str = "aerial"
    codec: str = "h265"
    preset: str = "medium"
    keyint: int = 60
    qp: int | None = None
    bitrate: int | None = None
    ratio: float | None = None
    motion: str = "homography"
    map: Path | None = None
    roi: tuple[str, ...] = ()
    roi_weight: float = 9.0
    text_only: bool = False
    intra_refresh: bool = False
    kernels: str = "auto"
    encoder: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"there is no {name} {getattr(self, name)!r}; use one of {', '.join(choices)}")
        # Python callers may give a setting in any form that has one plain meaning.
        for name in _RANGES:
            if getattr(self, name) is not None or getattr(Coding, name) is not None:
                object.__setattr__(self, name, _number(name, getattr(self, name)))
        object.__setattr__(self, "roi", _spellings(self.roi))
        object.__setattr__(self, "map", None if self.map is None else _folder(self.map))
        for name in ("text_only", "intra_refresh"):
            if getattr(self, name) not in (True, False, None):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}; use True or False")
        if sum(value is not None for value in (self.qp, self.bitrate, self.ratio)) > 1:
            raise InputError("qp, bitrate and ratio each set the size; give only one of them")
        for name, mode in (("text_only", "screen"), ("intra_refresh", "standard"), ("map", "aerial")):
            if getattr(self, name) and self.mode != mode:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} does not work in {self.mode} mode; drop it, or use --mode {mode}")
