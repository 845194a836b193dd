"""Made the samples of aerial mode's version 1. Samples of a released version are never made again."""

import json
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from onboard.coding import Coding
from onboard.modes.aerial import AerialEncoder
from onboard.sim.flight import Flight
from tests.aerial.test_samples import described
from tools.yardstick import exposed

HERE = Path(__file__).parent
FLIGHT = Flight(path="turn", size=(190, 126), height=40, fps=10, vehicles=2)


def frames():
    """Out and back, so that the current map is used, under a changing light, a shaking camera and a caption."""
    out = list(FLIGHT.frames(24, "ins"))[::2]
    for index, frame in enumerate(out + out[-2::-1]):
        y = (frame.picture.y * (1 - index / 100)).astype("uint8")
        y[:60, 1:] = y[:60, :-1] if index % 2 else y[:60, 1:]
        for row in range(len(y)) if index in (9, 10) else ():
            y[row] = np.roll(y[row], round(1.2 * np.sin(row / 14 + 2 * index)))
        cv2.putText(y, f"ALT {40 + index // 8}", (90, 116), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 235, 2)
        picture = exposed(frame.picture._replace(y=y, u=frame.picture.u + index // 4), 0.8 if index > 15 else 1)
        yield replace(frame, picture=picture, time_us=100_000 * index + 700 * (index % 3))


codings = {
    "h265": Coding(qp=32, keyint=20),
    "h264": Coding(qp=34, keyint=20, codec="h264", roi=("20,20,60,40",)),
    "starved": Coding(bitrate=2000),
}
for name, coding in codings.items():
    encoder = AerialEncoder(FLIGHT.video, coding)
    coded = [each for frame in frames() for each in encoder.encode(frame)] + encoder.finish()
    (HERE / f"version1-{name}.ofly").write_bytes(b"".join(each.data for each in coded))
expected = {name: described(HERE / f"version1-{name}.ofly") for name in codings}
(HERE / "version1.json").write_text(json.dumps(expected, indent=1) + "\n")
