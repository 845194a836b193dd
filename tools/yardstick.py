"""What the benchmarks share: loading clips, running stock encoders beside Overfly, and BD-rate.

Every coder gets the same frames and key frame interval, is tuned for PSNR and may not delay a frame.
"""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from onboard.avframes import from_av, to_av
from onboard.coding import Coding
from onboard.frame import Frame, Picture, Video, psnr, squared_error
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder

QPS = (22, 28, 34, 40)
_AV1_CRF = dict(zip(QPS, (22, 34, 46, 58), strict=True))
DOC_IMAGES = Path(__file__).resolve().parent.parent / "docs" / "img"


class Point(NamedTuple):
    size: int
    psnr: float
    seconds: float = 0.0


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    given = os.environ.get("OVERFLY_DATA")
    parser.add_argument("--data", type=Path, default=given, required=not given, help="the folder of real footage")


def _av_frames(path: Path):
    files = sorted(p for p in path.iterdir() if p.suffix.lower() in (".jpg", ".png")) if path.is_dir() else [path]
    for file in files:
        with av.open(str(file)) as container:
            yield from container.decode(video=0)


def load_clip(path: Path, count: int = 60, width: int = 0) -> list[Picture]:
    """Limited-range pictures of at most this width. 16-bit grey is stretched once for the whole clip."""
    frames = islice(_av_frames(path), count)
    if next(_av_frames(path)).format.name.startswith("gray16"):
        counts = np.stack([frame.to_ndarray() for frame in frames])
        low, high = np.percentile(counts, (0.5, 99.5))
        stretched = np.rint(np.clip((counts - low) / (high - low), 0, 1) * 255).astype(np.uint8)
        frames = (av.VideoFrame.from_ndarray(grey, format="gray") for grey in stretched)
    pictures = []
    for frame in frames:
        scale = min(1.0, width / frame.width) if width else 1.0
        size = (round(side * scale) & ~1 for side in (frame.width, frame.height))
        pictures.append(from_av(frame.reformat(*size, "yuv420p", interpolation="LANCZOS", dst_color_range="MPEG")))
    return pictures


def exposed(picture: Picture, gain: float) -> Picture:
    """A limited-range picture as if so many times brighter."""
    planes = (
        (plane - black) * gain + black for plane, black in zip(map(np.float32, picture), (16, 128, 128), strict=True)
    )
    return Picture(*(np.rint(plane).clip(16, 235).astype(np.uint8) for plane in planes))


def clip_psnr(clip: Sequence[Picture], decoded: Sequence[Picture]) -> float:
    return psnr([squared_error(a, b) for a, b in zip(clip, decoded, strict=True)])


def _peer(name: str, qp: int, keyint: int) -> tuple[str, str, dict[str, str]]:
    family, preset, *extra = name.split(":")
    shared = ":".join([f"keyint={keyint}:scenecut=0", *extra])
    if family == "x264":
        tuning = {"tune": "psnr,zerolatency", "x264-params": f"{shared}:sliced-threads=0"}
        return "libx264", "h264", {"preset": preset, "crf": str(qp), **tuning}
    if family == "x265":
        tuning = {"tune": "zerolatency", "x265-params": f"{shared}:psy-rd=0:psy-rdoq=0:aq-mode=0:info=0:log-level=none"}
        return "libx265", "hevc", {"preset": preset, "crf": str(qp), **tuning}
    os.environ["SVT_LOG"] = "0"
    params = f"keyint={keyint}:pred-struct=1:scm={int(family == 'av1-screen')}"
    return "libsvtav1", "libdav1d", {"preset": preset, "crf": str(_AV1_CRF[qp]), "svtav1-params": params}


def run_peer(name: str, clip: Sequence[Picture], qp: int, keyint: int = 60, fps: int = 30) -> Point:
    """`name` is x264, x265, av1 or av1-screen, a colon and a preset; x264 and x265 take parameters after it."""
    encoder_name, decoder_name, options = _peer(name, qp, keyint)
    start = time.process_time()
    encoder = av.CodecContext.create(encoder_name, "w")
    encoder.width, encoder.height, encoder.pix_fmt = clip[0].width, clip[0].height, "yuv420p"
    encoder.framerate, encoder.time_base = Fraction(fps), Fraction(1, fps)
    encoder.thread_count, encoder.options = 1, options
    encoder.open()
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # As root, SVT-AV1 makes its caller real-time.
    packets = []
    for index, picture in enumerate(clip):
        frame = to_av(picture)
        frame.pts = index
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    seconds = time.process_time() - start
    decoder = av.CodecContext.create(decoder_name, "r")
    decoded = [from_av(frame) for packet in [*packets, None] for frame in decoder.decode(packet)]
    return Point(sum(packet.size for packet in packets), clip_psnr(clip, decoded), seconds)


def as_frames(clip: Sequence[Picture], fps: int = 30) -> tuple[Video, list[Frame]]:
    video = Video(clip[0].width, clip[0].height, Fraction(fps))
    return video, [Frame(picture, round(index * 1e6 / fps)) for index, picture in enumerate(clip)]


def run_overfly(video: Video, frames: Sequence[Frame], coding: Coding) -> Point:
    """Counts every byte of the stream, and measures what the receiver gives back."""
    start = time.process_time()
    encoder = open_mode_encoder(video, coding)
    stream = b"".join(coded.data for frame in frames for coded in encoder.encode(frame))
    stream += b"".join(coded.data for coded in encoder.finish())
    seconds = time.process_time() - start
    receiver = Receiver(map_folder=coding.map)
    decoded = [shown.frame.picture for shown in [*receiver.feed(stream), *receiver.finish()]]
    return Point(len(stream), clip_psnr([frame.picture for frame in frames], decoded), seconds)


def curve(run: Callable[[int], Point]) -> list[Point]:
    return [run(qp) for qp in QPS]


def bd_rate(anchor: Sequence[Point], test: Sequence[Point]) -> float:
    """The mean change of size in percent over the PSNR range that both curves cover; NaN if that is under 2 dB."""
    curves = [sorted(points, key=lambda point: point.psnr) for points in (anchor, test)]
    low, high = max(points[0].psnr for points in curves), min(points[-1].psnr for points in curves)
    if high - low < 2:
        return float("nan")
    levels = np.linspace(low, high, 200)
    before, after = (np.interp(levels, [p.psnr for p in c], np.log([p.size for p in c])) for c in curves)
    return float(100 * np.expm1((after - before).mean()))
