"""The coding settings that the command line, the config file and the Python API share."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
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
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"a {name.replace('_', ' ')} of {value:g} is out of range; use {low} to {high}")
        if sum(value is not None for value in (self.qp, self.bitrate, self.ratio)) > 1:
            raise InputError("qp, bitrate and ratio each set the size; give only one of them")
        for name, mode in (("text_only", "screen"), ("intra_refresh", "standard"), ("map", "aerial")):
            if getattr(self, name) and self.mode != mode:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} does not work in {self.mode} mode; drop it, or use --mode {mode}")
