"""Motion estimation and the kernels beside OpenCV and a full block search. Prints the tables of docs/motion.md."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
from yardstick import add_data_argument, as_frames, bd_rate, curve, load_clip, run_overfly, run_peer

from onboard.camera import Camera
from onboard.coding import Coding
from onboard.frame import Frame, Plane
from onboard.kernels import open_kernels
from onboard.kernels.match import BLOCK, MatchJob
from onboard.motion import MotionEstimator, overlap, pose_prior
from onboard.motion.geometry import outline, project
from onboard.motion.mesh import luma_mesh, picture_job, quantise
from onboard.pose import Floats
from onboard.sim.flight import Flight
from onboard.sim.orthophoto import open_orthophoto

PATHS = ("advance", "ascent", "turn", "roll")
CLIPS = {
    "village_480p/village_480p.mp4": 640,
    "uav123_person12": 1280,
    "npu_village/rgb": 640,
    "thermal_wheat/pass2": 640,
}
SIZE = (1280, 720)
KERNELS = open_kernels("native")


def table(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def orb_motions(frames: Sequence[Frame]) -> list[Floats | None]:
    """OpenCV's defaults: 500 features, found once a frame, cross-checked, and RANSAC at 3 px."""
    orb, matcher = cv2.ORB.create(), cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
    motions = []
    for (there, theirs), (here, ours) in pairwise(orb.detectAndCompute(frame.picture.y, None) for frame in frames):
        pairs = matcher.match(ours, theirs) if here and there else ()
        points = np.array([(here[each.queryIdx].pt, there[each.trainIdx].pt) for each in pairs])
        motions.append(cv2.findHomography(points[:, 0], points[:, 1], cv2.RANSAC)[0] if len(pairs) >= 4 else None)
    return motions


def our_motions(frames: Sequence[Frame], camera: Camera | None = None) -> list[Floats | None]:
    estimator = MotionEstimator(KERNELS)
    found = (
        estimator.estimate(current.picture.y, reference.picture.y, pose_prior(camera, current.pose, reference.pose))
        for reference, current in pairwise(frames)
    )
    return [motion and motion.matrix for motion in found]


