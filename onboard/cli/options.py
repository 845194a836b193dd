"""The flags that several subcommands share."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path

from onboard.coding import CHOICES, DEFAULT_QP, Coding, parse_bitrate
from onboard.errors import InputError

_HELP = {
    "mode": "what to code for",
    "codec": "the standard codec underneath",
    "preset": "the encoder's effort",
    "motion": "the model of the camera's motion",
    "kernels": "where the pixel kernels run",
    "encoder": "which encoder to use",
}


def _bitrate(text: str) -> int:
    try:
        return parse_bitrate(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_choice(parser: argparse._ActionsContainer, name: str) -> None:
    """Adds the flag of one of the coding settings that take a word."""
    help_text = f"{_HELP[name]} (default {getattr(Coding, name)})"
    parser.add_argument(f"--{name}", choices=CHOICES[name], type=str.lower, help=help_text)


def add_coding(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("coding")
    for name in CHOICES:
        add_choice(group, name)
    group.add_argument("--keyint", type=int, metavar="FRAMES", help=f"key frame interval (default {Coding.keyint})")
    group.add_argument("--qp", type=int, metavar="N", help=f"quality, 0 (best) to 51 (default {DEFAULT_QP})")
    group.add_argument("--bitrate", type=_bitrate, metavar="RATE", help="bits a second to hold, such as 300k")
    group.add_argument("--ratio", type=float, metavar="N", help="compression ratio to hold, such as 200")
    group.add_argument("--map", type=Path, metavar="DIR", help="predict from this map of earlier flights")
    group.add_argument("--roi", action="append", metavar="ROI", help="X,Y,W,H, auto or a boxes file; may be repeated")
    group.add_argument("--roi-weight", type=float, metavar="K", help="what a pixel in the ROI counts for (default 9)")
    group.add_argument("--text-only", action="store_true", default=None, help="send only a screen's characters")
    group.add_argument("--intra-refresh", action="store_true", default=None, help="spread key frames over time")


def coding_from(args: argparse.Namespace, base: Coding | None = None) -> Coding:
    """The flags that were given, on top of `base` or the defaults."""
    given = {f.name: value for f in dataclasses.fields(Coding) if (value := getattr(args, f.name, None)) is not None}
    if "roi" in given:
        given["roi"] = tuple(given["roi"])
    sizes = ("qp", "bitrate", "ratio")
    if any(name in given for name in sizes):
        given = dict.fromkeys(sizes) | given
    return dataclasses.replace(base or Coding(), **given)


def add_lens(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("camera").add_mutually_exclusive_group()
    group.add_argument("--focal", type=float, metavar="PX", help="focal length in pixels")
    group.add_argument("--fov", type=float, metavar="DEG", help="horizontal field of view")
    group.add_argument("--camera", type=Path, metavar="FILE", help="a calibration file")


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an output that exists already")


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def positive_float(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if not 0 < value < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value
