"""Fixed mode beside JPEG 2000 frame by frame and x264, at equal size. Prints the tables of docs/fixed.md."""

from __future__ import annotations

import argparse
import io
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from yardstick import add_data_argument, as_frames, load_clip, run_overfly, run_peer

from onboard.coding import Coding
from onboard.frame import Frame, Picture, Video, psnr, squared_error
from onboard.modes.fixed import FixedEncoder
from onboard.modes.receiving import Receiver
from onboard.modes.steering import raw_bytes
from onboard.sim.flight import Flight
from onboard.sim.orthophoto import open_orthophoto
from onboard.sources import open_source
from onboard.stream.records import RecordReader

RATIOS = (64, 200)
PATHS = ("advance", "ascent", "turn", "roll")
CLIPS = ("village_480p/village_480p.mp4", "uav123_person12", "hover_1080p/hover_1080p.mp4", "npu_village/rgb")
THERMAL = "thermal_wheat/pass2"
THERMAL_PEAK = 1 << 14  # The sensor's range.
Clip = tuple[Video, list[Frame]]


def simulated(data: Path, path: str, height: float = 800) -> Clip:
    """The paper's 25 frames of 1024x1024 at 25 a second. From 800 m a pixel is the metre that the photo resolves."""
    ground = open_orthophoto(data / "aerial/ortho_autzen/autzen.jpg", 0.3048)
    flight = Flight(path=path, size=(1024, 1024), fps=25, speed=40, height=height, ground=ground)
    return flight.video, list(flight.frames(25, "ins"))


def thermal(data: Path) -> Clip:
    with open_source(data / "aerial" / THERMAL, frames=60) as source:
        return source.video, list(source)


def quality(frames: Sequence[Frame], shown: Sequence[Frame]) -> float:
    pairs = list(zip(frames, shown, strict=True))
    if frames[0].counts is None:
        return psnr([squared_error(a.picture, b.picture) for a, b in pairs])
    return psnr([np.mean((a.counts.astype(float) - b.counts) ** 2) for a, b in pairs], THERMAL_PEAK)


def frame_by_frame(video: Video, frames: Sequence[Frame], ratio: float) -> tuple[float, float]:
    """PSNR and encoding time of the same library and wavelet on each frame's planes, with no framing counted."""
    shown, seconds = [], 0.0
    for frame in frames:
        y, u, v = frame.picture
        samples = np.vstack([y, np.hstack([u, v])]) if frame.counts is None else frame.counts
        out, start = io.BytesIO(), time.process_time()
        Image.fromarray(samples).save(out, "JPEG2000", no_jp2=True, irreversible=True, quality_layers=[ratio])
        seconds += time.process_time() - start
        back = np.asarray(Image.open(out))
        if frame.counts is None:
            shown.append(replace(frame, picture=Picture(back[: video.height], *np.hsplit(back[video.height :], 2))))
        else:
            shown.append(replace(frame, counts=back))
    return quality(frames, shown), seconds


def fixed(video: Video, frames: Sequence[Frame], coding: Coding) -> tuple[float, float, str]:
    """PSNR, encoding time, and the groups' count, sizes and padding as table cells."""
    start = time.process_time()
    encoder = FixedEncoder(video, coding)
    *groups, end = [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()
    seconds = time.process_time() - start
    stream = b"".join(coded.data for coded in (*groups, end))
    sizes = np.array([len(coded.data) for coded in groups])
    sizes[-1] += len(end.data)
    budgets = np.array([len(coded.stamps) * raw_bytes(video) / coding.ratio for coded in groups])
    padding = np.array([len(each.payload) - len(each.payload.rstrip(b"\0")) for each in RecordReader().feed(stream)])
    cells = (
        f"{len(groups)} | {min(sizes / budgets):.1%} to {max(sizes / budgets):.1%} | "
        f"{padding.sum() / budgets.sum():.1%}, {max(padding / budgets):.1%}"
    )
    return quality(frames, [shown.frame for shown in Receiver().feed(stream)]), seconds, cells


def at_size(points: Sequence[tuple[int, float]], size: float) -> str:
    """A coder's PSNR at this size, between its two nearest runs."""
    sizes, levels = zip(*sorted(point[:2] for point in points), strict=True)
    return f"{np.interp(np.log(size), np.log(sizes), levels):.1f}" if sizes[0] <= size <= sizes[-1] else "-"


def compare(name: str, video: Video, frames: list[Frame], ratios: Sequence[float] = RATIOS) -> None:
    qps = () if video.tone else (12, 19, 26, 33, 40)
    x264 = [run_peer("x264:medium", [frame.picture for frame in frames], qp) for qp in qps]
    aerial = [run_overfly(video, frames, Coding(qp=qp)) for qp in qps]
    for ratio in ratios:
        ours, seconds, cells = fixed(video, frames, Coding(mode="fixed", ratio=ratio))
        single, single_seconds = frame_by_frame(video, frames, ratio)
        peers = (
            at_size(points, len(frames) * raw_bytes(video) / ratio) if points else "-" for points in (x264, aerial)
        )
        figures = f"{ours:.1f} | {single:.1f} | {ours - single:+.2f} | {' | '.join(peers)}"
        print(f"| {name} | {ratio} | {figures} | {cells} | {seconds / single_seconds:.1f} |", flush=True)


def timing(data: Path) -> None:
    print("| Clip | Preset | PSNR | Frames/s | Frame by frame | Time ratio |\n" + "|---" * 6 + "|")
    clips = {
        "advance": simulated(data, "advance"),
        "village_480p": as_frames(load_clip(data / "aerial" / CLIPS[0], 60, 640)),
    }
    for name, (video, frames) in clips.items():
        _, single = frame_by_frame(video, frames, RATIOS[0])
        for preset in ("medium", "slow"):
            level, seconds, _ = fixed(video, frames, Coding(mode="fixed", ratio=RATIOS[0], preset=preset))
            rates = f"{len(frames) / seconds:.1f} | {len(frames) / single:.1f}"
            print(f"| {name} | {preset} | {level:.2f} | {rates} | {seconds / single:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--timing", action="store_true", help="print only the CPU times")
    args = parser.parse_args()
    if args.timing:
        timing(args.data)
        return
    columns = (
        "Clip | Ratio | Fixed | Frame by frame | Gain | x264 | Aerial | Groups | Size | Padding: all, worst | Time"
    )
    print(f"| {columns} |\n" + "|---" * 11 + "|")
    for path in PATHS:
        compare(path, *simulated(args.data, path))
    compare("advance at 270 m", *simulated(args.data, "advance", 270))
    for clip in CLIPS:
        compare(clip.split("/")[0], *as_frames(load_clip(args.data / "aerial" / clip, 60, 640)))
    compare(THERMAL, *thermal(args.data), (16, *RATIOS))


if __name__ == "__main__":
    main()
