"""Measures the rate control and the regions of interest. The figures are in docs/rate-control.md."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np
from qp_readback import astray, grainy, read_qp_maps
from yardstick import DOC_IMAGES, Point, add_data_argument, as_frames, bd_rate, clip_psnr, load_clip

from onboard.avframes import from_av, to_av, to_rgb
from onboard.codecs.decoder import VideoDecoder
from onboard.coding import Coding
from onboard.frame import Box, Frame, Picture, Video, psnr
from onboard.modes.base import Coded
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder
from onboard.modes.steering import Steering
from onboard.roi.boxfile import read_boxes
from onboard.sim.flight import Flight

RATES = (50_000, 200_000, 800_000, 4_000_000)
PRESET = "veryfast"
WIDTH, HEIGHT = 640, 360
WINDOW_BUFFER_S = 0.2  # About the largest with which the encoders' own rate control keeps to 110 %.
CLIPS = ("village", "hover", "person", "cuts")
PARTS = ("rate", "aerial", "screen", "roi", "maps", "finding")


class Run(NamedTuple):
    """`error` and `worst` are in percent of the rate. `bucket` is the seconds of buffer that the stream needs."""

    point: Point
    error: float
    worst: float
    bucket: float
    note: str = ""


def _run(sizes: list[int], quality: float, fps: int, bitrate: int, note: str = "") -> Run:
    costs, level, bucket = 8 * np.array(sizes) / bitrate, 0.0, 0.0
    for cost in costs:
        level = max(level - 1 / fps, 0) + cost
        bucket = max(bucket, level)
    worst = np.convolve(costs, np.ones(fps), "valid").max()
    return Run(Point(sum(sizes), quality), 100 * (costs.mean() * fps - 1), 100 * worst, bucket, note)


def _forth_and_back(clip: list[Picture], count: int) -> list[Picture]:
    return ((clip + clip[-2:0:-1]) * count)[:count]


@cache
def _load(data: Path, name: str) -> tuple[list[Picture], int]:
    """A little over ten seconds, and the frame rate."""
    if name == "cuts":
        village, hover = (_load(data, each)[0] for each in ("village", "hover"))
        return village[:85] + hover[:90] + village[180:], 25
    if name == "person":
        return _forth_and_back(load_clip(data / "aerial/uav123_person12", 60, WIDTH), 105), 10
    (path,) = (data / "aerial" / {"village": "village_480p", "hover": "hover_1080p"}[name]).glob("*.mp4")
    return [each.fitted(WIDTH, HEIGHT) for each in _forth_and_back(load_clip(path, 260, WIDTH), 260)], 25


def _encode(video: Video, frames: list[Frame], coding: Coding) -> list[Coded | None]:
    encoder = open_mode_encoder(video, coding)
    results = [next(iter(encoder.encode(frame)), None) for frame in frames]
    encoder.finish()
    return results


def _shown(results: list[Coded | None], video: Video, coding: Coding) -> list[Picture]:
    """What the ground shows at each frame's time."""
    if coding.mode != "standard":
        return [each.frame.picture for each in Receiver().feed(b"".join(coded.data for coded in results))]
    decoder, shown = VideoDecoder(coding.codec), []
    for coded in results:
        shown.append(decoder.decode(coded.data).resized(video.width, video.height) if coded else shown[-1])
    return shown


