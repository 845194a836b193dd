"""`overfly receive`."""

from __future__ import annotations

import argparse
import json
import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from onboard.cli import options
from onboard.cli.reporting import scaled
from onboard.cli.serving import add_serving, stop_signals, warnings_printed
from onboard.errors import DeviceError, InputError
from onboard.ground.relay import Relay
from onboard.ground.saving import Saver
from onboard.ground.station import Station
from onboard.ground.web import PageServer
from onboard.modes.base import Decoded
from onboard.stream.link.envelope import read_key
from onboard.textfile import read_text

_POLL_S = 0.1
_NO_RECORDS = "a standard stream has no records to keep, so it is not saved; write .mkv, .mp4 or .y4m"
_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="where to listen: udp://HOST:PORT, tcp://, serial:// or rtp://")
    parser.add_argument("-o", "--output", type=Path, help=".ofly (as received), .y4m, .mkv or .mp4")
    parser.add_argument("--map", type=Path, metavar="DIR", help="the map that the aircraft predicts from")
    parser.add_argument("--relay", metavar="URL", help="hand the picture on to a player, as rtp:// or udp:// (MPEG-TS)")
    parser.add_argument("--relay-channel", type=int, choices=range(8), default=0, metavar="N", help="which source")
    parser.add_argument("--web", metavar="HOST:PORT", help="serve the ground page, such as on 127.0.0.1:8080")
    parser.add_argument("--token", type=Path, metavar="FILE", help="the page's token (off loopback, default random)")
    add_serving(parser)
    options.add_choice(parser, "kernels")
    options.add_force(parser)
    parser.set_defaults(kernels="auto")


def run(args: argparse.Namespace) -> int:
    saver = Saver(args.output, overwrite=args.force) if args.output else None
    with stop_signals() as stopped, warnings_printed(to_stderr=args.json), ExitStack() as opened:
        relay = opened.enter_context(Relay(args.relay)) if args.relay else None
        station = _start(args, saver, relay, opened)
        until = time.monotonic() + (args.seconds or float("inf"))
        _watch(station, saver, relay, lambda: stopped() or time.monotonic() >= until)
        interrupted = stopped()
    status = station.status()
    print(json.dumps(status) if args.json else _summary(status, saver))
    if saver is not None and saver.fault:
        raise InputError(saver.fault)
    if not interrupted:
        _check_outcome(status, station, saver)
    return 0


def _start(args: argparse.Namespace, saver: Saver | None, relay: Relay | None, opened: ExitStack) -> Station:
    key = read_key(args.key) if args.key else None
    token = read_text(args.token, "token file", 4096).strip() if args.token else None
    if saver is not None:
        opened.callback(saver.close)

    def hand_on(channel: int, decoded: Decoded) -> None:
        if relay is not None and channel == args.relay_channel:
            relay.send(decoded)

    hooks: dict[str, Any] = {"on_frame": saver.write_frame, "on_records": saver.write_records} if saver else {}
    station = Station(args.url, map_folder=args.map, key=key, kernels=args.kernels, on_shown=hand_on, **hooks)
    opened.enter_context(station)
    page = opened.enter_context(PageServer(station, args.web, token)) if args.web else None
    lines = [f"listening on {station.address}", *([f"ground page: {page.url}"] if page else [])]
    print("\n".join(lines), file=sys.stderr if args.json else sys.stdout, flush=True)
    return station


def _faults(status: dict[str, Any]) -> list[str]:
    faults = [status["link"]["fault"], *(channel["fault"] for channel in status["channels"])]
    return [fault for fault in faults if fault]


def _watch(station: Station, saver: Saver | None, relay: Relay | None, is_over: Callable[[], bool]) -> None:
    said: list[str] = []
    while not is_over():
        time.sleep(_POLL_S)
        status = station.status()
        news = _faults(status) + ["the link is lost"] * (status["link"]["state"] == "lost")
        news += filter(None, [saver.fault if saver else None, relay.status()["fault"] if relay else None])
        news += [_NO_RECORDS] * (saver is not None and saver.keeps_records and station.hears_standard)
        for text in news:
            if text not in said:
                _log.warning("%s", text)
        said = news


def _summary(status: dict[str, Any], saver: Saver | None) -> str:
    link = status["link"]
    lines = [f"channel {each['channel']}: {each['frames']} frames, {each['lost']} lost" for each in status["channels"]]
    sizes = f"{scaled(link['bytes'], 'B')} received, {scaled(link['repaired'], 'B')} repaired"
    lines.append(f"link: {sizes}, {link['refused']} packets refused")
    return "\n".join(lines + [f"wrote {path}" for path in (saver.paths if saver else ())])


def _check_outcome(status: dict[str, Any], station: Station, saver: Saver | None) -> None:
    if not any(channel["frames"] for channel in status["channels"]):
        silent = f"nothing arrived on {station.address}; check the sender's --link and any firewall"
        reason = "; ".join(_faults(status)) or ("no key frame came; wait longer" if status["channels"] else silent)
        raise DeviceError(f"no picture: {reason}")
    if saver is not None and not saver.paths:
        raise InputError(_NO_RECORDS)
