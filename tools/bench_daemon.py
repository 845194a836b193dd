"""The daemon's and the link's figures: packet loss, blackout, latency, a budget cut, an hour's soak, and fuzzing.

python tools/bench_daemon.py [loss] [blackout] [latency] [power] [soak] [fuzz]
python tools/bench_daemon.py --timing      only blackout and latency, which need a quiet machine
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import random
import sys
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import av
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import bench_daemon_fuzz
import bench_daemon_power

from onboard.coding import Coding
from onboard.daemon.config import ArchiveConfig, Config, LinkConfig, ServiceConfig, SourceConfig
from onboard.daemon.service import Daemon
from onboard.frame import squared_error
from onboard.ground.station import Station
from onboard.modes.registry import open_mode_encoder
from onboard.sim.flight import Flight
from onboard.sim.source import SimSource
from onboard.stream.archive import Policy
from onboard.stream.link.pacing import Pacer
from onboard.stream.link.sender import LinkSender
from tests.daemon.rig import CAMERA, QUICK, Camera, Radio, flying, until
from tests.link.channel import FPS, KEYINT, UDP_HEADER, fly, random_loss

FLIGHT = Flight(path="turn", size=(640, 512), fps=FPS, vehicles=3)
WARM_UP_S = 3  # For the daemon to find the preset at which it keeps up.
HOUR_FRAMES = 3600 * FPS


def percentiles(seconds, *shares) -> str:
    return " / ".join(f"{1000 * value:.0f}" for value in np.percentile(list(seconds), shares))


def loss(_: argparse.Namespace) -> None:
    """Real frame sizes from aerial mode, over the real link code in simulated time, with no back channel."""
    frames = list(FLIGHT.frames(3 * KEYINT, pose="ins"))
    for bitrate, minutes in ((100_000, 60), (2_000_000, 10)):
        room = round(0.965 * LinkSender(Pacer(bitrate, UDP_HEADER)).capacity(bitrate, FPS + 1))
        encoder = open_mode_encoder(FLIGHT.video, Coding(bitrate=room, preset="veryfast"))
        sizes = [len(coded.data) for frame in frames for coded in encoder.encode(frame)][KEYINT:]
        encoder.finish()
        for share, fec in ((0.05, 25), (0.1, 25), (0.05, 0)):
            seconds = 60 * minutes if (share, fec) == (0.05, 25) else 6 * minutes
            outcome = fly(bitrate, seconds, random_loss(share), fec=fec, sizes=sizes)
            wire = sum(size for _, size in outcome.packets)
            print(
                f"loss {share:.0%}, FEC {fec} %, {bitrate / 1000:g} kbit/s, {seconds // 60} min:"
                f" {outcome.shown() / len(outcome.sent):.2%} of frames shown;"
                f" wire {8 * wire / seconds / bitrate:.1%} of the rate, {sum(map(len, outcome.sent)) / wire:.0%} video;"
                f" delay {percentiles(outcome.arrived.values(), 50, 95, 99)} ms at 50 / 95 / 99 %"
            )


def blackout(args: argparse.Namespace) -> None:
    """The real daemon and station on loopback. A frame is wrong unless it has just the error that the encoder saw."""
    sources, link = (replace(CAMERA, coding=replace(QUICK, keyint=KEYINT)),), LinkConfig(bitrate=300_000)
    errors = {}

    def note(_channel, frame, pieces) -> None:
        (errors[frame.time_us],) = pieces[0].errors

    for two_way in (True, False):
        with flying(Camera((160, 128), FPS), sources=sources, link=link, on_coded=note) as rig:
            rig.radio.two_way, waits = two_way, []
            for trial in range(2 if args.timing else 8):
                rig.more_frames(15 + 7 * trial)
                rig.radio.loss = 1.0
                time.sleep(2)
                rig.radio.loss, back = 0.0, time.monotonic()
                until(lambda back=back: rig.frames[-1].frame.time_us / 1e6 > back - 0.1)
                waits.append(time.monotonic() - back)
        shown = [decoded.frame for decoded in rig.frames]
        wrong = sum(squared_error(rig.camera.taken[one.time_us], one.picture) != errors[one.time_us] for one in shown)
        print(
            f"2 s blackout, {'with' if two_way else 'no'} back channel: picture back in {np.mean(waits):.2f} s,"
            f" {max(waits):.2f} s at worst; {wrong} wrong of {len(rig.frames)} frames shown"
        )


def _time_arrivals(pipe) -> None:
    times = []

    def note(_channel, decoded) -> None:
        times.append((decoded.frame.time_us / 1e6, time.monotonic()))

    with Station("udp://127.0.0.1:0", on_frame=note) as station:
        pipe.send(str(station.address))
        pipe.recv()
    pipe.send([decoded_at - taken_at for taken_at, decoded_at in times if taken_at >= times[0][0] + WARM_UP_S])


def latency(_: argparse.Namespace) -> None:
    """From a frame's capture time to its decoding in another process. The frames are drawn beforehand."""
    frames = list(FLIGHT.frames(10 * FPS, pose="ins"))
    for name, coding, bitrate in (
        ("the defaults", Coding(), None),
        ("1 Mbit/s", Coding(), 1_000_000),
        ("1 Mbit/s, ultrafast", Coding(preset="ultrafast"), 1_000_000),
    ):
        ours, theirs = multiprocessing.Pipe()
        ground = multiprocessing.get_context("spawn").Process(target=_time_arrivals, args=(theirs,))
        ground.start()
        source = SourceConfig(input="sim", coding=coding, keep_up=True)
        config = Config(sources=(source,), link=LinkConfig(url=ours.recv(), bitrate=bitrate))
        started = time.process_time()
        with Daemon(config, open_source=lambda _: SimSource(FLIGHT.video, frames)) as daemon:
            daemon.wait()
        sent = daemon.status()["sources"][0]
        cpu_ms = 1000 * (time.process_time() - started) / sent["coded"]
        ours.send("stop")
        delays = ours.recv()
        ground.join()
        print(
            f"latency, 640x512 at 30 frames/s, {name}:"
            f" {percentiles(delays, 50, 95)} ms at 50 / 95 %; {len(delays)} of {len(frames) - WARM_UP_S * FPS} frames;"
            f" the daemon's CPU time {cpu_ms:.0f} ms a frame; preset {sent['backends'].get('preset', coding.preset)}"
        )


