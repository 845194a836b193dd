"""Reads each macroblock's QP back from an H.264 stream, with FFmpeg's decoder."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import av
import numpy as np

from onboard.frame import Picture


def read_qp_maps(access_units: Iterable[bytes]) -> Iterator[np.ndarray]:
    decoder = av.CodecContext.create("h264", "r")
    decoder.options, decoder.thread_count = {"export_side_data": "venc_params"}, 1
    packets = [packet for data in [*access_units, None] for packet in decoder.parse(data)]
    for packet in [*packets, None]:
        for frame in decoder.decode(packet):
            yield frame.side_data["VIDEO_ENC_PARAMS"].qp_map()


def grainy(clip: Iterable[Picture]) -> list[Picture]:
    """With so much noise that every block carries a residual, and so its own QP."""
    random = np.random.default_rng(0)
    return [each._replace(y=each.y // 2 + random.integers(0, 128, each.y.shape, np.uint8)) for each in clip]


def astray(read: np.ndarray, asked: np.ndarray) -> int:
    """How many blocks coded a QP other than the one asked for.

    A block with no residual codes no QP, and shows that of the block before it, or the slice's.
    """
    read, asked = read.ravel().astype(int), asked.ravel().astype(int)
    inherited = np.append(read[0] in asked, read[1:] == read[:-1])
    return int(((read != asked) & ~inherited).sum())
