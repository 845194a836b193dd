"""Writing a result so that a failure harms no existing file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from onboard.errors import InputError


def check_output(path: Path, inputs: Iterable[Path | None] = (), *, overwrite: bool = False) -> None:
    """Refuses an output that is an input, that exists already or that cannot be written."""
    if path.exists():
        if any(source is not None and source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is also an input; choose another output name")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file; choose another output name")
        if not overwrite:
            raise InputError(f"{path} exists already; choose another name, or add --force to replace it")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist; create it, or choose another output")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} is not writable; choose another output")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a scratch name with the same suffix, which becomes `path` if the block ends well."""
    scratch = path.with_name(f".{path.stem[:100]}.{os.getpid()}.part{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
