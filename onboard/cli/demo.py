"""`overfly demo`: flies a simulated aircraft through the daemon and the receiver, and compares with plain H.265."""

from __future__ import annotations

import argparse
import itertools
import os
import statistics
import sys
import threading
import webbrowser
from pathlib import Path

from onboard.cli import options
from onboard.cli.reporting import backends_line, scaled
from onboard.cli.serving import stop_signals
from onboard.coding import Coding, parse_bitrate
from onboard.errors import DeviceError, InputError
from onboard.outputs import check_output, replacing
from onboard.sim.demo.comparison import Comparison, compare, side_by_side
from onboard.sim.demo.flying import Demo
from onboard.sim.display import Display
from onboard.sim.flight import Flight
from onboard.sim.footage import Simulated

_FLIGHT = Flight(path="turn", fps=10, speed=14, height=90, start=(-220, -223), vehicles=4)
_DISPLAY = Display(size=(800, 450), fps=10)
_FLIGHT_BITRATE, _DISPLAY_BITRATE = 120_000, 100_000
_UNWATCHED_S, _WATCHED_S = 10, 45
_PROGRESS_S = 5
_PICTURE_KINDS = (".png", ".jpg", ".jpeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--screen", action="store_true", help="film a cockpit display, in screen mode")
    length = f"how long to fly (default {_UNWATCHED_S}, or {_WATCHED_S} with a browser)"
    parser.add_argument("--seconds", type=options.positive_float, metavar="N", help=length)
    parser.add_argument("--no-browser", action="store_true", help="do not open the ground page")
    parser.add_argument("--bitrate", metavar="RATE", help="of the whole link, such as 200k")
    parser.add_argument("--web", default="127.0.0.1:0", metavar="HOST:PORT", help="where to serve the ground page")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="the picture (default overfly-demo.png)")
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    output = args.output or _unused_name()
    if output.suffix.lower() not in _PICTURE_KINDS:
        raise InputError(f"cannot write a picture to {output}; end its name in .png or .jpg")
    check_output(output, overwrite=args.force)
    scene, mode, bitrate = (
        (_DISPLAY, "screen", _DISPLAY_BITRATE) if args.screen else (_FLIGHT, "aerial", _FLIGHT_BITRATE)
    )
    video, coding, bitrate = scene.video, Coding(mode=mode), parse_bitrate(args.bitrate) if args.bitrate else bitrate
    watched = not args.no_browser and _has_display()
    with stop_signals() as stopped, Demo(Simulated(scene), coding, bitrate, args.web) as demo:
        subject = "cockpit display" if args.screen else "aircraft"
        print(f"A simulated {subject}, {video.width}x{video.height} at {video.fps} frames/s, feeds the daemon.")
        print(f"The link to the ground is {scaled(bitrate, 'bit/s')} over UDP, with headers and error correction.")
        print(f"Ground page: {demo.page.url}", flush=True)
        if watched:  # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(demo.page.url,), daemon=True).start()
        seconds = args.seconds or (_WATCHED_S if watched else _UNWATCHED_S)
        while (left_s := seconds - demo.clock()) > 0 or not demo.flown.coded:
            demo.fly(min(max(left_s, 0.1), _PROGRESS_S), stopped)
            if stopped() or demo.status()["restarts"]:
                break
            print(f"  {demo.clock():.0f} s: {demo.flown.received} frames on the ground", flush=True)
    if not demo.flown.received:
        raise DeviceError(f"no frame reached the ground ({'; '.join(demo.status()['faults'])}); run 'overfly doctor'")
    _print_flight(demo)
    print(f"\nCoding the same {len(demo.flown.taken)} frames to the same size with x265 (preset medium)...", flush=True)
    comparison = compare(demo.flown, video, coding.keyint)
    _print_comparison(comparison)
    with replacing(output) as scratch:
        side_by_side(comparison).save(scratch, quality=88)
    print(f"\nSide by side: {output}")
    return 0


def _unused_name() -> Path:
    names = (Path(f"overfly-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    return next(path for path in names if not path.exists())


def _has_display() -> bool:
    return sys.platform == "darwin" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def _print_flight(demo: Demo) -> None:
    flown, status = demo.flown, demo.status()
    source = status["sources"][0]
    posed = f", {flown.posed} with a pose from MAVLink" if flown.posed else ""
    delay = f", typically {1000 * statistics.median(flown.ages):.0f} ms after capture" if flown.ages else ""
    print(f"Decoded {flown.received} of {source['captured']} frames{posed}{delay}.")
    if source["dropped"]:
        print(f"The daemon dropped {source['dropped']} to stay live; the comparison leaves those out on both sides.")
    if flown.texts:
        words = "  ".join(text.text for text in sorted(flown.texts, key=lambda text: -text.box.h)[:10])
        print(f"Read {len(flown.texts)} strings from the last frame, such as: {words}")
    print(backends_line(source["backends"]))
    for fault in status["faults"]:
        print(f"warning: {fault}")


def _print_comparison(comparison: Comparison) -> None:
    print(f"\n  {'':12}{'bit rate':>14}{'PSNR':>10}")
    for side in (comparison.plain, comparison.overfly):
        print(f"  {side.name:12}{side.bitrate / 1000:7.1f} kbit/s{side.psnr:7.2f} dB")
    print(f"  {'difference':26}{comparison.overfly.psnr - comparison.plain.psnr:+7.2f} dB")
