"""Picks the encoder."""

from __future__ import annotations

from onboard.codecs.base import CodecSetup, VideoEncoder
from onboard.codecs.software import open_software
from onboard.errors import DeviceError


def open_encoder(setup: CodecSetup, choice: str = "auto") -> VideoEncoder:
    if choice == "vcu":
        raise DeviceError("there is no VCU here; use --encoder software")
    return open_software(setup)