def milliseconds(work: Callable[..., object], *arguments: object, runs: int = 3) -> float:
    """The least CPU time of a few runs."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        work(*arguments)
        times.append(time.process_time() - start)
    return 1000 * min(times)


def miss(matrix: Floats | None, truth: Floats, points: Floats) -> float:
    """The greatest error at these points, in pixels."""
    return np.inf if matrix is None else float(np.hypot(*(project(matrix, points) - project(truth, points)).T).max())


def full_search(current: Plane, reference: Plane, radius: int) -> None:
    origins = np.mgrid[: current.shape[1] : BLOCK, : current.shape[0] : BLOCK].reshape(2, -1).T
    KERNELS.match(MatchJob(current, reference, np.hstack([origins, origins]).astype(np.int32), radius))


def timing(data: Path, flight: Flight) -> None:
    table("Clip", "Size", "Overfly, ms", "ORB + RANSAC, ms", "Share", "Full search ±16, ms", "±32, ms")
    clips = {"simulated turn": list(replace(flight, path="turn").frames(30))}
    clips |= {
        name.split("/")[0]: as_frames(load_clip(data / "aerial" / name, 30, width))[1] for name, width in CLIPS.items()
    }
    for name, frames in clips.items():
        ours, orb = (
            milliseconds(our_motions, frames) / (len(frames) - 1),
            milliseconds(orb_motions, frames) / len(frames),
        )
        first, second = (frame.picture for frame in frames[:2])
        full = (f"{milliseconds(full_search, second.y, first.y, radius):.0f}" for radius in (16, 32))
        row(name, f"{first.width}x{first.height}", f"{ours:.1f}", f"{orb:.1f}", f"{ours / orb:.2f}", *full)
    table("Turn", "Native warp, ms", "numpy, ms", "OpenCV Lanczos, ms", "Times as fast")
    plane = flight.frame(0).picture.y
    for degrees in (0.2, 30):
        matrix = np.vstack([cv2.getRotationMatrix2D((500, 300), degrees, 1.001), (1e-6, 2e-6, 1)])
        job = picture_job([plane.astype(np.int16) << 4], luma_mesh(quantise(matrix, *SIZE), *SIZE), *SIZE)
        native, reference = (
            milliseconds(KERNELS.warp, job, runs=9),
            milliseconds(open_kernels("numpy").warp, job, runs=1),
        )
        flags = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
        lanczos = milliseconds(cv2.warpPerspective, plane, matrix, SIZE, None, flags, runs=9)
        row(f"{degrees}°", f"{native:.1f}", f"{reference:.0f}", f"{lanczos:.1f}", f"{lanczos / native:.1f}")


def accuracy(flight: Flight) -> None:
    table("Flight", "With INS: mean, worst", "Pictures alone", "ORB + RANSAC")
    for path in PATHS:
        flown = replace(flight, path=path)
        frames, cells = list(flown.frames(30, "ins")), []
        for motions in (our_motions(frames, flown.camera), our_motions(frames), orb_motions(frames)):
            misses = [
                miss(each, flown.homography(index + 1, index), outline(*SIZE)) for index, each in enumerate(motions)
            ]
            cells.append(f"{np.mean(misses):.3f}, {max(misses):.3f}")
        row(path, *cells)


def small_overlaps(flight: Flight, trials: int = 12) -> None:
    """Pairs on different headings. Counts those within 0.5 px, and within 5, all round the part that they share."""
    table("Overlap", "With INS", "Pictures alone", "ORB + RANSAC")
    for share in (0.5, 0.3, 0.2):
        right = np.zeros((3, 2), int)
        for seed in range(trials):
            flown = replace(flight, heading=seed * 360 / trials, seed=seed)
            gap = next(gap for gap in range(2000) if overlap(flown.homography(gap, 0), *SIZE) <= share)
            frames, truth = [flown.frame(index, "ins") for index in (0, gap)], flown.homography(gap, 0)
            shared = outline(SIZE[0], round(SIZE[1] * share)) + np.array([0, SIZE[1] * (1 - share)])
            found = our_motions(frames, flown.camera) + our_motions(frames) + orb_motions(frames)
            right += [np.less(miss(matrix, truth, shared), (0.5, 5)) for matrix in found]
        row(f"{share:.0%}", *(f"{exact} ({near}) of {trials}" for exact, near in right))


def rates(flight: Flight) -> None:
    """BD-rate and time against x264 with a full search of every block, as the papers compare."""
    variants = [("translation", "none"), ("affine", "none"), ("homography", "none"), ("homography", "ins")]
    table("Flight", "x264's own search", "Translation", "Affine", "Homography", "Homography with INS")
    for path in PATHS:
        flown = replace(flight, path=path, size=(640, 360), height=flight.height / 2, fps=10)
        frames = {pose: list(flown.frames(30, pose)) for pose in ("none", "ins")}
        clip = [frame.picture for frame in frames["none"]]
        full, *others = (
            curve(lambda qp, name=name, clip=clip: run_peer(name, clip, qp))
            for name in ("x264:veryfast:me=esa:merange=32", "x264:veryfast")
        )
        for model, pose in variants:
            coding, given = Coding(codec="h264", preset="veryfast", motion=model), (flown.video, frames[pose])
            others.append(curve(lambda qp, coding=coding, given=given: run_overfly(*given, replace(coding, qp=qp))))
        seconds = [sum(point.seconds for point in points) for points in (full, *others)]
        row(
            path,
            *(
                f"{bd_rate(full, points):+.0f} %, {spent / seconds[0]:.2f}"
                for points, spent in zip(others, seconds[1:], strict=True)
            ),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--timing", action="store_true", help="print only the CPU times")
    args = parser.parse_args()
    cv2.setNumThreads(1)
    ground = open_orthophoto(args.data / "aerial/ortho_autzen/autzen.jpg", 0.3048)
    flight = Flight(size=SIZE, height=340, speed=40, vehicles=6, ground=ground)
    timing(args.data, flight)
    if not args.timing:
        accuracy(flight)
        small_overlaps(flight)
        rates(flight)


if __name__ == "__main__":
    main()
