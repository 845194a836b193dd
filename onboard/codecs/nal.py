"""NAL units in Annex B byte streams."""

from __future__ import annotations

import re
from collections.abc import Iterable

_START = b"\0\0\1"
_PARAMETER_SETS = {"h264": (7, 8), "h265": (32, 33, 34)}
_SLICES = {"h264": range(1, 6), "h265": range(32)}
_IDR = {"h264": (5,), "h265": (19, 20)}
_SPS = {"h264": 7, "h265": 33}
_PPS = {"h264": 8, "h265": 34}
_P_HEADER = {"h264": b"\x41", "h265": b"\x02\x01"}


def split(annexb: bytes) -> list[bytes]:
    """The NAL units, without start codes."""
    return [unit for piece in annexb.split(_START)[1:] if (unit := piece.rstrip(b"\0"))]


def join(units: Iterable[bytes]) -> bytes:
    return b"".join(_START + unit for unit in units)


def kind(unit: bytes, codec: str) -> int:
    """The nal_unit_type."""
    return unit[0] & 31 if codec == "h264" else unit[0] >> 1 & 63


def is_parameter_set(unit: bytes, codec: str) -> bool:
    return kind(unit, codec) in _PARAMETER_SETS[codec]


def is_sps(unit: bytes, codec: str) -> bool:
    return kind(unit, codec) == _SPS[codec]


def is_pps(unit: bytes, codec: str) -> bool:
    return kind(unit, codec) == _PPS[codec]


def is_slice(unit: bytes, codec: str) -> bool:
    return kind(unit, codec) in _SLICES[codec]


def is_idr(unit: bytes, codec: str) -> bool:
    return kind(unit, codec) in _IDR[codec]


def escaped(raw: bytes) -> bytes:
    """With emulation prevention bytes put in."""
    return re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", raw)


def unescaped(unit: bytes) -> bytes:
    return unit.replace(b"\0\0\3", b"\0\0")


def compact(annexb: bytes, codec: str) -> bytes:
    """Drops all but parameter sets and slices, and from a lone P slice its start code and NAL header too.

    A picture's first slice opens with a 1 bit and a start code with a zero byte, so `expand` can tell them apart.
    """
    units = [unit for unit in split(annexb) if is_slice(unit, codec) or is_parameter_set(unit, codec)]
    header = _P_HEADER[codec]
    if len(units) == 1 and units[0].startswith(header) and units[0][len(header) : len(header) + 1] >= b"\x80":
        return units[0][len(header) :]
    return join(units)


def expand(data: bytes, codec: str) -> bytes:
    """The Annex B form of what `compact` gave."""
    return data if data.startswith(b"\0") else _START + _P_HEADER[codec] + data
