"""`overfly info`."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from pathlib import Path

from onboard.api.describing import info


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a stream, a video, a recording, a map or a telemetry log")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    facts = info(args.file)
    if args.json:
        print(json.dumps(facts))
    else:
        recordings = facts.pop("recordings") if facts["kind"] == "archive" else []
        print("\n\n".join(map(_table, [facts, *recordings])))
    return 0


def _table(facts: Mapping[str, object]) -> str:
    width = max(map(len, facts))
    return "\n".join(f"{name.replace('_', ' '):{width}}  {_in_words(value)}" for name, value in facts.items())


def _in_words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_in_words(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(f"[{_in_words(v)}]" if isinstance(v, list | dict) else _in_words(v) for v in value) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{round(value, 6):.10g}"
    # A name from a file must not be able to steer the terminal.
    return "unknown" if value is None else "".join(c if c.isprintable() else "?" for c in str(value))
