"""What the commands that run until they are stopped share."""

from __future__ import annotations

import argparse
import logging
import queue
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path

from onboard.cli import options

_KEPT_LINES = 1000


def add_serving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", type=Path, metavar="FILE", help="the key that both ends of the link share")
    parser.add_argument("--seconds", type=options.positive_float, metavar="N", help="stop after this long")
    parser.add_argument("--json", action="store_true", help="end with the status as JSON")


@contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether SIGTERM, SIGHUP or Ctrl-C has come. A second one has its usual effect."""
    stopped = False
    usual = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)}

    def stop(number: int, _: object) -> None:
        nonlocal stopped
        stopped = True
        signal.signal(number, usual[signal.Signals(number)])

    for number, handler in usual.items():
        if number != signal.SIGHUP or handler != signal.SIG_IGN:  # Leave nohup's choice alone.
            signal.signal(number, stop)
    try:
        yield lambda: stopped
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


@contextmanager
def warnings_printed(*, to_stderr: bool) -> Iterator[None]:
    """Prints the log from a thread of its own, so that a full pipe holds up nothing.

    It goes with the results, which leaves stderr to the one line that ends a failed run, unless those are JSON.
    """
    lines: queue.Queue[logging.LogRecord] = queue.Queue(_KEPT_LINES)
    handler, printer = QueueHandler(lines), logging.StreamHandler(sys.stderr if to_stderr else sys.stdout)
    printer.setFormatter(logging.Formatter("warning: %(message)s"))
    listener = QueueListener(lines, printer)
    logging.raiseExceptions = False
    logging.getLogger("onboard").addHandler(handler)
    listener.start()
    try:
        yield
    finally:
        logging.getLogger("onboard").removeHandler(handler)
        if not lines.full():
            listener.stop()
