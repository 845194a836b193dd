import hashlib
import json
from unittest import mock

import pytest

from onboard.api import Reader
from onboard.maps import describe, open_map
from onboard.maps.memory import Memory
from tests.support import SAMPLES


def described(folder, kernels="auto"):
    atlas, reader = (
        open_map(folder / "version1"),
        Reader(folder / "version1.ofly", map=folder / "version1", kernels=kernels),
    )
    with mock.patch.object(Memory, "render", autospec=True, side_effect=Memory.render) as render:
        pictures = [shown.frame.picture for shown in reader]
    tiles = [tile.planes for level in range(5) for *_, tile in atlas.tiles(level)]
    pixels = (b"".join(plane.tobytes() for planes in each for plane in planes) for each in (pictures, tiles))
    return {
        "map": describe(folder / "version1"),
        "whole": reader.whole and not reader.lost,
        "frames": len(pictures),
        "layers": sorted({call.args[1].name for call in render.call_args_list}),
        "pixels": [hashlib.sha256(each).hexdigest() for each in pixels],
    }


@pytest.mark.parametrize("kernels", ["native", "numpy"])
def test_the_samples_of_version_1_still_open(kernels):
    found = described(SAMPLES / "maps", kernels)
    assert found == json.loads((SAMPLES / "maps/version1.json").read_text())
    assert (found["whole"], found["map"]["damaged"], found["layers"]) == (True, 0, ["CURRENT", "MOSAIC", "VIEW"])
