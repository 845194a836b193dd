"""The software encoder for a codec."""

from __future__ import annotations

from onboard.codecs.base import CodecSetup, VideoEncoder
from onboard.codecs.x264 import X264
from onboard.codecs.x265 import X265


def open_software(setup: CodecSetup) -> VideoEncoder:
    return X264(setup) if setup.codec == "h264" else X265(setup)
