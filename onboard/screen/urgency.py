"""The order in which strings go over a link that cannot carry them all."""

from __future__ import annotations

from collections.abc import Iterable

from onboard.screen.table import Item
from onboard.screen.text_table import Caption

_CELL = 16  # px
_HEAD_START_US = (
    4_000_000  # A change goes before a string that is only unsent, unless that has waited this much longer.
)


def _cell(item: Item[Caption]) -> tuple[int, int]:
    x, y, caption = item
    return (x + caption.width // 2) // _CELL, y // _CELL


class Urgency:
    """Remembers, for each place, what it showed last, when that changed, and when the ground last had it right."""

    def __init__(self) -> None:
        self._shown: dict[tuple[int, int], str] = {}
        self._changed: set[tuple[int, int]] = set()
        self._owed_since: dict[tuple[int, int], int] = {}

    def ordered(self, items: set[Item[Caption]], kept: set[Item[Caption]], now_us: int) -> list[Item[Caption]]:
        """The items that are not `kept`: changed values first, and among equals those that have waited longest."""
        shown = {_cell(item): item[2].text for item in sorted(items)}
        before = set(self._shown.values())
        for cell, text in shown.items():
            # A string that has only moved is no change of value, and nor is the whole of the first frame.
            if self._shown.get(cell, text) != text or (self._shown and text not in before):
                self._changed.add(cell)
        self._shown = shown
        queue = sorted(items - kept)
        self._owed_since = {cell: self._owed_since.get(cell, now_us) for cell in map(_cell, queue)}
        self._changed &= self._owed_since.keys()
        return sorted(
            queue, key=lambda item: self._owed_since[_cell(item)] - _HEAD_START_US * (_cell(item) in self._changed)
        )

    def sent(self, items: Iterable[Item[Caption]]) -> None:
        for cell in map(_cell, items):
            self._owed_since.pop(cell, None)
            self._changed.discard(cell)
