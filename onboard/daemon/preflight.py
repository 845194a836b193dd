"""Checks the files and names that a config holds. It opens no device and no port, and writes nothing."""

from __future__ import annotations

from pathlib import Path

from onboard.camera import Camera
from onboard.daemon.autopilot import read_signing
from onboard.daemon.capture import open_configured
from onboard.daemon.config import Config, SourceConfig
from onboard.errors import InputError
from onboard.frame import MAX_SIDE, Video
from onboard.maps import open_map
from onboard.roi.spelling import parse_roi
from onboard.sources import is_live
from onboard.sources.live import check_spelling
from onboard.stream.link.envelope import read_key
from onboard.textfile import read_text

# Stands for a camera's picture, which is not known yet: any region that could fit one fits this.
_ANY_VIDEO = Video(MAX_SIDE, MAX_SIDE, camera=Camera.from_fov(MAX_SIDE, MAX_SIDE, 60))


def check_files(config: Config) -> None:
    if config.link.key is not None:
        read_key(config.link.key)
    read_signing(config.mavlink, config.service.state)
    for source in config.sources:
        video = _video_of(source)
        for text in source.coding.roi:
            parse_roi(text, video)
        if source.coding.map is not None:
            open_map(source.coding.map)


def _video_of(source: SourceConfig) -> Video:
    if is_live(source.input):
        check_spelling(source.input)
        if source.telemetry is not None:
            raise InputError("a log cannot go with a live source; use --mavlink, or record it first")
    elif not (Path(source.input).is_fifo() or Path(source.input).is_char_device()):
        with open_configured(source) as opened:
            return opened.video
    if source.camera is not None:
        read_text(source.camera, "camera file")  # What it says depends on the picture's size.
    return _ANY_VIDEO
