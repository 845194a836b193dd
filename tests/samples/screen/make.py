"""Made the samples of screen mode's version 1. Samples of a released version are never made again."""

import json
import zlib
from pathlib import Path

import numpy as np

from onboard.coding import Coding
from onboard.modes.receiving import Receiver
from onboard.modes.screen import ScreenEncoder
from onboard.sim.display import Display

HERE = Path(__file__).parent
display = Display(size=(480, 270), fps=4)
expected = {}
for name, settings in (("h265", {}), ("h264", {"codec": "h264"}), ("text", {"text_only": True})):
    encoder = ScreenEncoder(display.video, Coding(mode="screen", qp=40, keyint=3, **settings))
    coded = [each for frame in display.frames(5) for each in encoder.encode(frame)] + encoder.finish()
    stream = b"".join(each.data for each in coded)
    (HERE / f"version1-{name}.ofly").write_bytes(stream)
    expected[name] = [
        {
            # The ground draws a text-only screen in whatever font it has.
            "crc": None if name == "text" else zlib.crc32(np.concatenate(shown.frame.picture, axis=None)),
            "texts": "|".join(f"{text.text}@{text.box.x},{text.box.y}" for text in shown.texts),
        }
        for shown in Receiver().feed(stream)
    ]
(HERE / "version1.json").write_text(json.dumps(expected, indent=1) + "\n")
