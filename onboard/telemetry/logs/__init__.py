"""Flight logs. The kind is told from the contents, whatever the file is called."""

from __future__ import annotations

import mmap
import re
from pathlib import Path

from onboard.errors import InputError
from onboard.sources.videofile import VIDEO_SUFFIXES
from onboard.stream.streamfile import refuse_stream
from onboard.telemetry import klv
from onboard.telemetry.logs import dataflash, ulog
from onboard.telemetry.logs.embedded import read_embedded, read_reports
from onboard.telemetry.logs.log import Bytes, Entry, Log, NotALogError
from onboard.telemetry.logs.srt import is_srt, read_srt
from onboard.telemetry.logs.table import read_csv
from onboard.textfile import check_file, is_text, read_text

__all__ = ["Entry", "Log", "NotALogError", "read_log"]

MAX_BINARY_BYTES = 1_000_000_000
_SNIFF_BYTES = 1 << 16
_BINARY_START = re.compile(rb"ULog\x01|\xa3\x95|\x00[\x00-\x08]")  # With so many zeros, these could pass for UTF-16.


def _read_binary(data: Bytes, path: Path) -> Log:
    start = data[:_SNIFF_BYTES]
    if start.startswith(ulog.MAGIC):
        return ulog.read_ulog(data)
    if start.startswith(klv.KEY_PREFIX):
        reports = klv.unpack_klv(data[:])
        return read_reports(((report.time_us / 1e6, report) for report in reports if report.time_us), False)
    if dataflash.is_dataflash(start):
        return dataflash.read_dataflash(data)
    from onboard.telemetry.logs import tlog  # pymavlink takes a while to load.

    if tlog.is_tlog(start):
        return tlog.read_tlog(data)
    raise NotALogError(f"{path} is not a log that Overfly knows; give a .tlog, .bin, .ulg, .srt, .csv or .klv file")


def _read(path: Path) -> Log | None:
    refuse_stream(path, "log")
    if path.suffix.lower() in VIDEO_SUFFIXES and path.is_file():
        return read_embedded(path)
    check_file(path, "log", MAX_BINARY_BYTES)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if _BINARY_START.match(data) or not is_text(data[:_SNIFF_BYTES]):
            return _read_binary(data, path)
    text = read_text(path, "log")
    return read_srt(text) if is_srt(text) else read_csv(path)


def read_log(path: Path) -> Log:
    """Reads as much as is whole. Raises `InputError` for a file that is no log, or holds no sample."""
    log = _read(path)
    if log is None or log.track.span() is None:
        raise InputError(f"{path} holds no position, height or attitude; check that it is this flight's log, and whole")
    if log.calendar_origin is None:
        log.calendar_origin = log.track.utc_origin
    return log
