"""The text log: a CSV file with a row for each string of each frame."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable

from onboard.frame import Text

HEADER = b"frame,text,x,y,w,h,confidence\r\n"
# A spreadsheet runs a cell that starts so, and an apostrophe keeps it text. A real apostrophe is guarded as well, so
# that taking one off the front always gives back the string.
_NEEDS_GUARD = re.compile(r"[=+\-@'\t\r\n]|\s+[=+\-@]")


def rows(frame: int, texts: Iterable[Text]) -> bytes:
    """One frame's rows in UTF-8, in reading order, to follow `HEADER` or earlier rows."""
    out = io.StringIO()
    writer = csv.writer(out)
    for text in sorted(texts, key=lambda text: (text.box.y, text.box.x)):
        guard = "'" if _NEEDS_GUARD.match(text.text) else ""
        writer.writerow([frame, guard + text.text, *text.box, f"{text.confidence:.2f}"])
    return out.getvalue().encode()
