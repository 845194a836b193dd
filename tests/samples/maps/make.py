"""Made the samples of the map's version 1. Samples of a released version are never made again."""

import json
from dataclasses import replace
from pathlib import Path

from tests.maps.flights import FIRST, SECOND, encoded, frames_of, mapped, stream
from tests.maps.test_samples import described

HERE = Path(__file__).parent
first, second = (replace(flight, size=(128, 96), speed=5, start=(0, 0)) for flight in (FIRST, SECOND))
mapped(HERE / "version1", frames_of(first, 3), first.video)
# Off the map's edge and back, so that every kind of layer is used.
out = frames_of(replace(second, speed=7), 7)
frames = [replace(frame, time_us=index * 1_000_000) for index, frame in enumerate(out + out[-2::-1])]
(HERE / "version1.ofly").write_bytes(stream(encoded(frames, second.video, map=HERE / "version1", qp=32)))
(HERE / "version1.json").write_text(json.dumps(described(HERE), indent=1) + "\n")
