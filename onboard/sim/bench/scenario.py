"""A scenario: a flight, the daemon's settings, what goes wrong when, and the pass marks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from onboard.coding import CHOICES, Coding, parse_bitrate
from onboard.errors import InputError
from onboard.sim.bench import tally
from onboard.sim.bench.measures import MEASURES
from onboard.sim.bench.sections import Line, blaming, quantity, read_sections
from onboard.sim.bench.trace import Event
from onboard.sim.footage import Footage, Replayed, Simulated
from onboard.sim.settings import FLIGHT_SETTINGS, check_name, make_scene
from onboard.textfile import column_key

_BUILT_IN = Path(__file__).with_name("scenarios")
_MAX_SECONDS = 3600
_UNITS: dict[str, dict[str, float]] = {
    "": {},
    "s": {"s": 1, "ms": 0.001, "min": 60},
    "ms": {"ms": 1, "s": 1000},
    "C": {"C": 1, "\u00b0C": 1},
    "deg": {"deg": 1, "\u00b0": 1},
    **{unit: {unit: 1} for unit in ("%", "dB", "m", "W")},
}


def _number(unit: str, low: float, high: float) -> Callable[[str], float]:
    return partial(quantity, units=_UNITS[unit], low=low, high=high)


def _bitrate(text: str) -> int:
    return Coding(bitrate=parse_bitrate(text)).bitrate or 0


def _choice(choices: dict[str, Any], text: str) -> Any:
    if text.lower() not in choices:
        raise InputError(f"{text[:40]!r} will not do; write {' or '.join(choices)}")
    return choices[text.lower()]


_SETTINGS: dict[str, dict[str, Callable[[str], Any]]] = {
    "scenario": {"version": partial(_choice, {"1": 1}), "name": str, "seconds": _number("s", 2, _MAX_SECONDS)},
    "daemon": {
        "mode": partial(_choice, {mode: mode for mode in CHOICES["mode"] if mode != "standard"}),
        "codec": str.lower,
        "preset": str.lower,
        "keyint": lambda text: round(_number("", 1, 100_000)(text)),
        "bitrate": _bitrate,
        "fec": lambda text: round(_number("%", 0, 100)(text)),
        "record": partial(_choice, {"yes": True, "no": False, "true": True, "false": False}),
        "mavlink": partial(_choice, {"serial": "pty", "udp": "udp"}),
        "temperature": _number("C", 30, 125),
    },
}
_EVENTS: dict[str, Callable[[str], float]] = {
    "loss": _number("%", 0, 100),
    "delay": _number("ms", 0, 5000),
    "blackout": _number("s", 0, _MAX_SECONDS),
    "camera_off": _number("s", 0, _MAX_SECONDS),
    "reboot": lambda text: _number("", 0, 0)(text or "0"),
    "bitrate": _bitrate,
    "budget": _number("W", 0.1, 1000),
    "budget_cut": _number("%", 0, 95),
    "battery": _number("%", 0, 100),
    "ambient": _number("C", -40, 100),
}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    path: Path
    name: str
    version: int = 1
    seconds: float = 10.0
    flight: dict[str, str] = field(default_factory=dict)
    coding: Coding = field(default_factory=Coding)
    bitrate: int = 400_000
    fec: int = 25
    record: bool = False
    mavlink: str = "pty"
    temperature: float = 85.0
    events: tuple[Event, ...] = ()
    marks: dict[str, float] = field(default_factory=dict)

    def open_footage(self) -> Footage:
        folder, settings = self.path.parent, dict(self.flight)
        replay, telemetry = (settings.pop(name, "").replace("\\", "/") for name in ("replay", "telemetry"))
        with blaming(self.path):
            if settings if replay else telemetry:
                raise InputError("[flight] is either a replay with its telemetry, or simulated; keep one kind")
            footage: Footage = (
                Replayed(folder / replay, folder / telemetry if telemetry else None)
                if replay
                else Simulated(make_scene(settings, folder))
            )
            if footage.video.width < tally.MIN_SIZE[0] or footage.video.height < tally.MIN_SIZE[1]:
                footage.close()
                raise InputError("the picture is too small to number; use at least {}x{}".format(*tally.MIN_SIZE))
        return footage


def find_scenarios(names: Sequence[str]) -> list[Path]:
    """Each name is a file, a folder of .ini files or a built-in scenario. No name at all means the built-in ones."""
    paths = []
    for path in map(Path, names) if names else [_BUILT_IN]:
        if path.is_dir():
            inside = sorted(file for file in path.iterdir() if file.suffix.lower() == ".ini" and file.name[0] != ".")
            if not inside:
                raise InputError(f"{path} holds no .ini file; give the folder that has the scenarios")
            paths += inside
        elif path.exists() or path.suffix:
            paths.append(path)
        else:
            check_name(str(path), [file.stem for file in _BUILT_IN.iterdir()], "scenario")
            paths.append(_BUILT_IN / f"{path}.ini")
    return paths


def load_scenario(path: Path) -> Scenario:
    """Checks all of it, so that a slip in the last file does not surface after an hour's run."""
    sections = read_sections(path, (*_SETTINGS, "flight", "events", "pass"))
    given: dict[str, Any] = {"name": path.stem, "coding": Coding()}
    for section, readers in _SETTINGS.items():
        for line in _named(path, sections[section], readers, f"[{section}] setting"):
            with blaming(path, line.number):
                value = readers[line.name](line.value)
                if line.name in ("mode", "codec", "preset", "keyint"):
                    given["coding"] = replace(given["coding"], **{line.name: value})
                else:
                    given[line.name] = value
    flight = _named(path, sections["flight"], (*FLIGHT_SETTINGS, "replay", "telemetry"), "[flight] setting")
    scenario = Scenario(path=path, flight={line.name: line.value for line in flight}, **given)
    events = sorted((_event(path, line, scenario.seconds) for line in sections["events"]), key=lambda each: each.at_s)
    marks = {"wrong_frames": 0.0}
    for line in _named(path, sections["pass"], MEASURES, "measure"):
        with blaming(path, line.number):
            marks[line.name] = _number(MEASURES[line.name].unit, 0, 1e6)(line.value)
    scenario.open_footage().close()
    return replace(scenario, events=tuple(events), marks=marks)


def _named(path: Path, lines: list[Line], known: Collection[str], what: str) -> Iterator[Line]:
    seen = set()
    for line in lines:
        name = column_key(line.name)
        with blaming(path, line.number):
            check_name(name, known, what)
            if name in seen:
                raise InputError(f"{name} is set twice; keep one")
        seen.add(name)
        yield line._replace(name=name)


def _event(path: Path, line: Line, seconds: float) -> Event:
    value_at = next((at for at, letter in enumerate(line.value) if letter in "+-.0123456789"), len(line.value))
    kind = column_key(line.value[:value_at])
    with blaming(path, line.number):
        check_name(kind, _EVENTS, "event")
        return Event(_number("s", 0, seconds)(line.name), kind, _EVENTS[kind](line.value[value_at:]))
