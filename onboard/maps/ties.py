"""Finds the same ground in overlapping shots, and in the map that they are being added to."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from onboard.maps.align import Aligner, Alignment, Fit
from onboard.maps.atlas import Map
from onboard.maps.detail import Detail
from onboard.maps.geometry import Neighbours, grid, inside, shrinking, similarity
from onboard.maps.search import search
from onboard.maps.shots import Progress, Shot
from onboard.motion.geometry import inverse, project
from onboard.pose import Floats

_LEAST_OVERLAP = 0.2
_OTHER_PASSES = 3  # Ties from each shot to earlier passes over its ground, beside the two along its own line.
_SAME_PASS = 4  # Shots fewer than this apart in time count as one pass.
_REACHES = (0.12, 0.3)  # Of the picture's width. The nearer search is less easily fooled by a repeating pattern.
_LEAST_SCORE = 0.45
_LEAST_LIKENESS = 0.4
_CELLS = 8  # A link has at most this many ties across and down.
_CACHED_SHOTS = 48


@dataclass(frozen=True)
class Link:
    """Pixels `here` of the shot `first` show what pixels `there` of the shot `second` do, or metres if that is None.

    `firmness` is each tie's 2x2 information matrix, about the identity for good texture. `brightness` and `contrast`
    hold each side's mean level and spread round every tie.
    """

    first: int
    second: int | None
    here: Floats
    there: Floats
    firmness: Floats
    brightness: Floats
    contrast: Floats


def _gathered(found: Alignment) -> tuple[Floats, Floats]:
    """The good blocks merged into a few ties: their places and their firmness."""
    good = np.nan_to_num(found.likeness) > _LEAST_LIKENESS
    points, firmness = found.points[good], found.firmness[good]
    cell = (points * _CELLS // found.fit.size).astype(np.intp) @ np.array([1, _CELLS])
    members = (cell == np.unique(cell)[:, None]).astype(np.float64)
    summed = np.einsum("cp,pij->cij", members, firmness)
    typical = np.median(np.trace(summed, axis1=1, axis2=2)) / 2
    return members @ points / members.sum(axis=1, keepdims=True), summed / typical


def _light(detail: Detail, points: Floats, span: float) -> Floats:
    """The mean and the spread of the brightness in a square of about `span` pixels round each point."""
    level = max(round(np.log2(span / 10)), detail.finest)
    luma, box = detail.brightness(level), (round(span / 2**level) | 1,) * 2
    mean = cv2.blur(luma, box)
    spread = np.sqrt(np.maximum(cv2.blur((luma - mean) ** 2, box), 0))
    x, y = project(shrinking(level), points).astype(np.float32).T[:, None]
    sampled = (cv2.remap(each, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for each in (mean, spread))
    return np.array([each[0] for each in sampled], np.float64)


class Linker:
    def __init__(self, shots: Sequence[Shot], base: Map | None) -> None:
        self._shots = shots
        self._base = base
        self._detail = functools.lru_cache(_CACHED_SHOTS)(self._load)

    def _load(self, index: int) -> Detail:
        detail = Detail(self._shots[index].raster().planes[0])
        detail.forget_below(detail.fine - 1)
        return detail

    def links(self, known: Sequence[Link], progress: Progress, *, placed: bool) -> list[Link]:
        """The links that are not yet known. With `placed`, the shots have been adjusted, and no search is needed."""
        done = {(link.first, link.second) for link in known}
        neighbours = Neighbours([shot.footprint() for shot in self._shots])
        found = []
        for first in range(len(self._shots)):
            progress("checking ties" if placed else "tying frames", first + 1, len(self._shots))
            partners = [*self._partners(first, neighbours), *([None] if self._base else [])]
            aligner = None
            for second in partners:
                if (first, second) not in done:
                    aligner = aligner or Aligner(self._detail(first))
                    found.append(self._link(first, second, aligner, placed))
        return [link for link in found if link is not None]

    def _partners(self, first: int, neighbours: Neighbours) -> Iterator[int]:
        shot = self._shots[first]
        probes = shot.to_ground(grid(shot.sortie.size, 6, 5))
        shares = {}
        for index in neighbours.near(probes):
            if index < first:
                other = self._shots[index]
                seen = project(inverse(other.homography), probes)
                shares[index] = float(inside(seen, other.sortie.size).mean())
        ranked = sorted((index for index in shares if shares[index] >= _LEAST_OVERLAP), key=lambda i: -shares[i])
        yield from (index for index in (first - 1, first - 2) if index in ranked)
        passes = [first]
        for index in ranked:
            if len(passes) <= _OTHER_PASSES and all(abs(index - other) >= _SAME_PASS for other in passes):
                passes.append(index)
                yield index

    def _link(self, first: int, second: int | None, aligner: Aligner, placed: bool) -> Link | None:
        shot = self._shots[first]
        points = grid(shot.sortie.size, 12, 10)
        metres = shot.to_ground(points)
        if second is not None:
            ground, to_there = self._detail(second), np.eye(3)
            targets = self._shots[second].from_ground(metres)
        else:
            assert self._base is not None
            ground, to_there = self._surroundings(self._base, shot)
            targets = project(inverse(to_there), metres)
        prior = Fit.through(shot.sortie.size, points, targets)
        found = _aligned(aligner, ground, prior, () if placed else _REACHES) if prior else None
        if found is None:
            return None
        here, firmness = _gathered(found)
        there, span = found.fit.apply(here), min(shot.sortie.size) / _CELLS
        light = np.stack([_light(aligner.picture, here, span), _light(ground, there, span * found.fit.scale)], axis=-1)
        return Link(first, second, here, project(to_there, there), firmness, light[0], light[1])

    @staticmethod
    def _surroundings(base: Map, shot: Shot) -> tuple[Detail, Floats]:
        """The old map round a shot, and the way from those pixels to metres."""
        resolution = base.manifest.resolution
        window = base.window(
            base.area_around(shot.footprint() / resolution, shot.resolution / resolution, max(_REACHES))
        )
        return Detail(window.raster.planes[0], window.raster.known), similarity(resolution) @ window.to_map


def _aligned(aligner: Aligner, ground: Detail, prior: Fit, reaches: Sequence[float]) -> Alignment | None:
    starts = (search(aligner.picture, ground, prior.homography, reach) for reach in reaches)
    for start in starts if reaches else [prior.homography]:
        found = None if start is None else aligner.align(ground, Fit(prior.size, start, prior.bend))
        if found is not None and found.score >= _LEAST_SCORE:
            return found
    return None
