"""Aerial mode's rate beside stock encoders on real clips; with --timing, its time and memory through the command."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from itertools import chain, cycle, islice
from pathlib import Path

import cv2
import numpy as np
from matplotlib import pyplot
from yardstick import (
    DOC_IMAGES,
    add_data_argument,
    as_frames,
    bd_rate,
    curve,
    exposed,
    load_clip,
    run_overfly,
    run_peer,
)

from onboard.coding import Coding
from onboard.flights import open_flight
from onboard.frame import Frame, Picture, Video
from onboard.stream.videoout import open_video_out

CLIPS = {
    "village_480p": "village_480p/village_480p.mp4",
    "uav123_person12": "uav123_person12",
    "hover_1080p": "hover_1080p/hover_1080p.mp4",
    "npu_village": "npu_village/rgb",
    "thermal_wheat": "thermal_wheat/pass2",
}
WIDTH, FRAMES, FPS = 640, 60, 30
PEERS = ("x265:medium", "x264:veryfast", "av1:10")
# Each coding, with the peer that it is scored against.
CODINGS = {
    "Overfly H.265": ({}, "x265:medium"),
    "affine": ({"motion": "affine"}, "x265:medium"),
    "translation": ({"motion": "translation"}, "x265:medium"),
    "no motion": ({"motion": "none"}, "x265:medium"),
    "Overfly H.264": ({"codec": "h264", "preset": "veryfast"}, "x264:veryfast"),
}
PLAIN_X265 = """
import sys, av
with av.open(sys.argv[1]) as source, av.open(sys.argv[2], "w") as out:
    first = source.streams.video[0]
    stream = out.add_stream("libx265", 30, {"preset": "medium", "crf": "30", "x265-params": sys.argv[3]})
    stream.width, stream.height = first.width, first.height
    for frame in source.decode(first):
        frame.pict_type = 0
        out.mux(stream.encode(frame))
    out.mux(stream.encode())
