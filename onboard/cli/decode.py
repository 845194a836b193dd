"""`overfly decode`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from onboard.api.decoding import DecodeSummary, decode
from onboard.cli import options
from onboard.cli.reporting import backends_line, frames_in_words, ticking
from onboard.daemon.heap import reuse_freed_memory

_NAMED_RANGES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="an .ofly file")
    parser.add_argument("-o", "--output", type=Path, help=".y4m (raw), .mkv (lossless) or .mp4 (for any player)")
    parser.add_argument("--map", type=Path, metavar="DIR", help="the map that the stream was coded with")
    parser.add_argument("--text", type=Path, metavar="OUT.csv", help="write what a screen said, frame by frame")
    options.add_choice(parser, "kernels")
    options.add_force(parser)
    parser.set_defaults(kernels="auto")


def run(args: argparse.Namespace) -> int:
    reuse_freed_memory()
    given = {name: getattr(args, name) for name in ("map", "text", "kernels")}
    with ticking() as progress:
        summary = decode(args.input, args.output, overwrite=args.force, progress=progress, **given)
    what = f"{frames_in_words(summary.frames)} of {summary.width}x{summary.height}"
    print(f"{args.output or args.text}: {what}, decoded at {summary.frames_per_second:.1f} frames/s")
    print(backends_line(summary.backends))
    if summary.whole and not summary.lost:
        return 0
    remedy = "copy the file again, unless they were lost on the link"
    print(f"overfly: {args.input} {_damage(summary)}; the rest was written; {remedy}", file=sys.stderr)
    return 1


def _damage(summary: DecodeSummary) -> str:
    faults = []
    if summary.lost:
        spans = [f"{span[0]}-{span[-1]}" if span[1:] else f"{span[0]}" for span in summary.lost[:_NAMED_RANGES]]
        unnamed = sum(map(len, summary.lost[_NAMED_RANGES:]))
        others = f" and {unnamed} more" if unnamed else ""
        cause = f" ({summary.fault})" if summary.fault else ""
        faults.append(f"is damaged{cause}: lost frames {', '.join(spans)}{others}")
    if not summary.whole:
        faults.append(f"is cut short: any frames from {summary.reached} on are lost")
    return ", and ".join(faults)
