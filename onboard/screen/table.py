"""A table of things on the screen, coded against the table before: unchanged, moved, changed, removed, new."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from onboard.errors import StreamError
from onboard.frame import MAX_SIDE
from onboard.screen.entropy import Coder
from onboard.screen.mixer import Ints

MAX_ITEMS = 4096
UNCHANGED, MOVED, CHANGED, REMOVED = range(4)
_FATE, _MOVE_X, _MOVE_Y, _COUNT, _NEXT_Y, _NEXT_X, _CHANGE_X = range(7)
_MAX_MOVE = 24  # px that a thing is followed from one frame to the next
_MAX_CHANGE_SHIFT = 8
_MAX_RIVALS = 48

Content = TypeVar("Content", bound=Hashable)
Item = tuple[int, int, Content]
"""The left edge, the bottom edge, and what stands there. Things in a row share a bottom more often than a top.

Contents have an order, so that the bytes never depend on the order of a set.
"""


class Syntax(Protocol[Content]):
    """How one kind of content is coded. `kind` is the first of the table's own kinds, `limit` its most items."""

    kind: int
    limit: int
    blank: Content

    def code(self, coder: Coder, content: Content, before: Content | None, beside: Content, slot: int) -> Content:
        """`before` is what it replaces, `beside` the content coded last, and `slot` names a lasting place."""

    def width(self, content: Content) -> int: ...

    def context(self, content: Content) -> int:
        """A number that both ends know, and that is equal for contents that tend to stand in the same way."""


@dataclass(frozen=True)
class Table(Generic[Content]):
    """Each item has a `slot` number for life, and a `history` of its last four fates."""

    items: Sequence[Item[Content]] = ()
    slots: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    history: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    next_slot: int = 0


def _moves(gone: dict[int, Item[Content]], come: set[Item[Content]]) -> dict[int, Item[Content]]:
    """Pairs equal contents, preferring a step that many of them share."""
    arrivals: defaultdict[Content, list[Item[Content]]] = defaultdict(list)
    for item in sorted(come):
        arrivals[item[2]].append(item)
    options = [
        ((item[0] - x, item[1] - y), index, item)
        for index, (x, y, content) in gone.items()
        for item in arrivals.get(content, ())[:_MAX_RIVALS]
        if abs(item[0] - x) + abs(item[1] - y) <= _MAX_MOVE
    ]
    votes = Counter(step for step, _, _ in options)
    pairs = {}
    for step, index, item in sorted(options, key=lambda o: (abs(o[0][0]) + abs(o[0][1])) / min(votes[o[0]], 4)):
        if index in gone and item in come and (votes[step] > 2 or abs(step[0]) + abs(step[1]) < _MAX_CHANGE_SHIFT):
            pairs[index] = item
            del gone[index]
            come.remove(item)
    return pairs


def _changes(gone: dict[int, Item[Content]], come: set[Item[Content]]) -> dict[int, Item[Content]]:
    """Pairs what went with what came at nearly the same place."""
    if not gone or not come:
        return {}
    arrivals = sorted(come)
    xs, ys = np.array([item[:2] for item in arrivals]).T
    pairs = {}
    for index, (x, y, _) in gone.items():
        distances = np.abs(xs - x) + np.abs(ys - y)
        nearest = int(distances.argmin())
        if distances[nearest] <= _MAX_CHANGE_SHIFT:
            pairs[index] = arrivals[nearest]
            xs[nearest] = -MAX_SIDE
    come.difference_update(pairs.values())
    return pairs


def _tour(come: set[Item[Content]], syntax: Syntax[Content]) -> list[Item[Content]]:
    """An order in which each item is followed by its neighbour to the right or below, where it has one."""
    items = sorted(come, key=lambda item: (item[1], item))
    xs, ys = np.array([item[:2] for item in items], np.int32).reshape(-1, 2).T.copy()
    order, x, y, right = [], 0, 0, 0
    for _ in items:
        down = np.abs(ys - y)
        nearest = int(np.minimum(np.abs(xs - right) + 2 * down, 3 * np.abs(xs - x) + down + 2).argmin())
        order.append(items[nearest])
        x, y, content = items[nearest]
        right, ys[nearest] = x + syntax.width(content), 16 * MAX_SIDE
    return order