def _ours(clip: list[Picture], fps: int, coding: Coding, *, live: bool) -> Run:
    video, frames = as_frames(clip, fps)
    results = _encode(replace(video, frames=None if live else len(clip)), frames, coding)
    maps = [coded.qp_map for coded in results if coded and coded.qp_map is not None]
    notes = [f"{len(clip) - len(maps)} skipped"] if len(maps) < len(clip) else []
    notes += ["reduced"] * any(each.size < -(-video.width // 16) * -(-video.height // 16) for each in maps)
    notes += ["at the finest QP"] * (sum(int(each.max()) <= 2 for each in maps) > len(maps) / 10)
    sizes = [len(coded.data) if coded else 0 for coded in results]
    return _run(sizes, clip_psnr(clip, _shown(results, video, coding)), fps, coding.bitrate, ", ".join(notes))


def _own(clip: list[Picture], fps: int, coding: Coding, buffer_s: float) -> Run:
    """The encoder's own rate control, tuned for PSNR and with no delay."""
    kbits = coding.bitrate // 1000
    params = f"keyint={coding.keyint}:scenecut=0:vbv-maxrate={kbits}:vbv-bufsize={round(kbits * buffer_s)}"
    options = {"tune": "psnr,zerolatency", "x264-params": f"{params}:sliced-threads=0"}
    if coding.codec == "h265":
        options = {
            "tune": "zerolatency",
            "x265-params": f"{params}:psy-rd=0:psy-rdoq=0:aq-mode=0:info=0:log-level=none",
        }
    encoder = av.CodecContext.create(f"libx{coding.codec[1:]}", "w")
    encoder.width, encoder.height, encoder.pix_fmt = clip[0].width, clip[0].height, "yuv420p"
    encoder.framerate, encoder.time_base, encoder.bit_rate = Fraction(fps), Fraction(1, fps), coding.bitrate
    encoder.thread_count, encoder.options = 1, {"preset": coding.preset, **options}
    packets = []
    for index, picture in enumerate(clip):
        frame = to_av(picture)
        frame.pts = index
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    decoder = av.CodecContext.create("h264" if coding.codec == "h264" else "hevc", "r")
    shown = [from_av(frame) for packet in [*packets, None] for frame in decoder.decode(packet)]
    return _run([packet.size for packet in packets], clip_psnr(clip, shown), fps, coding.bitrate)


def _print(label: str, runs: list[Run]) -> None:
    cells = (f"{r.error:+6.2f} % {r.worst:5.1f} % {r.bucket:.2f} s {r.point.psnr:4.1f} dB {r.note}" for r in runs)
    print(f"  {label:22}" + " | ".join(cells), flush=True)


def bench_rate(data: Path, clips: list[str], codecs: list[str]) -> None:
    print(f"Mean error, worst second, buffer needed and PSNR at {', '.join(f'{rate // 1000}k' for rate in RATES)}")
    for name in clips:
        clip, fps = _load(data, name)
        for codec in codecs:
            print(name, codec)
            base = Coding(mode="standard", codec=codec, preset=PRESET, encoder="software")
            codings = [replace(base, bitrate=rate) for rate in RATES]
            runs = {
                "file": [_ours(clip, fps, each, live=False) for each in codings],
                "live": [_ours(clip, fps, each, live=True) for each in codings],
                "own, 0.2 s": [_own(clip, fps, each, WINDOW_BUFFER_S) for each in codings],
            }
            runs["own, same bucket"] = [
                _own(clip, fps, c, r.bucket) for c, r in zip(codings, runs["file"], strict=True)
            ]
            for label, each in runs.items():
                _print(label, each)
            for ours, own in (("file", "own, 0.2 s"), ("live", "own, 0.2 s"), ("file", "own, same bucket")):
                change = bd_rate(*([run.point for run in runs[label]] for label in (own, ours)))
                print(f"  BD-rate of {ours} against {own}: {change:+.1f} %", flush=True)


def bench_aerial(data: Path, clips: list[str], codecs: list[str]) -> None:
    print("Aerial mode at 50k and 4000k")
    for name in clips:
        clip, fps = _load(data, name)
        for codec, live in product(codecs, (False, True)):
            base = Coding(codec=codec, preset=PRESET, encoder="software")
            runs = [_ours(clip, fps, replace(base, bitrate=rate), live=live) for rate in (RATES[0], RATES[-1])]
            _print(f"{name} {codec} {'live' if live else 'file'}", runs)


def bench_screen(data: Path) -> None:
    print("Screen mode at 100k and 300k, at 12 frames a second")
    for name in ("qpfd_dark_720x576", "pyefis_ems_1280x720"):
        folder = data / "screens" / name
        clip = _forth_and_back(load_clip(next(folder.glob("*.mkv"), folder), 48), 125)
        codings = [Coding(mode="screen", preset=PRESET, bitrate=rate) for rate in (100_000, 300_000)]
        _print(name, [_ours(clip, 12, each, live=False) for each in codings])


def _inside_and_outside(clip: list[Picture], shown: list[Picture], boxes: dict[int, list[Box]]) -> tuple[float, float]:
    """Luma PSNR."""
    inside, outside = [], []
    for index, (source, picture) in enumerate(zip(clip, shown, strict=True)):
        errors, mask = np.square(source.y.astype(np.float32) - picture.y), np.zeros(source.y.shape, bool)
        for x, y, w, h in boxes.get(index, ()):
            mask[y : y + h, x : x + w] = True
        inside += [float(errors[mask].mean())] if mask.any() else []
        outside.append(float(errors[~mask].mean()))
    return psnr(inside), psnr(outside)


def _person(data: Path) -> tuple[Video, list[Frame], Path]:
    folder = data / "aerial/uav123_person12"
    video, frames = as_frames(load_clip(folder), 10)
    return replace(video, frames=len(frames)), frames, folder / "boxes.txt"


def bench_roi(data: Path) -> None:
    print("uav123_person12 at 300k: bytes, and luma PSNR in the boxes and outside them")
    video, frames, path = _person(data)
    clip, boxes = [frame.picture for frame in frames], read_boxes(path, video)
    for mode, codec in (("standard", "h264"), ("standard", "h265"), ("aerial", "h265")):
        base = Coding(mode=mode, codec=codec, preset=PRESET, bitrate=300_000, encoder="software")
        variants = {f"k = {k}": replace(base, roi=(str(path),), roi_weight=k) for k in (3, 9, 25)}
        for label, coding in {"no ROI": base, **variants, "auto": replace(base, roi=("auto",))}.items():
            results = _encode(video, frames, coding)
            inside, outside = _inside_and_outside(clip, _shown(results, video, coding), boxes)
            size = sum(len(coded.data) for coded in results if coded)
            print(f"  {mode} {codec} {label:8}{size:8} {inside:6.2f} dB {outside:6.2f} dB", flush=True)


def bench_maps(data: Path) -> None:
    video, frames, path = _person(data)
    base = Coding(mode="standard", codec="h264", preset=PRESET, roi=(str(path),), encoder="software")
    _, noisy = as_frames(grainy(frame.picture for frame in frames[:10]), 10)
    for name, clip, coding in (("at 2M", frames, replace(base, bitrate=2_000_000)), ("with grain", noisy, base)):
        results = [coded for coded in _encode(video, clip, coding) if coded]
        read, asked = np.array(list(read_qp_maps(c.data for c in results))), np.array([c.qp_map for c in results])
        wrong = sum(map(astray, read, asked))
        print(f"QP maps {name}: {(read == asked).sum()} of {read.size} blocks as asked, {wrong} coded another QP")


def _covered(truth: Box, found: tuple[Box, ...]) -> float:
    mask = np.zeros((truth.h, truth.w), bool)
    for x, y, w, h in found:
        mask[max(y - truth.y, 0) : max(y + h - truth.y, 0), max(x - truth.x, 0) : max(x + w - truth.x, 0)] = True
    return float(mask.mean())


def _steer(video: Video, frames: list[Frame], roi: tuple[str, ...]) -> tuple[list[tuple[Box, ...]], float]:
    """The regions, and the CPU milliseconds a frame, with sizes made up in place of an encoder."""
    steering, found = Steering(video, Coding(bitrate=1_000_000, roi=roi), resizable=False), []
    started = time.process_time()
    for frame in frames:
        plan = None if steering.schedule(frame).skip else steering.plan(frame)
        size = 0 if plan is None else round((30_000 if plan.key else 10_000) * 0.87 ** (plan.qp - 30))
        steering.retry(size, undoable=False)
        steering.spent(size)
        found.append(() if plan is None else plan.regions)
    return found, 1000 * (time.process_time() - started) / len(frames)


def _spellings(video: Video, path: Path) -> dict[str, str]:
    return {"boxes": str(path), "pick": "track:{},{},{},{}".format(*read_boxes(path, video)[0][0]), "auto": "auto"}


def bench_finding(data: Path) -> None:
    print("uav123_person12: the share of the walker's box that is covered, and of the picture")
    video, frames, path = _person(data)
    truth = read_boxes(path, video)
    for name, spelling in _spellings(video, path).items():
        found, _ = _steer(video, frames, (spelling,))
        covered = np.mean([_covered(boxes[0], found[index]) for index, boxes in truth.items() if index < len(found)])
        area = np.mean([_covered(Box(0, 0, video.width, video.height), boxes) for boxes in found])
        print(f"  {name:6}{covered:5.0%} {area:5.1%}")


def bench_timing(data: Path) -> None:
    video, frames, path = _person(data)
    for name, spelling in _spellings(video, path).items():
        best = min(_steer(video, frames, (spelling,))[1] for _ in range(3))
        print(f"ROI and rate control at 720p, {name}: {best:.2f} ms of CPU a frame")


def _labelled(rgb: np.ndarray, text: str) -> np.ndarray:
    bar = np.full((24, rgb.shape[1], 3), 255, np.uint8)
    cv2.putText(bar, text, (4, 17), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (0, 0, 0), 1, cv2.LINE_AA)
    return np.pad(np.vstack([bar, rgb]), ((0, 0), (0, 4), (0, 0)), constant_values=255)


def draw_picture() -> None:
    flight = Flight(size=(WIDTH, HEIGHT), vehicles=6, height=70, fps=15)
    frames, at = list(flight.frames(30)), 9
    base, panels = Coding(mode="standard", codec="h264", bitrate=50_000, encoder="software"), []
    video = replace(flight.video, frames=len(frames))
    x, y, w, h = min(flight.vehicle_boxes(0), key=lambda box: abs(box.x - WIDTH / 2) + abs(box.y - HEIGHT / 3))
    for coding in (base, replace(base, roi=(f"track:{x - 12},{y - 12},{w + 24},{h + 24}",))):
        results = _encode(video, frames, coding)
        rate = 8 * sum(len(coded.data) for coded in results if coded) * flight.fps / len(frames) / 1000
        text = f"{'A tracked pick, k = 9' if coding.roi else 'No ROI'}: {rate:.1f} kbit/s"
        panels.append((to_rgb(_shown(results, video, coding)[at]), text))
    qp_map, (x, y, w, h) = results[at].qp_map, results[at].regions[0]
    levels = np.interp(qp_map, (qp_map.min(), qp_map.max()), (255, 0)).astype(np.uint8).repeat(16, 0).repeat(16, 1)
    colours = cv2.applyColorMap(levels, cv2.COLORMAP_VIRIDIS)[..., ::-1]
    panels.append((colours, f"Its QP map: {qp_map.min()} (yellow) to {qp_map.max()}"))
    left, top = np.clip((x + w // 2 - 53, y + h // 2 - 40), 0, (WIDTH - 106, HEIGHT - 80))
    crops = [_labelled(rgb[top : top + 80, left : left + 106].repeat(3, 0).repeat(3, 1), text) for rgb, text in panels]
    cv2.imwrite(str(DOC_IMAGES / "roi.png"), np.hstack(crops)[..., ::-1], [cv2.IMWRITE_PNG_COMPRESSION, 9])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--clips", nargs="+", choices=CLIPS, default=CLIPS)
    parser.add_argument("--codecs", nargs="+", choices=("h264", "h265"), default=("h264", "h265"))
    parser.add_argument("--timing", action="store_true", help="print only the times")
    parser.add_argument("--picture", action="store_true", help="only redraw the picture in the docs")
    args = parser.parse_args()
    cv2.setNumThreads(1)
    parts = {
        "rate": partial(bench_rate, clips=args.clips, codecs=args.codecs),
        "aerial": partial(bench_aerial, clips=args.clips, codecs=args.codecs),
        "screen": bench_screen,
        "roi": bench_roi,
        "maps": bench_maps,
        "finding": bench_finding,
        "timing": bench_timing,
        "picture": lambda _: draw_picture(),
    }
    for part in ["picture"] if args.picture else ["timing"] if args.timing else args.parts:
        parts[part](args.data)


if __name__ == "__main__":
    main()
