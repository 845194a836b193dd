"""Linear least squares over a graph: a few unknowns for each frame, tied to its neighbours, and a few shared by all.

Breadth-first layers of the graph touch only the layers next to them, so the system is block tridiagonal, and for a
survey of a given width the work grows with its length alone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from onboard.pose import Floats


class LeastSquares:
    def __init__(self, nodes: int, width: int, shared: int) -> None:
        self._width = width
        self._blocks: list[defaultdict[int, Floats]] = [
            defaultdict(lambda: np.zeros((width, width))) for _ in range(nodes)
        ]
        # The last column of each of these is the right-hand side.
        self._border = np.zeros((nodes, width, shared + 1))
        self._corner = np.zeros((shared, shared + 1))

    def add(self, slopes: dict[int, Floats], shared: Floats | None, residuals: Floats) -> None:
        """Adds weighted residuals, with their slopes by the unknowns of some nodes and by the shared unknowns."""
        shared = np.zeros((len(residuals), len(self._corner))) if shared is None else shared
        rest = np.c_[shared, -residuals]
        self._corner += shared.T @ rest
        for node, slope in slopes.items():
            self._border[node] += slope.T @ rest
            for other, other_slope in slopes.items():
                self._blocks[node][other] += slope.T @ other_slope

    def solve(self) -> tuple[Floats, Floats]:
        """The steps, for each node and for the shared unknowns, that make the residuals least."""
        solved = np.empty_like(self._border)
        for layers in self._components():
            self._eliminate(layers, solved)
        reduced = self._corner - np.einsum("nws,nwt->st", self._border[:, :, :-1], solved)
        shared = np.linalg.solve(reduced[:, :-1], reduced[:, -1]) if len(reduced) else np.zeros(0)
        return solved[:, :, -1] - solved[:, :, :-1] @ shared, np.asarray(shared, np.float64)

    def _components(self) -> Iterator[list[list[int]]]:
        seen: set[int] = set()
        for start in range(len(self._blocks)):
            layers, layer = [], [] if start in seen else [start]
            while layer:
                layers.append(layer)
                seen.update(layer)
                layer = sorted({other for node in layer for other in self._blocks[node]} - seen)
            if layers:
                yield layers

    def _dense(self, rows: Sequence[int], columns: Sequence[int]) -> Floats:
        places = {node: place for place, node in enumerate(columns)}
        dense = np.zeros((len(rows), self._width, len(columns), self._width))
        for row, node in enumerate(rows):
            for other, block in self._blocks[node].items():
                if other in places:
                    dense[row, :, places[other]] = block
        return dense.reshape(len(rows) * self._width, len(columns) * self._width)

    def _eliminate(self, layers: list[list[int]], solved: Floats) -> None:
        sides = self._border.shape[2]
        stages = []
        carried: Floats | None = None
        for layer, following in zip(layers, [*layers[1:], []], strict=True):
            own, right = self._dense(layer, layer), self._border[layer].reshape(-1, sides)
            if carried is not None:
                own, right = own - carried[:, sides:], right - carried[:, :sides]
            link = self._dense(layer, following)
            stages.append(np.linalg.solve(own, np.c_[right, link]))
            carried = link.T @ stages[-1]
        after = np.zeros((0, sides))
        for layer, stage in zip(reversed(layers), reversed(stages), strict=True):
            after = stage[:, :sides] - stage[:, sides:] @ after
            solved[layer] = after.reshape(len(layer), self._width, sides)
