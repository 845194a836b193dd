"""`overfly run`."""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from onboard.cli import options
from onboard.cli.reporting import backends_line, scaled
from onboard.cli.serving import add_serving, stop_signals, warnings_printed
from onboard.daemon.config import ArchiveConfig, Config, LinkConfig, MavlinkConfig, SourceConfig, load_config
from onboard.daemon.preflight import check_files
from onboard.daemon.service import Daemon
from onboard.errors import DeviceError, InputError

DEFAULT_LINK = "udp://127.0.0.1:5700"
_MANY_DROPPED = 0.1
_EXAMPLES = {"config": "overfly.toml", "unit": "overfly.service"}
_Part = TypeVar("_Part", SourceConfig, LinkConfig, MavlinkConfig, ArchiveConfig)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file; flags override it")
    parser.add_argument(
        "--source", action="append", metavar="SRC", help="a file, a folder, sim, a V4L2 device or an RTSP/UDP address"
    )
    parser.add_argument("--telemetry", type=Path, metavar="FILE", help="the log that goes with a file")
    parser.add_argument("--loop", action="store_true", default=None, help="play a file over and over")
    parser.add_argument("--mavlink", metavar="URL", help="udp:// to listen on, tcp:// to connect to, or serial://")
    parser.add_argument("--link", metavar="URL", help=f"where to send (with no archive, default {DEFAULT_LINK})")
    parser.add_argument("--fec", type=float, metavar="PERCENT", help=f"repair data (default {LinkConfig.fec})")
    parser.add_argument("--archive", type=Path, metavar="DIR", help="record here")
    add_serving(parser)
    parser.add_argument("--check", action="store_true", help="check the settings and their files, and start nothing")
    parser.add_argument("--example", choices=_EXAMPLES, help="print a commented config file, or the systemd unit")
    options.add_coding(parser)
    options.add_lens(parser)


def _with(part: _Part, **flags: Any) -> _Part:
    return replace(part, **{name: value for name, value in flags.items() if value is not None})


def _source_from(args: argparse.Namespace, source: SourceConfig) -> SourceConfig:
    lens = {name: getattr(args, name) for name in ("focal", "fov", "camera")}
    if any(value is not None for value in lens.values()):
        source = replace(source, **lens)
    coding = replace(options.coding_from(args, source.coding), bitrate=None)  # The rate is the link's.
    source = replace(source, keep_up=source.keep_up and args.preset is None)
    return _with(source, input=args.source and args.source[0], telemetry=args.telemetry, loop=args.loop, coding=coding)


def config_from(args: argparse.Namespace) -> Config:
    if len(args.source or ()) > 1:
        raise InputError("--source takes one source; for several, give --config a file with a [[source]] for each")
    config = load_config(args.config) if args.config else Config()
    if args.source is not None and len(config.sources) > 1:
        raise InputError(f"{args.config} has several sources, and --source cannot say which to replace; edit the file")
    archive = _with(config.archive, folder=args.archive)
    url = args.link or config.link.url or (None if archive.folder else DEFAULT_LINK)
    if not args.config and not args.mode and url and url.lower().startswith("rtp:"):
        args.mode = "standard"
    return replace(
        config,
        sources=tuple(_source_from(args, source) for source in config.sources or [SourceConfig(keep_up=True)]),
        link=_with(config.link, url=url, bitrate=args.bitrate, fec=args.fec, key=args.key),
        mavlink=_with(config.mavlink, url=args.mavlink),
        archive=archive,
    )


def run(args: argparse.Namespace) -> int:
    if args.example:
        print((files("onboard.daemon") / "deploy" / _EXAMPLES[args.example]).read_text(), end="")
        return 0
    config = config_from(args)
    config.check()
    if args.check:
        check_files(config)
        print(f"the settings are valid: {_route(config)}")
        return 0
    with stop_signals() as stopped, warnings_printed(to_stderr=args.json), Daemon(config) as daemon:
        if not args.json:
            print(_route(config), flush=True)
        daemon.wait(args.seconds, stopped)
        interrupted = stopped()
    status = daemon.status()
    print(json.dumps(status) if args.json else _summary(status))
    if not interrupted:
        _check_outcome(status)
    return 0


def _route(config: Config) -> str:
    sources = ", ".join(f"{source.name} ({source.coding.mode})" for source in config.sources)
    places = [f"sent to {config.link.url}"] * bool(config.link.url)
    places += [f"recorded in {config.archive.folder}"] * bool(config.archive.folder)
    return f"{sources}: {' and '.join(places)}"


def _summary(status: dict[str, Any]) -> str:
    lines = []
    for source in status["sources"]:
        quality = f", PSNR {source['psnr']} dB at the end" if source["psnr"] else ""
        counts = f"{source['captured']} frames captured, {source['coded']} coded, {source['dropped']} dropped"
        lines.append(f"{source['name']}: {counts}{quality}")
        if source["dropped"] > _MANY_DROPPED * source["captured"]:
            lowered = "preset" in source["backends"]
            other = "a lower frame rate" if lowered else "a faster --preset, or --bitrate in place of --qp"
            lines.append(f"  to drop fewer, use a smaller picture or {other}")
        if archive := source["archive"]:
            size = scaled(archive["bytes"], "B")
            lines.append(f"  archive: {archive['frames']} frames written, {archive['dropped']} dropped, {size}")
        lines += [f"  {backends_line(source['backends'])}"] if source["backends"] else []
    link = status["link"]
    return "\n".join(lines + [f"link: {scaled(link['bytes'], 'B')} in {link['packets']} packets"] * bool(link["bytes"]))


def _what_failed(source: dict[str, Any], packets: int) -> str | None:
    archive = source["archive"]
    if not source["captured"]:
        return "came from"
    if archive:
        return "was recorded from" if archive["dropped"] and not archive["frames"] else None
    return "was sent from" if source["streaming"] and not (source["coded"] and packets) else None


def _check_outcome(status: dict[str, Any]) -> None:
    """A run that ends by itself, and in which a source came to nothing, has failed."""
    for source in status["sources"]:
        if what := _what_failed(source, status["link"]["packets"]):
            reason = "; ".join(fault.removeprefix(f"{source['name']}: ") for fault in status["faults"])
            raise DeviceError(f"no frame {what} {source['name']}: {reason or 'check the source, or run for longer'}")
