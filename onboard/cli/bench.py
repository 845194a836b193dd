"""`overfly bench`: plays scenarios against a daemon, or checks a board, and writes the reports."""

from __future__ import annotations

import argparse
import shlex
import signal
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from onboard.cli.options import add_force, positive_float
from onboard.errors import InputError
from onboard.outputs import replacing
from onboard.sim.bench.hardware import PARTS, check_board
from onboard.sim.bench.report import html_report
from onboard.sim.bench.rig import Wiring, play
from onboard.sim.bench.scenario import find_scenarios, load_scenario
from onboard.sim.bench.verdicts import Outcome, junit_xml, printable
from onboard.sim.files import prepare_folder
from onboard.stream.link.envelope import read_key

_REPORT, _JUNIT = "report.html", "junit.xml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios", nargs="*", metavar="SCENARIO", help="files, folders or built-in names (default all)"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("bench-report"), metavar="DIR", help="default bench-report"
    )
    add_force(parser)
    parser.add_argument("--list", action="store_true", help="check the scenarios and list them, without running any")
    parser.add_argument("--daemon", metavar="COMMAND", help="start the daemon with this in place of 'overfly run'")
    parser.add_argument("--wait", type=positive_float, default=60, metavar="SECONDS", help="for the first picture")
    remote = parser.add_argument_group("a daemon that is already running, such as on a board")
    remote.add_argument("--video", metavar="URL", help="where it takes its camera from")
    remote.add_argument("--mavlink", metavar="URL", help="where it expects the autopilot")
    remote.add_argument("--listen", metavar="URL", help="the udp:// address of this machine that it sends to")
    remote.add_argument("--key", type=Path, metavar="FILE", help="its link's key")
    board = parser.add_argument_group("on the board itself")
    board.add_argument("--board", nargs="*", choices=PARTS, help="check these parts (default fpga vcu sensors)")
    board.add_argument("--sensors", type=Path, default=Path("/sys"), metavar="DIR", help="where sysfs is")


def run(args: argparse.Namespace) -> int:
    wiring = _wiring(args)
    scenarios = [load_scenario(path) for path in find_scenarios(args.scenarios)] if args.board is None else []
    if args.list:
        for scenario in scenarios:
            marks = ", ".join(f"{name} {mark:g}" for name, mark in scenario.marks.items())
            print(f"{scenario.path}: {printable(scenario.name)}, {scenario.seconds:g} s; {marks}")
        return 0
    prepare_folder(args.output, (_REPORT, _JUNIT), overwrite=args.force)
    if args.board is not None:
        return _report(check_board(args.board or PARTS[:3], args.sensors), "This machine's hardware", args.output)
    for number in (signal.SIGTERM, signal.SIGHUP):  # So that no daemon is left running, or with the bench's settings.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    subject = f"The daemon at {args.video}" if args.video else "A daemon on this machine, with a simulated board"
    print(f"{subject}: {sum(scenario.seconds for scenario in scenarios):g} s of flight", flush=True)
    return _report((play(scenario, wiring) for scenario in scenarios), subject, args.output)


def _wiring(args: argparse.Namespace) -> Wiring:
    remote = args.video or args.listen or args.mavlink or args.key
    if args.board is not None and (args.scenarios or remote or args.daemon or args.list):
        raise InputError("--board checks this machine's hardware and plays no scenario; run it by itself")
    if remote and (args.daemon or not (args.video and args.listen)):
        raise InputError("a daemon that is already running needs both --video and --listen, and no --daemon")
    wiring = Wiring(patience_s=args.wait)
    if remote:
        key = args.key and read_key(args.key)
        return replace(wiring, video=args.video, mavlink=args.mavlink, listen=args.listen, key=key)
    try:
        return replace(wiring, command=tuple(shlex.split(args.daemon or "")) or wiring.command)
    except ValueError as error:
        raise InputError(f"--daemon is not a command ({error}); check its quotes") from error


def _report(coming: Iterable[Outcome], subject: str, folder: Path) -> int:
    outcomes = []
    for outcome in coming:
        outcomes.append(outcome)
        print(printable(outcome.name))
        for check in (check for check in outcome.checks if check.state != "noted"):
            print(f"  {check.state.replace('failed', 'FAILED'):8}{check.name:16}{check.detail}", flush=True)
    for name, data in ((_REPORT, html_report(outcomes, subject).encode()), (_JUNIT, junit_xml(outcomes))):
        with replacing(folder / name) as scratch:
            scratch.write_bytes(data)
    states = [check.state for outcome in outcomes for check in outcome.checks]
    print(f"{states.count('passed')} passed, {states.count('failed')} failed. Report: {folder / _REPORT}")
    return int("failed" in states or "passed" not in states)
