"""Splits a frame into what the tables carry and what is left for the codec."""

from __future__ import annotations

from typing import NamedTuple

from onboard.frame import Picture, Text
from onboard.kernels import Kernels
from onboard.screen.analysis import Analyser
from onboard.screen.ceilings import Ceilings, Guard, Letter, Split
from onboard.screen.redrawing import Allowance, Redrawer
from onboard.screen.shapes import Filters, Paint
from onboard.screen.strokes import Stroke
from onboard.screen.table import Item
from onboard.screen.tracing import Tracer


class Parts(NamedTuple):
    """`ceilings` has the highest QP at which each block's text, where it is not redrawn, stays true and legible.

    `news` has the same for only those blocks in which a digit has come or gone, and at a key for all.
    """

    paints: set[Item[Paint]]
    filters: Filters
    strokes: set[Item[Stroke]]
    texts: list[Text]
    rest: Picture
    ceilings: Ceilings
    news: Ceilings
    filmed: bool


class Separator:
    """Takes the frames of one screen in order."""

    def __init__(self, width: int, height: int, kernels: Kernels) -> None:
        self._analyser = Analyser(kernels)
        self._redrawer = Redrawer(width, height)
        self._tracer = Tracer()
        self._guard = Guard()

    def split(self, picture: Picture, allowance: Allowance, *, key: bool, full: bool) -> Parts:
        seen, redrawer = self._analyser.look(picture), self._redrawer
        redrawer.update(picture, seen, allowance, key=key, full=full)
        self._tracer.update(seen.found, redrawer.taken, allowance.step, afresh=full)
        rest = redrawer.rest(picture)
        rest = rest._replace(y=self._tracer.erase(rest.y, seen.found))
        tables = redrawer.items, redrawer.filters, self._tracer.strokes, seen.reading.texts
        left_in = [
            Letter(character, piece.glyph.box, piece.contrast)
            for piece, character in seen.reading.letters.items()
            if not redrawer.draws(piece.mark)
        ]
        ceilings = self._guard.ceilings(seen.found, Split(picture, rest, left_in), key=key)
        return Parts(*tables, rest, *ceilings, seen.found.filmed)

    def keep(self) -> None:
        """Says that the frame that was split last has been sent."""
        self._guard.keep()
