"""Measures the live clock's error, how well a video is placed in its log, and how fast logs are read.

python tools/bench_telemetry.py --data DIR [--timing]
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from telemetry_rig import Excerpt, Wire, logged
from yardstick import add_data_argument

from onboard.flights import open_flight
from onboard.flights.offset import find_offset, watch
from onboard.sim.flight import Flight
from onboard.telemetry.logs import read_log
from onboard.telemetry.track import DOWNWARD

LOGS = ("logs/cuav_2018.tlog", "logs/copter_log171.bin", "logs/px4_esc_status_log.ulg", "logs/srt/mavic_pro.SRT")


def clock_errors():
    print("Live clock: error of the time at which a pose is looked up, over 60 s")
    flight = Flight(path="turn")
    for delay_s, jitter_s in ((0.002, 0.001), (0.04, 0.02)):
        for timesync in (True, False):
            wire, errors = Wire(flight.pose, delay_s=delay_s, jitter_s=jitter_s, timesync=timesync, step_s=0.001), []
            for seconds in range(5, 65):
                wire.run(seconds)
                errors.append(abs(wire.pose_at(seconds).utc_us - flight.pose(seconds).utc_us) / 1000)
            link = f"delay {delay_s * 1000:.0f} ms, jitter {jitter_s * 1000:.0f} ms, TIMESYNC {timesync}"
            print(f"  {link}: median {np.median(errors):.1f} ms, worst {max(errors):.1f} ms")


def simulated_offsets():
    print("Offset from motion: 15 s of video in a 120 s log with the default INS errors, lens unknown")
    for path in ("advance", "ascent", "turn", "roll", "survey", "hover"):
        for wobble in (0.3, 1.5):
            errors = []
            for seed, start_s in enumerate((7.2, 31.4, 64.6)):
                flight = Flight(path=path, size=(320, 256), fps=5, height=40, wobble=wobble, seed=seed)
                video = Excerpt(flight, start_s, 15)
                found = find_offset(watch(video, None), logged(flight, 120), video.video, DOWNWARD)
                errors.append("no answer" if found is None else f"{(found - start_s) * 1000:+.0f} ms")
            print(f"  {path}, wobble {wobble} deg: {', '.join(errors)}")


def real_offsets(data):
    print("Offset from motion: real pictures and poses, with the dates withheld")
    for pictures, log in (
        ("thermal_wheat/pass1", "thermal_wheat/pass1/telemetry.csv"),
        ("thermal_wheat/pass2", "thermal_wheat/pass2/telemetry.csv"),
        ("npu_village/rgb", "npu_village/trajectory.txt"),
    ):
        track = read_log(data / "aerial" / log).track
        with open_flight(data / "aerial" / pictures) as flight:
            found = find_offset(watch(flight, None), track, flight.video, DOWNWARD)
        print(f"  {pictures}: {'no answer' if found is None else f'{(found - track.span()[0]) * 1000:+.0f} ms'}")


def timing(data):
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.csv"
        rows = (f"{row / 50},{47 + row * 1e-7:.7f},8.5,40.1,{row % 360},1.5,-2.5\n" for row in range(50_000))
        table.write_text("time_s,lat,lon,rel_alt_m,yaw,pitch,roll\n" + "".join(rows))
        for path in (*(data / name for name in LOGS), table):
            started = time.process_time()
            read_log(path)
            print(f"{path.name}: {path.stat().st_size / 1e6 / (time.process_time() - started):.1f} MB per CPU second")
    flight = Flight(path="survey", size=(320, 256), fps=5, height=40)
    video, track = Excerpt(flight, 20, 40), logged(flight, 1200)
    steps, started = watch(video, None), time.process_time()
    find_offset(steps, track, video.video, DOWNWARD)
    print(f"search of a 20 minute log: {time.process_time() - started:.1f} CPU seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--timing", action="store_true", help="print only the timing figures")
    args = parser.parse_args()
    if not args.timing:
        clock_errors()
        simulated_offsets()
        real_offsets(args.data)
    timing(args.data)


if __name__ == "__main__":
    main()
