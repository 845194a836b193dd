"""`overfly encode`."""

from __future__ import annotations

import argparse
import dataclasses
import json
import sys
from pathlib import Path

from onboard.api.encoding import EncodeSummary, encode, mode_for
from onboard.cli import options
from onboard.cli.reporting import backends_line, frames_in_words, scaled, ticking
from onboard.daemon.heap import reuse_freed_memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", help="a video file or a folder of pictures")
    parser.add_argument("-o", "--output", type=Path, required=True, help=".ofly, or .ts, .mp4 or .mkv for any player")
    parser.add_argument("--telemetry", type=Path, metavar="FILE", help="the flight's log: tlog, bin, ulg, SRT or CSV")
    parser.add_argument(
        "--offset", type=float, metavar="SECONDS", help="where in the log the video starts (default: found)"
    )
    parser.add_argument("--frames", type=options.positive_int, metavar="N", help="stop after this many frames")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    options.add_force(parser)
    options.add_coding(parser)
    options.add_lens(parser)


def run(args: argparse.Namespace) -> int:
    reuse_freed_memory()
    args.mode = mode_for(args.output, args.mode)
    given = {name: getattr(args, name) for name in ("telemetry", "offset", "frames", "focal", "fov", "camera")}
    with ticking(quiet=args.json) as progress:
        coding = options.coding_from(args)
        summary = encode(args.input, args.output, coding, overwrite=args.force, progress=progress, **given)
    for warning in summary.warnings:
        print("overfly:", warning, file=sys.stderr)
    print(json.dumps(dataclasses.asdict(summary)) if args.json else _in_words(args.output, summary))
    return 0


def _in_words(output: Path, summary: EncodeSummary) -> str:
    figures = [scaled(summary.bytes, "B"), scaled(summary.bitrate, "bit/s")]
    if summary.psnr is not None:
        figures.append(f"PSNR {summary.psnr:.2f} dB")
    figures.append(f"coded at {summary.frames_per_second:.1f} frames/s")
    size = f"{summary.width}x{summary.height}"
    what = f"{output}: {frames_in_words(summary.frames)} of {size} in {summary.mode} mode"
    return "\n".join([what, ", ".join(figures), backends_line(summary.backends)])
