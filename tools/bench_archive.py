"""Cuts the archive's power in three ways and counts what is lost; then measures its quality, size and speed.

python tools/bench_archive.py --data DIR [--timing]
"""

from __future__ import annotations

import argparse
import random
import tempfile
import time
from pathlib import Path

import numpy as np
from power_cuts import power_cut
from yardstick import add_data_argument

from onboard.flights import open_flight
from onboard.frame import psnr, squared_error
from onboard.stream.archive import Policy, Recorder, list_recordings

CLIPS = (
    "aerial/village_480p/village_480p.mp4",
    "aerial/uav123_person12",
    "aerial/hover_1080p/hover_1080p.mp4",
    "aerial/thermal_wheat/pass1",
    "screens/pyefis_pfd_turn_1280x720/clip.mkv",
)


def power_cuts(kills):
    rng, results = random.Random(1), []
    for _ in range(kills):
        with tempfile.TemporaryDirectory() as scratch:
            results.append(power_cut(Path(scratch), rng))
    for way in results[0]:
        lost, in_order, untouched = zip(*(result[way] for result in results), strict=True)
        print(
            f"{way}: lost {np.mean(lost):.2f} s on average and {max(lost):.2f} s at most;"
            f" every earlier frame plays in {sum(in_order)} of {kills}, nothing overwritten in {sum(untouched)}"
        )


def measure(path, frames=40):
    with open_flight(path, frames=frames) as source, tempfile.TemporaryDirectory() as scratch:
        clip, recorder = list(source), Recorder(Path(scratch), source.video, policy=Policy(reserve_mb=0))
        started = time.process_time()
        for frame in clip:
            recorder.write(frame)
        recorder.stop()
        speed = len(clip) / (time.process_time() - started)
        with open_flight(list_recordings(Path(scratch))[0]) as recording:
            pairs = list(zip(clip, recording, strict=True))
    if source.video.tone:
        quality = "lossless" if all(np.array_equal(a.counts, b.counts) for a, b in pairs) else "NOT LOSSLESS"
    else:
        quality = f"{psnr([squared_error(a.picture, b.picture) for a, b in pairs]):.1f} dB"
    size = f"{source.video.width}x{source.video.height}, {recorder.status.bytes / len(clip) / 1000:.0f} kB a frame"
    return f"{size}, {quality}, {speed:.0f} frames per CPU second"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--timing", action="store_true", help="leave out the power cuts")
    args = parser.parse_args()
    for clip in CLIPS:
        print(f"{clip}: {measure(args.data / clip)}")
    if not args.timing:
        power_cuts(args.kills)


if __name__ == "__main__":
    main()
