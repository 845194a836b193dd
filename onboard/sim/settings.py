"""Flights and displays from settings as people type them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from onboard.errors import InputError
from onboard.sim.display import Display
from onboard.sim.flight import Flight
from onboard.sim.ground import generated_ground
from onboard.sim.orthophoto import open_orthophoto
from onboard.sim.paths import InsErrors
from onboard.textfile import column_key, parse_number

# What can be said of a flight in a source's name, on the command line and in a scenario.
FLIGHT_SETTINGS = {
    "path": "advance (the default), ascent, turn, roll, survey, hover, or screen for a cockpit display",
    "size": "of the picture (default 640x512)",
    "fps": "frames a second (default 30)",
    "speed": "metres a second (default 12)",
    "height": "metres above the ground (default 80)",
    "heading": "degrees from north (default 0)",
    "north": "metres from the ground's middle to the start (default 0)",
    "east": "likewise (default 0)",
    "fov": "horizontal field of view in degrees (default 60)",
    "tilt": "of the camera, in degrees forward of straight down (default 0)",
    "light": "a gain on the brightness (default 1)",
    "noise": "the sensor's, as a sigma in grey levels (default 1)",
    "wobble": "turbulence in degrees (default 0.3)",
    "vehicles": "how many cars drive nearby (default 3)",
    "seed": "picks the noise, turbulence, traffic and INS errors (default 0)",
    "ground": "a number that picks a generated countryside (default 0), or an orthophoto",
    "gsd": "metres a pixel of the orthophoto (default: its world file's, or 0.1)",
    "ins_position": "sigma of the INS's drifting error in metres (default 1)",
    "ins_height": "likewise (default 0.5)",
    "ins_angle": "likewise, in degrees (default 0.3)",
    "ins_delay": "seconds by which the INS lags the truth (default 0)",
}
_INS_FIELDS = {"ins_position": "position_m", "ins_height": "height_m", "ins_angle": "angle_deg", "ins_delay": "delay_s"}
_DISPLAY_SETTINGS = ("size", "fps", "noise", "seed")
_VEHICLES = 3


def typed_number(text: str) -> float | None:
    """A number with a decimal point or comma, unless that comma may as well mark thousands."""
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text.strip()):
        raise InputError(f"{text.strip()!r} can be read two ways; write it with no comma")
    return parse_number(text)


def check_name(name: str, known: Collection[str], what: str) -> None:
    if name not in known:
        nearest = difflib.get_close_matches(name[:40], known, 1, 0)[0]
        raise InputError(f"there is no {what} {name[:40]!r}; the nearest is {nearest!r}")


def _value(name: str, text: str) -> Any:
    check_name(name, FLIGHT_SETTINGS, "flight setting")
    if name == "path":
        return text.lower()
    if name == "ground":
        return int(text) if re.fullmatch(r"\d{1,9}", text) else Path(text)
    if name == "size":
        if not (sides := re.fullmatch(r"(\d{1,9})\s*[xX\u00d7*]\s*(\d{1,9})", text)):
            raise InputError(f"{text!r} is not a size; write it as 640x512")
        return int(sides[1]), int(sides[2])
    whole, number = name in ("vehicles", "seed"), typed_number(text)
    if number is None or (whole and number % 1):
        raise InputError(f"a flight's {name} cannot be {text!r}; give a {'whole' if whole else 'plain'} number")
    return int(number) if whole else number


def make_scene(settings: Mapping[str, object], folder: Path = Path()) -> Flight | Display:
    """An orthophoto is looked for from `folder`."""
    given = {column_key(name): _value(column_key(name), str(text).strip()) for name, text in settings.items()}
    if given.get("path") == "screen":
        del given["path"]
        if foreign := [name for name in given if name not in _DISPLAY_SETTINGS]:
            raise InputError(f"a screen has no {foreign[0]}; it takes only {', '.join(_DISPLAY_SETTINGS)}")
        Flight(**given)  # A display's settings have a flight's limits.
        return Display(**given)
    ground, pixel_m = given.pop("ground", 0), given.pop("gsd", None)
    return Flight(
        ground=open_orthophoto(folder / ground, pixel_m) if isinstance(ground, Path) else generated_ground(ground),
        ins=InsErrors(**{field: given.pop(name) for name, field in _INS_FIELDS.items() if name in given}),
        start=(given.pop("north", 0.0), given.pop("east", 0.0)),
        **{"vehicles": _VEHICLES, **given},
    )
