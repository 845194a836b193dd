"""What maps save and cost, on a real thermal survey and a simulated colour one; with --timing, how long they take."""

from __future__ import annotations

import argparse
import contextlib
import csv
import functools
import io
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cv2
import numpy as np
import rasterio
from bench_aerial import measured
from yardstick import DOC_IMAGES, QPS, Point, add_data_argument, as_frames, bd_rate, curve, load_clip, run_peer

from onboard.avframes import to_rgb
from onboard.cli.main import main as overfly
from onboard.coding import DEFAULT_QP, Coding
from onboard.flights import open_flight
from onboard.frame import Frame, Picture, Video, psnr, squared_error
from onboard.maps import open_map
from onboard.maps.geometry import grid, to_ground
from onboard.maps.locating import Trail
from onboard.maps.raster import CELL
from onboard.maps.store import TILE
from onboard.modes.aerial import AerialEncoder
from onboard.modes.base import Decoded
from onboard.modes.receiving import Receiver
from onboard.motion.geometry import project
from onboard.sim.files import write_flight
from onboard.sim.flight import Flight

FRAMES, FOCAL = 60, 741
EARLIER = Flight(path="survey", size=(320, 256), fps=1, speed=18, height=90, heading=90, start=(354, -70), vehicles=5)
LATER = replace(EARLIER, speed=12, height=70, heading=0, start=(0, 0), light=0.8, noise=2, seed=1)
# Frames of the earlier flight that reach none, about half and all of the later one's ground.
OVERLAPS = (13, 83, 135)
# With a map of all of the ground, even QP 40 is as good as QP 22 without, so the curves need a finer point to meet.
SURVEY_QPS = (16, 24, 32, 40)
FIRST_LEG = {"simulated": 17, "thermal_wheat": 20, "npu_village": 30}


class Run(NamedTuple):
    sizes: list[int]
    errors: list[float]
    shown: list[Decoded]

    def point(self, first: int = 0) -> Point:
        return Point(sum(self.sizes[first:]), psnr(self.errors[first:]))


