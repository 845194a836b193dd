"""What passed and what failed, and the same as JUnit XML."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

from onboard.sim.bench.measures import MEASURES
from onboard.sim.bench.trace import Trace

_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Check:
    """A figure with no mark is only `noted`."""

    name: str
    state: Literal["passed", "failed", "skipped", "noted"]
    detail: str


@dataclass(frozen=True)
class Outcome:
    """One scenario, or the checks of the board. `log` is what the daemon printed."""

    name: str
    checks: Sequence[Check]
    seconds: float
    trace: Trace | None = None
    log: str = ""

    @property
    def passed(self) -> bool:
        return all(check.state != "failed" for check in self.checks)


def held(name: str, passed: bool, detail: str) -> Check:
    return Check(name, "passed" if passed else "failed", detail)


def judge(trace: Trace, marks: dict[str, float]) -> list[Check]:
    """A mark on something that could not be measured fails."""
    checks = []
    for name, (unit, least, meaning, take) in MEASURES.items():
        value, mark = take(trace), marks.get(name)
        figure = "not measured" if value is None else "never" if math.isinf(value) else _figure(value, unit)
        detail = f"{figure} {meaning}" if value is not None and math.isfinite(value) else figure
        if mark is not None:
            passed = value is not None and (value >= mark if least else value <= mark)
            checks.append(
                held(name, passed, f"{detail} (mark: at {'least' if least else 'most'} {_figure(mark, unit)})")
            )
        elif value is not None:
            checks.append(Check(name, "noted", detail))
    return checks


def _figure(value: float, unit: str) -> str:
    return f"{round(value, 2 if value < 10 else 1):g} {unit}".rstrip()


def printable(text: str) -> str:
    return _NOT_XML.sub("?", text)


def junit_xml(outcomes: Sequence[Outcome]) -> bytes:
    """A suite for each scenario, and a case for each mark."""
    root = ElementTree.Element("testsuites", name="overfly bench")
    for outcome in outcomes:
        checks, name = [check for check in outcome.checks if check.state != "noted"], printable(outcome.name)
        states = [check.state for check in checks]
        counts = {"tests": len(states), "failures": states.count("failed"), "skipped": states.count("skipped")}
        numbers = {key: f"{number:g}" for key, number in (counts | {"errors": 0, "time": outcome.seconds}).items()}
        suite = ElementTree.SubElement(root, "testsuite", numbers, name=name)
        for check in checks:
            case = ElementTree.SubElement(suite, "testcase", classname=name, name=printable(check.name))
            if check.state == "passed":
                ElementTree.SubElement(case, "system-out").text = printable(check.detail)
            else:
                tag = "failure" if check.state == "failed" else "skipped"
                ElementTree.SubElement(case, tag, message=printable(check.detail))
        ElementTree.SubElement(suite, "system-err").text = printable(outcome.log)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