def power(_: argparse.Namespace) -> None:
    bench_daemon_power.run()


def _footprint() -> tuple[float, int, int]:
    resident_mb = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6
    return resident_mb, *(sum(1 for _ in Path("/proc/self", name).iterdir()) for name in ("task", "fd"))


class _Faults:
    """Breaks one thing after another, for a moment each."""

    def __init__(self, camera: Camera, radio: Radio, station: Station) -> None:
        self.count = 0
        self._crashing, self._stalled, self._full = (threading.Event() for _ in range(3))
        self._sync = os.fdatasync
        os.fdatasync = self._faulty_sync
        self._kinds = [
            lambda on: setattr(camera, "plugged", not on),
            lambda on: setattr(camera, "frozen", on),
            lambda on: setattr(radio, "loss", 1.0 if on else 0.03),
            lambda on: station.want_overlays(),
            *(lambda on, event=event: event.set() if on else event.clear() for event in self._events()),
        ]

    def _events(self):
        return self._crashing, self._stalled, self._full

    def _faulty_sync(self, file) -> None:
        until(lambda: not self._stalled.is_set())
        if self._full.is_set():
            raise OSError(28, os.strerror(28))
        self._sync(file)

    def on_coded(self, *_) -> None:
        if self._crashing.is_set():
            raise RuntimeError("an injected crash")

    def next(self) -> None:
        kind = self._kinds[self.count % len(self._kinds)]
        kind(True)
        time.sleep(random.Random(self.count).uniform(0.2, 4))
        kind(False)
        self.count += 1

    def end(self) -> None:
        os.fdatasync = self._sync


class _Forgetful(dict):
    def __setitem__(self, *_) -> None:
        """The rig's record of every picture would itself be a leak."""


def soak(args: argparse.Namespace) -> None:
    """An hour of small frames at about ten times their pace, through the daemon, its archive and the station."""
    camera, footprints = Camera((96, 64), 10 * FPS), []
    camera.taken = _Forgetful()
    with (
        tempfile.TemporaryDirectory() as name,
        Station("udp://127.0.0.1:0") as station,
        Radio(station.address) as radio,
    ):
        folder, faults = Path(name), _Faults(camera, radio, station)
        config = Config(
            sources=(replace(CAMERA, coding=replace(QUICK, keyint=KEYINT), frozen_s=0.5),),
            link=LinkConfig(url=radio.url, bitrate=1_000_000),
            archive=ArchiveConfig(folder=folder, policy=Policy(reserve_mb=1, segment_s=6)),
            service=ServiceConfig(state=folder),
        )
        with Daemon(config, open_source=camera, on_coded=faults.on_coded) as daemon:
            while daemon.status()["sources"][0]["captured"] < args.frames:
                faults.next()
                time.sleep(4)
                radio.offered.clear()
                footprints.append(_footprint())
        faults.end()
        status, on_disk = daemon.status(), 0
        for path in folder.rglob("*.mkv"):
            with av.open(str(path)) as container:
                on_disk += sum(1 for _ in container.decode(video=0))
    source, archive = status["sources"][0], status["sources"][0]["archive"]
    print(f"soak: {source['captured']} frames in {status['uptime']:.0f} s, {faults.count} faults,", end=" ")
    print(f"{status['restarts']} restarts; {source['coded']} coded, {station.feeds[0].frames} decoded")
    uncounted = source["captured"] - archive["frames"] - archive["dropped"] - archive["spared"]
    print(f"  archive: {archive['frames']} frames counted as written, {archive['dropped']} as dropped,", end=" ")
    print(f"{uncounted} as neither; {on_disk} play")
    quarters = [np.median(part, axis=0) for part in np.array_split(np.array(footprints), 4)]
    for at, what in enumerate(("memory in MB", "threads", "descriptors")):
        print(f"  {what}, by quarter: {', '.join(f'{quarter[at]:.0f}' for quarter in quarters)}")


def fuzz(args: argparse.Namespace) -> None:
    if not bench_daemon_fuzz.run(args.fuzz_seconds, args.seed):
        sys.exit(1)


def main() -> None:
    parts = {part.__name__: part for part in (loss, blackout, latency, power, soak, fuzz)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (default all)")
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--frames", type=int, default=HOUR_FRAMES, help="the length of the soak")
    parser.add_argument("--fuzz-seconds", type=float, default=20, help="CPU time for each parser")
    parser.add_argument("--seed", type=int, default=0, help="of the fuzzing")
    args = parser.parse_args()
    if set(args.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    logging.disable()  # The faults are of our own making.
    for name in args.parts or (["blackout", "latency"] if args.timing else parts):
        parts[name](args)


if __name__ == "__main__":
    main()
