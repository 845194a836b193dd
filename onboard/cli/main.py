"""Picks the subcommand, and turns every expected failure into one line."""

from __future__ import annotations

import argparse
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib.metadata import version
from typing import Any, NoReturn

from onboard.errors import InputError, OverflyError

# Each is a module here with `add_arguments(parser)` and `run(args) -> int`, imported only when it is asked for.
COMMANDS = {
    "demo": "fly a simulated aircraft through the daemon and the receiver",
    "encode": "compress a video file or a folder of pictures",
    "decode": "turn an .ofly file back into video, and a screen's text into a CSV",
    "info": "describe a stream, a recording, a map or a telemetry log",
    "map": "build, import or export a map of ground seen before",
    "run": "the onboard daemon: capture, record, compress and send",
    "receive": "the ground side: receive, decode, show and relay",
    "sim": "write a simulated flight to files, or play it live",
    "bench": "run acceptance scenarios against a daemon",
    "doctor": "report what this machine has and lacks, and what to do about it",
}
_HANDLE_SIGNALS = ("run", "receive", "demo", "bench")


class _Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind as Ctrl-C does, which removes scratch files. One that nohup ignores stays ignored."""
    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]

    def interrupt(number: int, _: object) -> None:
        for each in numbers:  # A closing terminal sends two, and the second must not cut the clean-up short.
            signal.signal(each, lambda *_: None)
        raise _Signalled(number)

    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # No flag starts with a digit, so -33.5,151 is a value. By itself argparse allows only a lone number.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _run(words: Sequence[str]) -> int:
    parser = _Parser(prog="overfly", description="Onboard video compression for drones and avionics recorders.")
    parser.add_argument("--version", action="version", version=f"overfly {version('overfly')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words and words[0] == name:
            module = importlib.import_module(f"onboard.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run_command=module.run)
    args = parser.parse_args(words)
    with nullcontext() if args.command in _HANDLE_SIGNALS else _signals_interrupt():
        return int(args.run_command(args))


def main(argv: Sequence[str] | None = None) -> int:
    # Read when OpenCV loads. Its idle threads would spin between calls, which costs watts and gains no time.
    os.environ.setdefault("OPENCV_THREAD_POOL_ACTIVE_WAIT_WORKER", "0")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt as stop:
        with suppress(OSError):  # After a hang-up there is no terminal.
            print("overfly: interrupted", file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, _Signalled) else signal.SIGINT)
    except BrokenPipeError:
        return 141
    except OverflyError as error:
        message = str(error)
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        message = f"{subject}{error.strerror or error}; check the path, its permissions and the free space"
    print("overfly:", " ".join(message.split()), file=sys.stderr)
    return 2
