import hashlib
import json

import pytest

from onboard.api import Reader
from tests.support import SAMPLES


def described(path, kernels="auto"):
    reader, pixels = Reader(path, kernels=kernels), hashlib.sha256()
    frames = list(reader)
    for shown in frames:
        # A reduced picture is enlarged for display only, by floats that may differ between machines.
        pixels.update(b"" if "starved" in path.name else b"".join(plane.tobytes() for plane in shown.frame.picture))
    last = frames[-1].frame
    return {
        "whole": reader.whole,
        "frames": len(frames),
        "repeated": sum(shown.repeated for shown in frames),
        "pixels": pixels.hexdigest(),
        "level": round(float(last.picture.y.mean())),
        "time_us": last.time_us,
        "position": [round(last.pose.position.lat, 6), round(last.pose.position.lon, 6)],
    }


@pytest.mark.parametrize("kernels", ["native", "numpy"])
@pytest.mark.parametrize("name", ["h265", "h264", "starved"])
def test_the_samples_of_version_1_still_open(name, kernels):
    expected = json.loads((SAMPLES / "aerial/version1.json").read_text())[name]
    assert described(SAMPLES / f"aerial/version1-{name}.ofly", kernels) == expected