def _placed(x: int, y: int, content: Content) -> Item[Content]:
    if not (0 <= x <= MAX_SIDE and 0 <= y <= MAX_SIDE):
        raise StreamError("a screen's table puts something off the screen")
    return x, y, content


def code_table(
    coder: Coder, syntax: Syntax[Content], old: Table[Content], wanted: set[Item[Content]]
) -> Table[Content]:
    """Writes the step from `old` to `wanted`, or reads one, and gives the table that both ends then hold."""
    fates, goals, new = np.zeros(len(old.items), np.int32), {}, []
    if not coder.reading:
        gone = {index: item for index, item in enumerate(old.items) if item not in wanted}
        come = wanted.difference(old.items)
        fates[list(gone)] = REMOVED
        for fate, pair in ((MOVED, _moves), (CHANGED, _changes)):
            pairs = pair(gone, come)
            fates[list(pairs)] = fate
            goals.update(pairs)
        new = _tour(come, syntax)
    fates = coder.numbers(syntax.kind + _FATE, fates, old.history, old.slots)
    if fates.max(initial=0) > REMOVED:
        raise StreamError("a screen's table is damaged")
    kept = np.flatnonzero(fates != REMOVED)
    items = _code_survivors(coder, syntax, old, fates, goals)
    added = _code_new(coder, syntax, new, syntax.limit - len(kept))
    slots = (old.next_slot + np.arange(len(added), dtype=np.int32)) & 0xFFFF
    history = np.full(len(added), REMOVED, np.int32)
    return Table(
        [items[index] for index in kept.tolist()] + added,
        np.concatenate([old.slots[kept], slots]),
        np.concatenate([(old.history * 4 + fates)[kept] & 255, history]),
        (old.next_slot + len(added)) & 0xFFFF,
    )


def _code_survivors(
    coder: Coder, syntax: Syntax[Content], old: Table[Content], fates: Ints, goals: dict[int, Item[Content]]
) -> list[Item[Content]]:
    items, beside = list(old.items), syntax.blank
    last_x = step_x = step_y = 0
    for index in np.flatnonzero((fates == MOVED) | (fates == CHANGED)).tolist():
        x, y, content = items[index]
        goal, slot = goals.get(index, items[index]), int(old.slots[index])
        # Neighbours in the table are mostly neighbours on the screen, and those share their motion.
        near, moved = abs(x - last_x) < 40, fates[index] == MOVED
        shared = (step_y * 64 + step_x) * 4 + 2 * near + int(moved)
        if moved:
            step_x = coder.signed(syntax.kind + _MOVE_X, goal[0] - x, _MAX_MOVE, shared, slot, x)
        else:
            before, content = content, syntax.code(coder, goal[2], content, beside, slot)
            growth = syntax.width(content) - syntax.width(before)
            pair = syntax.context(before) * 1021 + syntax.context(content)
            step_x = coder.signed(syntax.kind + _CHANGE_X, goal[0] - x, _MAX_MOVE, growth, pair, slot * 32 + growth)
            beside = content
        step_y = coder.signed(syntax.kind + _MOVE_Y, goal[1] - y, _MAX_MOVE, shared, slot, x // 32 * 2 + int(moved))
        items[index], last_x = _placed(x + step_x, y + step_y, content), x
    return items


def _code_new(coder: Coder, syntax: Syntax[Content], new: list[Item[Content]], room: int) -> list[Item[Content]]:
    added = []
    x = y = step_x = step_y = 0
    beside = syntax.blank
    for index in range(coder.number(syntax.kind + _COUNT, len(new), room)):
        goal = new[index] if new else (0, 0, syntax.blank)
        content = syntax.code(coder, goal[2], None, beside, -1)
        own, other = syntax.context(content), syntax.context(beside)
        before = step_y * 2 + (own == other)
        step_y = coder.signed(syntax.kind + _NEXT_Y, goal[1] - y, MAX_SIDE, before, own * 1021 + other, own)
        in_row = abs(step_y) < 4
        start = x + syntax.width(beside) * in_row
        before = step_x * 2 + in_row
        step_x = coder.signed(syntax.kind + _NEXT_X, goal[0] - start, 2 * MAX_SIDE, before, step_y, other * 2 + in_row)
        x, y, beside = _placed(start + step_x, y + step_y, content)
        added.append((x, y, content))
    return added