"""
PLAIN_SETTINGS = {"default": "log-level=none", "no delay": "log-level=none:bframes=0:rc-lookahead=0:frame-threads=1"}


def curves_of(path: Path) -> dict:
    clip = load_clip(path, FRAMES, WIDTH)
    video, frames = as_frames(clip, FPS)
    found = {peer: curve(lambda qp, peer=peer: run_peer(peer, clip, qp)) for peer in PEERS}
    for name, (settings, _) in CODINGS.items():
        found[name] = curve(lambda qp, settings=settings: run_overfly(video, frames, Coding(qp=qp, **settings)))
    return found


def with_and_without_ins(folder: Path) -> None:
    """The same frames, with the logged pose as the prior and in the stream, and with none."""
    with open_flight(folder, telemetry=folder / "telemetry.csv", focal=741, frames=FRAMES) as flight:
        video, frames = flight.video, list(flight)
    blind, told = (
        curve(lambda qp, clip=clip: run_overfly(video, clip, Coding(qp=qp)))
        for clip in ([replace(frame, pose=None) for frame in frames], frames)
    )
    print(f"{folder.parent.name} with the INS against without: {bd_rate(blind, told):+.1f} %")


def _with_text(picture: Picture, index: int) -> Picture:
    y, (height, width) = picture.y.copy(), picture.y.shape
    captions = {
        (12, 24): f"ALT {120 + index // 10} m  SPD 12.4",
        (width - 215, 24): f"2026-03-01 12:00:0{index // FPS}",
        (12, height - 14): "N47.2500 E008.2499",
        (width - 110, height - 14): "BAT 15.2V",
    }
    for place, caption in captions.items():
        cv2.putText(y, caption, place, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 235, 1, cv2.LINE_AA)
    cv2.drawMarker(y, (width // 2, height // 2), 235, cv2.MARKER_CROSS, 40)
    return picture._replace(y=y)


def _with_bars(picture: Picture, _: int) -> Picture:
    planes = [plane.copy() for plane in picture]
    for plane, depth, black in zip(planes, (42, 21, 21), (16, 128, 128), strict=True):
        plane[:depth] = plane[-depth:] = black
    return Picture(*planes)


def _with_wobble(picture: Picture, index: int) -> Picture:
    """Rows shifted by up to 1.5 px, in a wave that has another phase in each frame."""
    planes = []
    for plane in picture:
        y, x = np.indices(plane.shape, np.float32)
        x += 1.5 * plane.shape[1] / picture.width * np.sin(9 * y / len(plane) + 2.3 * index)
        planes.append(cv2.remap(plane, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT))
    return Picture(*planes)


def _with_hunting(picture: Picture, index: int) -> Picture:
    """An automatic exposure that swings between 0.55 and 1.05 of the right one, every 19 frames."""
    return exposed(picture, 0.8 + 0.25 * np.sin(index / 3))


def _against_x265(clip: list[Picture]) -> str:
    video, frames = as_frames(clip, FPS)
    ours = curve(lambda qp: run_overfly(video, frames, Coding(qp=qp)))
    return f"{bd_rate(curve(lambda qp: run_peer('x265:medium', clip, qp)), ours):+.1f} %"


def other_footage(data: Path) -> None:
    print("| clip | with text | with bars | with wobble | with a hunting exposure |")
    for name, relative in CLIPS.items():
        clip = load_clip(data / "aerial" / relative, FRAMES, WIDTH)
        flaws = _with_text, _with_bars, _with_wobble, _with_hunting
        drawn = ([flaw(picture, index) for index, picture in enumerate(clip)] for flaw in flaws)
        print(f"| {name} |", " | ".join(map(_against_x265, drawn)), "|", flush=True)
    analogue = data / "aerial/aphill_klv/aphill_short.ts"
    with open_flight(analogue, frames=FRAMES) as flight:
        print("aphill_klv, deinterlaced:", _against_x265([frame.picture for frame in flight]))
    print("aphill_klv, with its fields woven:", _against_x265(load_clip(analogue, FRAMES)))


def plot(curves: dict, path: Path) -> None:
    figure, panels = pyplot.subplots(2, 3, figsize=(12, 6.6), layout="constrained")
    for panel, (clip, found) in zip(panels.flat, curves.items(), strict=False):
        for name in ("Overfly H.265", "Overfly H.264", *PEERS):
            rates, levels = zip(*((p.size * 8 * FPS / FRAMES / 1000, p.psnr) for p in found[name]), strict=True)
            panel.semilogx(rates, levels, "o--" if name in PEERS else "o-", label=name, markersize=3)
        panel.set(title=clip, xlabel="kbit/s at 30 frames/s", ylabel="PSNR, dB")
        panel.xaxis.set_major_formatter("{x:.0f}")
        panel.xaxis.set_minor_formatter("")
        panel.grid(alpha=0.3, which="both")
    panels.flat[-1].axis("off")
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=80)


def rates(data: Path, picture: Path) -> None:
    against = {name: peer for name, (_, peer) in CODINGS.items()} | {"av1:10": "x265:medium"}
    print("| clip |", " | ".join(f"{name} against {peer}" for name, peer in against.items()), "|")
    curves, rows = {}, []
    for clip, relative in CLIPS.items():
        curves[clip] = found = curves_of(data / "aerial" / relative)
        rows.append([bd_rate(found[peer], found[name]) for name, peer in against.items()])
        print(f"| {clip} |", " | ".join(f"{figure:+.1f} %" for figure in rows[-1]), "|", flush=True)
    print("| mean of the first four |", " | ".join(f"{figure:+.1f} %" for figure in np.mean(rows[:4], axis=0)), "|")
    plot(curves, picture)
    with_and_without_ins(data / "aerial" / CLIPS["thermal_wheat"])


def write_looped(source: Path, width: int, count: int, path: Path) -> None:
    """A clip played forwards and backwards until it has this many frames."""
    clip = load_clip(source, min(count, 60), width)
    with closing(open_video_out(path, Video(clip[0].width, clip[0].height))) as out:
        for picture in islice(cycle(chain(clip, clip[-2:0:-1])), count):
            out.write(Frame(picture, 0))


def measured(*words: object) -> tuple[float, float]:
    """The wall time of a Python command in seconds, and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        # The peak that wait4 reports would count this process's memory, which the child had until it ran Python.
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peak = next((int(line.split()[1]) for line in lines if line.startswith("VmHWM")), peak)
        time.sleep(0.02)
    if process.returncode:
        sys.exit(f"{words} failed")
    return time.perf_counter() - start, peak * 1024 / 1e6


def timing(data: Path, folder: Path) -> None:
    source, stream = folder / "source.y4m", folder / "out.ofly"
    encode = ("-m", "onboard", "encode", source, "-o", stream, "--force")
    for clip in ("uav123_person12", "hover_1080p", "npu_village"):
        write_looped(data / "aerial" / CLIPS[clip], 1280, 300, source)
        ours, _ = measured(*encode)
        back, _ = measured("-m", "onboard", "decode", stream, "-o", folder / "back.y4m", "--force")
        plain = {name: measured("-c", PLAIN_X265, source, folder / "x.mp4", s)[0] for name, s in PLAIN_SETTINGS.items()}
        ratios = ", ".join(f"x265 {name} {seconds:.1f} s ({ours / seconds:.2f}x)" for name, seconds in plain.items())
        print(f"{clip}, 720p, 300 frames: encode {ours:.1f} s, {ratios}; decode {back:.1f} s", flush=True)
    write_looped(data / "aerial" / CLIPS["hover_1080p"], 1920, 300, source)
    peaks = [f"{measured(*encode, '--frames', count)[1]:.0f} MB for {count} frames" for count in (30, 300)]
    print("1080p encode:", ", ".join(peaks), f"on {os.cpu_count()} cores")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--flaws", action="store_true", help="rates with simulated flaws, and on analogue video")
    parser.add_argument("--plot", type=Path, default=DOC_IMAGES / "aerial-rates.png")
    args = parser.parse_args()
    if args.timing:
        with tempfile.TemporaryDirectory() as folder:
            timing(args.data, Path(folder))
    elif args.flaws:
        other_footage(args.data)
    else:
        rates(args.data, args.plot)


if __name__ == "__main__":
    main()
