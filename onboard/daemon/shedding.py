"""Decides when a source must drop frames because the link is behind."""

from __future__ import annotations

_ALLOWED_S = 0.3
_MOST_S = 1.0


class Shedder:
    """A source that is over its `share` of the link gives way first, so that it cannot starve the others.

    Its last message is never counted: were it, fewer frames would mean larger ones, and so fewer still.
    """

    def __init__(self) -> None:
        self.share = 1.0
        self._last_s = 0.0
        self._paid_at = 0.0  # When its share of the link will have carried all but the last message.
        self._sent_at = 0.0

    def sent(self, link_seconds: float, now: float) -> None:
        earlier_done_at = max(self._paid_at, self._sent_at) + self._last_s / self.share
        self._paid_at = min(earlier_done_at, now + 2 * _MOST_S)
        self._last_s, self._sent_at = link_seconds, now

    def has_room(self, backlog_s: float, now: float) -> bool:
        within_share = self._paid_at - now <= _ALLOWED_S
        return backlog_s - self._last_s <= (_MOST_S if within_share else _ALLOWED_S)
