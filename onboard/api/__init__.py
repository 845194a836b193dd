"""Overfly's Python API. Nothing outside this list is public; docs/api.md describes it."""

from onboard.api.decoding import DecodeSummary, Reader, decode
from onboard.api.describing import info
from onboard.api.encoding import EncodeSummary, encode
from onboard.coding import Coding
from onboard.errors import DeviceError, InputError, OverflyError

__all__ = [
    "Coding",
    "DecodeSummary",
    "DeviceError",
    "EncodeSummary",
    "InputError",
    "OverflyError",
    "Reader",
    "decode",
    "encode",
    "info",
]
