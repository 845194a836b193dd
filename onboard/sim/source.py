"""The simulator as a source of frames, named like `sim`, `sim:screen` or `sim:survey,size=320x256,height=60`."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from onboard.errors import InputError
from onboard.frame import Frame, Video
from onboard.sim.flight import Flight
from onboard.sim.ground import generated_ground
from onboard.sim.orthophoto import open_orthophoto
from onboard.sim.paths import InsErrors
from onboard.sources import Source
from onboard.textfile import column_key, parse_number

# What can be said of a flight in a source's name, on the command line and in a scenario.
FLIGHT_SETTINGS = {
    "path": "advance, ascent, turn, roll, survey or hover (default advance)",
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
_VEHICLES = 3


def _value(name: str, text: str) -> Any:
    if name not in FLIGHT_SETTINGS:
        nearest = difflib.get_close_matches(name, FLIGHT_SETTINGS, 1, 0)[0]
        raise InputError(f"a flight has no setting {name!r}; the nearest is {nearest!r}")
    if name == "path":
        return text.lower()
    if name == "ground":
        return int(text) if re.fullmatch(r"\d{1,9}", text) else Path(text)
    if name == "size":
        if not (sides := re.fullmatch(r"(\d{1,9})\s*[xX\u00d7*]\s*(\d{1,9})", text)):
            raise InputError(f"{text!r} is not a size; write it as 640x512")
        return int(sides[1]), int(sides[2])
    whole, number = name in ("vehicles", "seed"), parse_number(text)
    if number is None or (whole and number % 1):
        raise InputError(f"a flight's {name} cannot be {text!r}; give a {'whole' if whole else 'plain'} number")
    return int(number) if whole else number


def make_flight(settings: Mapping[str, object], folder: Path = Path()) -> Flight:
    """A flight from settings as people type them. An orthophoto is looked for from `folder`."""
    given = {column_key(name): _value(column_key(name), str(text).strip()) for name, text in settings.items()}
    ground, pixel_m = given.pop("ground", 0), given.pop("gsd", None)
    return Flight(
        ground=open_orthophoto(folder / ground, pixel_m) if isinstance(ground, Path) else generated_ground(ground),
        ins=InsErrors(**{field: given.pop(name) for name, field in _INS_FIELDS.items() if name in given}),
        start=(given.pop("north", 0.0), given.pop("east", 0.0)),
        **{"vehicles": _VEHICLES, **given},
    )


class SimSource(Source):
    """Frames without end and without pace, like an endless file. `draw` makes the frame with a number."""

    def __init__(self, video: Video, draw: Callable[[int], Frame]) -> None:
        super().__init__(video, None)
        self.draw = draw

    def close(self) -> None:
        """Nothing is held open."""

    def _frames(self) -> Iterator[Frame]:
        return map(self.draw, itertools.count())


def is_sim(spec: str) -> bool:
    return spec == "sim" or spec.startswith("sim:")


def open_sim_source(spec: str) -> SimSource:
    """A flight's frames carry the pose that its INS gives."""
    words = [word for word in spec.partition(":")[2].split(",") if word.strip()]
    settings = dict(word.split("=", 1) if "=" in word else ("path", word) for word in words)
    flight = make_flight(settings)
    return SimSource(flight.video, lambda index: flight.frame(index, "ins"))
