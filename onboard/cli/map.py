"""`overfly map`: build, add, import and export."""

from __future__ import annotations

import argparse
import json
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from onboard.cli import options
from onboard.cli.reporting import Ticker, scaled
from onboard.errors import InputError
from onboard.flights import list_flights, open_flight
from onboard.kernels import open_kernels
from onboard.maps import Map, describe, open_map
from onboard.maps.build import build_map
from onboard.maps.edition import PREVIEW, writing
from onboard.maps.geotiff import export_geotiff, import_orthophoto
from onboard.maps.report import write_table
from onboard.maps.shots import Progress
from onboard.outputs import check_output, replacing
from onboard.pose import Position
from onboard.sources import Source, is_live

_EXPORTS = (".tif", ".tiff", ".png", ".csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        return actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    build = action("build", "make a map of one or more flights")
    _add_flights(build)
    _add_new_map(build)
    add = action("add", "lay later flights over a map; streams coded with it as it was still decode")
    add.add_argument("folder", type=Path, metavar="DIR", help="the map")
    _add_flights(add)
    photo = action("import", "make a map of an orthophoto")
    photo.add_argument("picture", type=Path, help="a GeoTIFF, or any picture with a world file or with --at and --gsd")
    photo.add_argument("--crs", help="the world file's coordinate system, such as EPSG:32632")
    photo.add_argument("--at", type=_position, metavar="LAT,LON", help="the centre of a picture that has north up")
    photo.add_argument("--gsd", type=options.positive_float, metavar="METRES", help="the size of that picture's pixels")
    _add_new_map(photo)
    export = action("export", "write a map as a GeoTIFF, a preview picture or its table of frames")
    export.add_argument("folder", type=Path, metavar="DIR", help="the map")
    export.add_argument("-o", "--output", type=Path, required=True, help=".tif, .png or .csv")
    options.add_force(export)
    for each in (build, add, photo):
        each.add_argument("--json", action="store_true", help="print the summary as JSON")


def _add_flights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a recording, a video or a folder of pictures")
    parser.add_argument(
        "--telemetry", type=Path, action="append", default=[], metavar="FILE", help="a log: one for all, or one each"
    )
    parser.add_argument("--offset", type=float, metavar="SECONDS", help="where in the log the video starts")
    parser.add_argument("--no-frames", action="store_true", help="keep only the mosaic: smaller, but saves less")
    options.add_choice(parser, "kernels")
    options.add_lens(parser)


def _add_new_map(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", dest="folder", type=Path, required=True, metavar="DIR", help="the new map")
    parser.add_argument("--resolution", type=options.positive_float, metavar="METRES", help="default: the input's own")
    options.add_force(parser)


def _position(text: str) -> Position:
    found = re.fullmatch(r"\s*([-+]?\d+(?:\.\d*)?)\s*[,; ]\s*([-+]?\d+(?:\.\d*)?)\s*", text)
    if not found or abs(float(found[1])) > 89 or abs(float(found[2])) > 180:
        raise argparse.ArgumentTypeError(f"{text!r} is not a latitude and longitude, such as 46.397,6.239")
    return Position(float(found[1]), float(found[2]))


def run(args: argparse.Namespace) -> int:
    with _stages(quiet=getattr(args, "json", False)) as progress:
        if args.action == "export":
            _export(open_map(args.folder), args.output, args.force, progress)
            facts = None
        else:
            facts = _import(args, progress) if args.action == "import" else _build(args, progress)
    if facts is None:
        print(f"wrote {args.output}")
    else:
        facts = describe(args.folder) | facts
        print(json.dumps(facts) if args.json else _in_words(args.folder, facts))
    return 0


@contextmanager
def _stages(*, quiet: bool) -> Iterator[Progress]:
    ticker = Ticker()

    def progress(stage: str, done: int, total: int | None) -> None:
        if not quiet:
            ticker.show(f"{stage}: {done}" + (f" of {total}" if total and total >= done else ""))

    try:
        yield progress
    finally:
        ticker.clear()


def _flights(args: argparse.Namespace) -> Iterator[tuple[str, Source]]:
    logs = (
        args.telemetry * len(args.inputs) if len(args.telemetry) == 1 else args.telemetry or [None] * len(args.inputs)
    )
    lens = {"focal": args.focal, "fov": args.fov, "camera_file": args.camera}
    for given, log in zip(args.inputs, logs, strict=True):
        for path in list_flights(Path(given)):
            yield path.resolve().name, open_flight(path, telemetry=log, offset=args.offset, **lens)


def _check_flights(args: argparse.Namespace) -> None:
    if len(args.telemetry) not in (0, 1, len(args.inputs)):
        counts = f"{len(args.inputs)} inputs and {len(args.telemetry)} logs"
        raise InputError(f"there are {counts}; give --telemetry once for all, or once for each in the same order")
    for given in args.inputs:
        if is_live(given):
            raise InputError(f"{given} is a live source; record the flight first, then make a map of the recording")
        if not Path(given).exists():
            raise InputError(f"{given} does not exist; check the name")


def _build(args: argparse.Namespace, progress: Progress) -> dict[str, Any]:
    _check_flights(args)
    adding = args.action == "add"
    if adding:
        open_map(args.folder)  # Refuses what is not a map before anything is written there.
    with writing(args.folder, over_map=adding or args.force), closing(open_kernels(args.kernels or "auto")) as kernels:
        start = {"base": open_map(args.folder)} if adding else {"resolution": args.resolution}
        built = build_map(
            _flights(args), args.folder, kernels, keep_frames=not args.no_frames, progress=progress, **start
        )
    for warning in built.warnings:
        print("overfly:", warning, file=sys.stderr)
    return {"frames_used": built.frames, "frames_tied": built.tied, "tie_error_px": built.miss}


def _import(args: argparse.Namespace, progress: Progress) -> dict[str, Any]:
    if (args.at is None) != (args.gsd is None) or (args.at and args.crs):
        raise InputError("--at and --gsd place a picture together, and without --crs; give both of them or neither")
    with writing(args.folder, over_map=args.force):
        place = {"crs": args.crs, "at": args.at, "gsd": args.gsd, "resolution": args.resolution}
        import_orthophoto(args.picture, args.folder, progress=progress, **place)
    return {}


def _export(atlas: Map, output: Path, overwrite: bool, progress: Progress) -> None:
    kind = output.suffix.lower()
    if kind not in _EXPORTS:
        raise InputError(f"a map cannot be written as {output.name}; end the name in .tif, .png or .csv")
    check_output(output, overwrite=overwrite)
    with replacing(output) as scratch:
        if kind == ".png":
            scratch.write_bytes(atlas.preview().png)
        elif kind == ".csv":
            write_table(atlas, scratch)
        else:
            export_geotiff(atlas, scratch, progress)


def _in_words(folder: Path, facts: dict[str, Any]) -> str:
    size = f"{facts['width']}x{facts['height']} px of {facts['metres_per_pixel']:g} m, {scaled(facts['bytes'], 'B')}"
    lines = [f"{folder}: map {facts['hash'][:8]}, {facts['pictures']}, {size}"]
    if facts.get("tie_error_px") is not None:
        lines.append(f"{facts['frames_tied']} of {facts['frames_used']} frames tied, to {facts['tie_error_px']:.2f} px")
    return "\n".join([*lines, f"preview: {folder / PREVIEW}"])
