"""An `.ofly` file: the records of one stream, one after another."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from onboard.errors import InputError
from onboard.stream.records import Record, RecordReader

SUFFIX = ".ofly"
_PIECE_BYTES = 1 << 18


def pieces(path: Path) -> Iterator[tuple[bytes, bool]]:
    """The file's bytes a little at a time, each piece with whether more will follow."""
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}; give an {SUFFIX} file")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; copy it again")
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            yield piece, True
    yield b"", False


def records(path: Path, reader: RecordReader) -> Iterator[Record]:
    for piece, more in pieces(path):
        yield from reader.feed(piece, more=more)


def is_stream(path: Path) -> bool:
    """Whether a file is named as a stream or starts as one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(RecordReader.SYNC)) == RecordReader.SYNC or path.suffix.lower() == SUFFIX


def refuse_stream(path: Path, wanted: str) -> None:
    """For readers of other kinds of file. FFmpeg would find a few raw frames in a stream, and call that a video."""
    if is_stream(path):
        raise InputError(f"{path} is an Overfly stream, not a {wanted}; 'overfly decode' makes a video of it")


def unreadable(path: Path) -> InputError:
    """The refusal of a file in which no frame was found."""
    with path.open("rb") as file:
        if file.read(len(RecordReader.SYNC)) == RecordReader.SYNC:
            return InputError(f"{path} is cut short or damaged before its first whole frame; copy it again")
    return InputError(f"{path} is not an Overfly stream; give an {SUFFIX} file from 'overfly encode' or 'receive'")
