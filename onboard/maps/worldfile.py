"""The six numbers beside a picture that say where it lies."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from onboard.errors import InputError
from onboard.pose import Floats
from onboard.textfile import parse_number, read_text


def read_world_file(picture: Path) -> Floats | None:
    """The 2x3 matrix from a pixel's centre to the world's x and y, or None if the picture has no such file."""
    kind = picture.suffix.lower()
    suffixes = (".wld", f"{kind}w", f"{kind[:2]}{kind[-1:]}w")
    beside = (file for file in sorted(picture.parent.iterdir()) if file.stem == picture.stem)
    world = next((file for file in beside if file.suffix.lower() in suffixes), None)
    if world is None:
        return None
    numbers = [parse_number(word) for word in read_text(world, "world file", 10_000).split()]
    if len(numbers) != 6 or None in numbers:
        raise InputError(f"the world file {world} is not six numbers, one a line; correct or remove it")
    return np.array(numbers, np.float64).reshape(3, 2).T