def command(*words: object) -> float:
    """Runs `overfly`, and gives its processor time."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        if overfly([*map(str, words), "--json"] if words[1] != "export" else list(map(str, words))):
            raise SystemExit(f"overfly {words} failed")
    return time.process_time() - start


def encode(video: Video, frames: Sequence[Frame], qp: int, folder: Path | None) -> list[bytes]:
    encoder = AerialEncoder(video, Coding(qp=qp, map=folder))
    return [coded.data for coded in [*(each for frame in frames for each in encoder.encode(frame)), *encoder.finish()]]


def fly(video: Video, frames: Sequence[Frame], qp: int, folder: Path | None = None, *, current: bool = True) -> Run:
    """Counts every byte of the stream, and measures what the receiver gives back."""
    with contextlib.nullcontext() if current else mock.patch.object(Trail, "returning", return_value=None):
        messages = encode(video, frames, qp, folder)
    shown = Receiver(map_folder=folder).feed(b"".join(messages))
    errors = [squared_error(frame.picture, each.frame.picture) for frame, each in zip(frames, shown, strict=True)]
    return Run(list(map(len, messages)), errors, shown)


def runs(
    video: Video, frames: Sequence[Frame], folder: Path | None = None, *, current: bool = True, qps: Sequence[int] = QPS
) -> list[Run]:
    return [fly(video, frames, qp, folder, current=current)._replace(shown=[]) for qp in qps]


def gain(anchor: Sequence[Run], test: Sequence[Run], first: int = 0) -> str:
    return f"{bd_rate(*([run.point(first) for run in each] for each in (anchor, test))):+.1f} %"


def report_current(name: str, none: Sequence[Run], current: Sequence[Run]) -> None:
    print(f"{name}, current map: {gain(none, current)}; after the first leg {gain(none, current, FIRST_LEG[name])}")


class Wheat:
    """The second pass over the wheat plots, and a map of the first, both from GPS and gimbal alone."""

    def __init__(self, data: Path, work: Path) -> None:
        self.work, self.map = work, work / "wheat"
        first, second = (data / "aerial" / "thermal_wheat" / name for name in ("pass1", "pass2"))
        lens = ("--focal", FOCAL)
        self.build_seconds = command("map", "build", first, "--telemetry", self._log(first), *lens, "-o", self.map)
        video, frames = as_frames(load_clip(second, FRAMES))
        with open_flight(second, telemetry=self._log(second), focal=FOCAL, frames=FRAMES) as flight:
            self.video = replace(video, camera=flight.video.camera)
            self.frames = [replace(frame, pose=logged.pose) for frame, logged in zip(frames, flight, strict=True)]

    def _log(self, flight: Path) -> Path:
        rows = list(csv.reader((flight / "telemetry.csv").read_text().splitlines()))
        kept = [index for index, name in enumerate(rows[0]) if not name.startswith("sfm_")]
        (path := self.work / f"{flight.name}.csv").write_text("\n".join(",".join(r[i] for i in kept) for r in rows))
        return path

    def spoilt_map(self, fault: str) -> Path:
        """The mosaic, exported, changed and imported again."""
        command("map", "export", self.map, "-o", tiff := self.work / f"{fault}.tif")
        with rasterio.open(tiff, "r+") as photo:
            counts, pixels_a_metre = photo.read(1), 1 / open_map(self.map).manifest.resolution
            if fault == "misplaced by 20 m":
                photo.transform *= rasterio.Affine.translation(*np.array([0.87, 0.5]) * 20 * pixels_a_metre)
            elif fault == "of other ground":
                photo.write(counts[::-1, ::-1], 1)
            elif fault == "half changed":
                squares = (np.indices(counts.shape) // round(8 * pixels_a_metre)).sum(axis=0) % 2
                photo.write(np.where(squares, counts[::-1, ::-1], counts), 1)
        command("map", "import", tiff, "-o", folder := self.work / fault)
        return folder


def thermal(data: Path, work: Path) -> None:
    wheat = Wheat(data, work)
    flight = wheat.video, wheat.frames
    current, both = runs(*flight), runs(*flight, wheat.map)
    print(f"thermal_wheat with --map against without: {gain(current, both)}")
    print("key frame:", ", ".join(f"{a.sizes[0]} B for {b.sizes[0]}" for a, b in zip(both, current, strict=True)))
    for fault in ("misplaced by 20 m", "half changed", "of other ground", "intact"):
        print(f"a mosaic {fault}: {gain(current, runs(*flight, wheat.spoilt_map(fault)))}")
    report_current("thermal_wheat", runs(*flight, current=False), current)
    peer = curve(lambda qp: run_peer("x265:medium", [frame.picture for frame in wheat.frames], qp))
    for name, found in (("without --map", current), ("with it", both)):
        print(f"{name}, against x265 medium: {bd_rate(peer, [run.point() for run in found]):+.1f} %")


def _panels(luma: np.ndarray) -> list[np.ndarray]:
    """The pixels of each cold survey marker, which both passes saw."""
    count, labels, stats, _ = cv2.connectedComponentsWithStats(np.uint8(cv2.medianBlur(luma, 51) - 45.0 > luma))
    return [labels == label for label in range(1, count) if 80 < stats[label, 4] < 600 and stats[label, 2:4].max() < 32]


def changes(data: Path, work: Path) -> None:
    """Every marker is painted out, and every other frame gets a hot spot, somewhere new each time."""
    wheat, rng = Wheat(data, work), np.random.default_rng(0)
    frames, planted = [], {"marker removed": [], "hot spot of 30 levels": [], "hot spot of 60 levels": []}
    for index, frame in enumerate(wheat.frames):
        luma = frame.picture.y.copy()
        for panel in _panels(luma):
            luma = cv2.inpaint(luma, cv2.dilate(np.uint8(panel), np.ones((9, 9))), 5, cv2.INPAINT_TELEA)
            planted["marker removed"].append((index, panel))
        top, left, levels = rng.integers(len(luma) - 6), rng.integers(luma.shape[1] - 6), (30, 60)[index // 2 % 2]
        spot = np.s_[top : top + 6, left : left + 6]
        if index % 2 == 0 and luma[spot].max() <= 255 - levels:
            luma[spot] += levels
            planted[f"hot spot of {levels} levels"].append((index, spot))
        frames.append(replace(frame, picture=Picture(luma, *frame.picture[1:])))
    for name, folder in (("with the map", wheat.map), ("without", None)):
        shown = [each.frame for each in fly(wheat.video, frames, 40, folder).shown]
        for what, places in planted.items():
            means = np.array(
                [[clip[n].picture.y[at].mean() for clip in (wheat.frames, frames, shown)] for n, at in places]
            )
            shares = (means[:, 2] - means[:, 0]) / (means[:, 1] - means[:, 0])
            told = f"least {shares.min():.0%}, median {np.median(shares):.0%}"
            print(f"QP 40 {name}, {what}, {len(places)} times: share of the change on the ground: {told}")


def simulated_map(flight: Flight, count: int, work: Path) -> tuple[Path, float]:
    """The map of a flight's first frames, and the time that it took to build."""
    write_flight(flight, files := work / f"flight{count}", count, overwrite=True)
    inputs = files / "video.mkv", "--telemetry", files / "poses.csv", "--fov", flight.fov
    return work / f"map{count}", command("map", "build", *inputs, "-o", work / f"map{count}", "--force")


