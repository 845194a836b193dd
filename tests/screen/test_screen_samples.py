import json
import zlib
from dataclasses import replace

import numpy as np
import pytest

from onboard.errors import InputError
from onboard.kernels import open_kernels
from onboard.modes.receiving import Receiver
from onboard.modes.screen import ScreenDecoder
from onboard.stream.records import RecordReader
from tests.support import SAMPLES

FOLDER = SAMPLES / "screen"


@pytest.mark.parametrize(("name", "kernels"), [("h265", "native"), ("h264", "native"), ("text", "numpy")])
def test_version_1_opens_whole(name, kernels):
    expected = json.loads((FOLDER / "version1.json").read_text())[name]
    frames = list(Receiver(kernels).feed((FOLDER / f"version1-{name}.ofly").read_bytes()))
    assert len(frames) == 5
    for shown, frame in zip(frames, expected, strict=True):
        assert "|".join(f"{text.text}@{text.box.x},{text.box.y}" for text in shown.texts) == frame["texts"]
        assert name == "text" or zlib.crc32(np.concatenate(shown.frame.picture, axis=None)) == frame["crc"]
    assert "3480" in [text.text for text in frames[0].texts]


def test_a_later_version_is_refused():
    record = RecordReader().feed((FOLDER / "version1-text.ofly").read_bytes())[0]
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        ScreenDecoder(open_kernels()).decode(replace(record, payload=bytes([2 << 2]) + record.payload[1:]))
