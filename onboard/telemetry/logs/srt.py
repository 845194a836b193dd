"""DJI's subtitle files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from onboard.telemetry.cues import Cue, parse_cue
from onboard.telemetry.logs.log import Log, without_strays
from onboard.telemetry.logs.timing import spread

_TIME_CODE = re.compile(r"(\d{1,3}):(\d\d):(\d\d)(?:[,.](\d{1,3}))? *--> ")
_CUE_NUMBER = re.compile(r"(?m)^[ \t]*\d+[ \t]*$")


def is_srt(text: str) -> bool:
    start = text[:4000]
    return bool(_TIME_CODE.search(start) or (_CUE_NUMBER.search(start) and "[latitude" in start.lower()))


def _blocks(text: str) -> Iterator[tuple[float | None, str]]:
    codes = list(_TIME_CODE.finditer(text))
    for code, following in zip(codes, [*codes[1:], None], strict=False):
        hours, minutes, seconds, fraction = code.groups("0")
        start = int(hours) * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction}")
        yield start, text[code.end() : following.start() if following else None]
    if not codes:
        yield from ((None, block) for block in _CUE_NUMBER.split(text))


def _wording(cue: str) -> str:
    return re.sub(r"[\d\s-]|n/a|m/s|\.(?=\d+m/s)", "", cue)


def read_cues(cues: Iterable[tuple[float | None, str]], format_name: str) -> Log:
    """Subtitles and their times in the video. One with no time is placed by its date."""
    log = Log(format_name, follows_video=True)

    def timed() -> Iterator[tuple[float, Cue]]:
        for time, text in cues:
            cue = parse_cue(text)
            if cue.moment is not None and log.calendar_origin is None:
                log.calendar_origin = cue.moment.seconds - (time or 0.0)
            if time is not None:
                yield time, cue
            elif cue.moment is not None and log.calendar_origin is not None:
                yield cue.moment.seconds - log.calendar_origin, cue

    kept = sorted(without_strays(timed()), key=lambda pair: pair[0])
    for time, (_, cue) in zip(spread([time for time, _ in kept]), kept, strict=True):
        log.track.add_pose(time, cue.pose)
        log.focal_35 = log.focal_35 or cue.focal_35
    return log


def read_srt(text: str) -> Log:
    cues = list(_blocks(text))
    # A file that was cut short may end in the middle of a number.
    if len(cues) > 1 and not text.endswith("\n") and len(_wording(cues[-1][1])) < len(_wording(cues[-2][1])):
        cues.pop()
    return read_cues(cues, "DJI subtitles")