def share_on(folder: Path, flight: Flight) -> float:
    """How much of what a flight sees is on a map."""
    atlas, known = open_map(folder), []
    for index in range(FRAMES):
        way = to_ground(flight.camera, flight.pose(flight.seconds(index)), atlas.manifest.origin)
        for x, y in (project(way, grid(flight.size, 6, 5)) / atlas.manifest.resolution).astype(int).tolist():
            tile = atlas.tile(0, x // TILE, y // TILE)
            known.append(tile is not None and tile.known[y % TILE // CELL, x % TILE // CELL])
    return float(np.mean(known))


def survey(_data: Path, work: Path) -> None:
    flown = functools.partial(runs, LATER.video, list(LATER.frames(FRAMES, "ins")), qps=SURVEY_QPS)
    none, current = flown(current=False), flown()
    report_current("simulated", none, current)
    print("| overlap | current map | history | both |")
    for count in OVERLAPS:
        folder, _ = simulated_map(EARLIER, count, work)
        found = (current, flown(folder, current=False), flown(folder))
        print(f"| {share_on(folder, LATER):.0%} |", " | ".join(gain(none, each) for each in found), "|")
    for name, (size, level, _) in (("no map", none[2].point()), ("both", found[-1][2].point())):
        print(f"QP {SURVEY_QPS[2]}, {name}: {size} B at {level:.1f} dB")


def village(data: Path, _work: Path) -> None:
    flight = as_frames(load_clip(data / "aerial" / "npu_village" / "rgb", FRAMES, 640))
    report_current("npu_village", runs(*flight, current=False), runs(*flight))


def scale(_data: Path, work: Path) -> None:
    write_flight(replace(EARLIER, seed=1), again := work / "again", 24)
    for count in (60, 680):  # Three survey lines, and nearly ten times their area.
        folder, seconds = simulated_map(EARLIER, count, work)
        atlas = open_map(folder)
        hectares = sum(tile.known.sum() for *_, tile in atlas.tiles(0)) * (CELL * atlas.manifest.resolution) ** 2 / 1e4
        flight = again / "video.mkv", "--telemetry", again / "poses.csv", "--fov", EARLIER.fov, "--map", folder
        _, peak = measured("-m", "onboard", "encode", *flight, "-o", work / f"{count}.ofly")
        print(f"{count} frames, {hectares:.1f} ha: built in {seconds:.1f} s; an encode with it peaks at {peak:.0f} MB")


def pictures(_data: Path, work: Path) -> None:
    folder, _ = simulated_map(EARLIER, OVERLAPS[-1], work)
    preview = cv2.imread(str(folder / "preview.png"), cv2.IMREAD_UNCHANGED)
    on_white = np.where(preview[..., 3:] > 0, preview[..., :3], np.uint8(255))
    cv2.imwrite(str(DOC_IMAGES / "map.jpg"), cv2.resize(on_white, None, None, 0.7, 0.7, cv2.INTER_AREA))
    frames = list(replace(LATER, start=(60, 30)).frames(1, "ins"))
    (shown,) = fly(LATER.video, frames, DEFAULT_QP, folder).shown
    taken, predicted, decoded = (to_rgb(each) for each in (frames[0].picture, shown.prediction, shown.frame.picture))
    row = np.hstack(
        [np.pad(each, ((0, 0), (0, 4), (0, 0)), constant_values=255) for each in (taken, predicted, decoded)]
    )
    cv2.imwrite(str(DOC_IMAGES / "map-prediction.jpg"), row[:, :-4, ::-1])
    sizes = (len(encode(LATER.video, frames, DEFAULT_QP, each)[0]) for each in (folder, None))
    print("the key frame in the picture takes {} B, and {} B without the map".format(*sizes))


def timing(data: Path, work: Path) -> None:
    wheat = Wheat(data, work)
    print(f"map build, 68 frames: {wheat.build_seconds:.1f} s")
    encode(wheat.video, wheat.frames[:2], DEFAULT_QP, None)  # The self-tests run once in a process.
    for qp in (DEFAULT_QP, 40):
        encoders = [AerialEncoder(wheat.video, Coding(qp=qp, map=folder)) for folder in (None, wheat.map)]
        seconds = [0.0, 0.0]
        # Turn about, so that other work on the machine slows both alike.
        for frame, (place, encoder) in product(wheat.frames, enumerate(encoders)):
            start = time.process_time()
            encoder.encode(frame)
            seconds[place] += time.process_time() - start
        for encoder in encoders:
            encoder.finish()
        without, mapped = (FRAMES / each for each in seconds)
        print(
            f"QP {qp}: {mapped:.1f} frames/s with the map, {without:.1f} without: {without / mapped:.2f} times the time"
        )


PARTS = {part.__name__: part for part in (thermal, changes, survey, village, scale, pictures)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    cv2.setNumThreads(1)
    for part in [timing] if args.timing else map(PARTS.get, args.only):
        with tempfile.TemporaryDirectory() as work:
            part(args.data, Path(work))


if __name__ == "__main__":
    main()
