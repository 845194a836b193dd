"""The encoder's search for each frame in the historical map and in the current one."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from onboard.camera import Camera
from onboard.maps.align import Aligner, Alignment, Fit
from onboard.maps.atlas import MAX_WINDOW_TILES, Map, Sight, Window
from onboard.maps.blend import Kind
from onboard.maps.detail import Detail
from onboard.maps.geometry import (
    Size,
    centre,
    grid,
    inside,
    is_sound,
    local_scale,
    nearest_level,
    shrinking,
    similarity,
)
from onboard.maps.guide import Guide
from onboard.maps.memory import Memory
from onboard.maps.search import search
from onboard.maps.store import SHEET, TOP_LEVEL
from onboard.maps.vectors import Vector
from onboard.motion.geometry import inverse, outline, project
from onboard.pose import Floats, Pose

_LOCKED = 0.3  # The least score of a true alignment with an old map.
_SURE = 0.5  # Below this it may be a row or a panel out: good enough to follow between searches, but not to take up.
_REACHES = (0.12, 0.3)  # Of the picture's width.
_SMALL_MOVE = 0.04  # Of the picture's width. After so little motion the last fit is still right to a pixel.
_MAX_SCALE = 3.5  # Between a frame and its source, either way.
_WINDOW_MARGIN = 0.05
_STICKY = 0.75  # Another frame must be this much nearer than the one in use, as changing costs bits and time.
_LEAST_RETURN = 0.25  # The share of a frame's new ground that a kept frame must show.


@dataclass(frozen=True)
class Sighting:
    """Where a frame lies on a source. The alignment ends in the pixels that the address counts in."""

    address: Vector
    alignment: Alignment


class Patience:
    """Spaces out tries that keep failing: by twice as many frames each time, unless the view has changed."""

    _LONGEST = 32
    _NEW_VIEW = 0.5  # Picture widths.

    def __init__(self) -> None:
        self._pause = self._left = 0
        self._travel = 0.0

    def due(self, travel: float) -> bool:
        """Call once a frame, with how far that frame moved."""
        self._left, self._travel = self._left - 1, self._travel + travel
        return self._left < 0 or self._travel >= self._NEW_VIEW

    def tried(self, success: bool) -> None:
        self._pause = self._left = 0 if success else min(2 * self._pause + 1, self._LONGEST)
        self._travel = 0.0


def travel_of(motion: Floats | None, size: Size) -> float:
    """How far a frame's corners have moved, in picture widths."""
    edge = outline(*size)
    return 1.0 if motion is None else float(np.hypot(*(project(motion, edge) - edge).T).mean() / size[0])


def _usable(homography: Floats, size: Size, most: float = _MAX_SCALE) -> bool:
    return is_sound(homography, size) and 1 / _MAX_SCALE < abs(local_scale(homography, size)) < most


def _followed(fit: Fit | None, motion: Floats | None) -> Fit | None:
    if fit is None or motion is None:
        return None
    homography = fit.homography @ motion
    return Fit(fit.size, homography / np.abs(homography[2]).max(), fit.bend)


def _moved(found: Alignment, after: Floats) -> Alignment:
    return replace(found, fit=replace(found.fit, homography=after @ found.fit.homography))


def _locked(found: Alignment | None) -> Alignment | None:
    return found if found is not None and found.score >= _LOCKED else None


class MosaicLocator:
    """Follows the frames across the mosaic, and finds them again from the pose. `fit` ends in the map's own pixels."""

    def __init__(self, atlas: Map, size: Size, camera: Camera | None) -> None:
        self._atlas, self._size = atlas, size
        self._guide = Guide(atlas.manifest.origin, size, camera or _camera_of(atlas, size))
        self._searches = Patience()
        self._window: tuple[Window, Detail] | None = None
        self._pose: Pose | None = None
        self._reckoned: Floats | None = None
        self._search_due = True
        self._aligned_last = False
        self._close = False
        self._anchor = (0, 0)
        self.fit: Fit | None = None

    def follow(self, pose: Pose | None, motion: Floats | None) -> None:
        """Call for every frame."""
        travel = travel_of(motion, self._size)
        self._pose, self._reckoned = pose, self._guide.reckoned(pose, motion)
        self._search_due = self._searches.due(travel)
        self._close, self._aligned_last = self._aligned_last and travel < _SMALL_MOVE, False
        self.fit = _followed(self.fit, motion)

    def locate(self, aligner: Aligner) -> Sighting | None:
        best = self._try(aligner, self.fit, 0) if self.fit else None
        if self._search_due and (best is None or best.score < _SURE):
            best = self._search(aligner, best)
        if best is None:
            return None
        self.fit, self._aligned_last = best.fit.straightened, True
        footprint, scale = self.fit.apply(outline(*self._size)), self.fit.scale
        if self._pose and self._pose.position:
            self._atlas.sight = Sight(footprint - self._atlas.manifest.pixel(self._pose.position), scale)
        level = min(nearest_level(scale), TOP_LEVEL)
        middle = project(shrinking(level), footprint).mean(axis=0) / SHEET
        if np.abs(middle - self._anchor).max() > 1:
            self._anchor = round(middle[0]), round(middle[1])
        to_address = similarity(1, -self._anchor[0] * SHEET, -self._anchor[1] * SHEET) @ shrinking(level)
        return Sighting((0, *self._anchor, level), _moved(best, to_address))

    def _search(self, aligner: Aligner, best: Alignment | None) -> Alignment | None:
        bend = (self.fit or Fit(self._size, np.eye(3))).bend
        priors = [Fit(self._size, prior, bend) for prior in self._priors() if self._on_map(prior)]
        better = False
        for reach, prior in ((reach, prior) for reach in _REACHES for prior in priors):
            found = self._try(aligner, prior, reach)
            if found is not None and found.score >= _SURE:
                better = best is None or found.score > 1.1 * best.score
                best = found if better else best
                break
        if priors:
            self._searches.tried(better)
        return best

    def _priors(self) -> Iterator[Floats]:
        to_map = similarity(1 / self._atlas.manifest.resolution)
        posed = self._guide.posed(self._pose)
        if posed is not None:
            yield self._corrected(to_map @ posed)
        if self._reckoned is not None and (posed is None or _differ(posed, self._reckoned, self._size)):
            yield to_map @ self._reckoned
        elif posed is None and self.fit is not None:
            yield self.fit.homography

    def _corrected(self, prior: Floats) -> Floats:
        """Turned and scaled as the table's nearest frame had to be: the compass and the height err as they did."""
        assert self._pose is not None and self._pose.position is not None
        below = self._atlas.manifest.pixel(self._pose.position)
        for view in self._atlas.views_near(project(prior, centre(self._size)), self._span(prior))[:1]:
            entry = self._atlas.entry(view)
            assert entry is not None
            factor = cmath.rect(entry.scale, math.radians(entry.turn))
            return np.asarray(similarity(1, *below) @ similarity(factor) @ similarity(1, *-below) @ prior)
        return prior

    def _span(self, homography: Floats) -> float:
        return min(abs(local_scale(homography, self._size)) * max(self._size), SHEET)

    def _on_map(self, homography: Floats) -> bool:
        if not _usable(homography, self._size, _MAX_SCALE * 2**TOP_LEVEL):
            return False
        area = self._atlas.area_around(
            project(homography, outline(*self._size)), abs(local_scale(homography, self._size)), 0
        )
        return area.size() <= MAX_WINDOW_TILES // 3 and self._atlas.holds(area)

    def _try(self, aligner: Aligner, prior: Fit, reach: float) -> Alignment | None:
        if not self._on_map(prior.homography):
            return None
        window, ground = self._ground(prior, reach)
        start: Floats | None = inverse(window.to_map) @ prior.homography
        if start is not None and reach:
            start = search(aligner.picture, ground, start, reach)
        if start is None:
            return None
        found = _locked(aligner.align(ground, Fit(self._size, start, prior.bend), close=self._close and not reach))
        return found and _moved(found, window.to_map)

    def _ground(self, prior: Fit, reach: float) -> tuple[Window, Detail]:
        footprint = prior.apply(outline(*self._size))
        if self._window is None or not self._window[0].area.holds(
            self._atlas.area_around(footprint, prior.scale, reach)
        ):
            window = self._atlas.window(
                self._atlas.area_around(footprint, prior.scale, reach + _WINDOW_MARGIN), mend=True
            )
            self._window = window, Detail(window.raster.planes[0], window.raster.known)
        return self._window


def _camera_of(atlas: Map, size: Size) -> Camera | None:
    """With no lens given, the best guess is the camera that made the map."""
    for source in reversed(atlas.manifest.sources):
        if source.focal and abs(source.width * size[1] / (source.height * size[0]) - 1) < 0.02:
            return Camera.from_focal(source.width, source.height, source.focal).resized(*size)
    return None


def _differ(first: Floats, second: Floats, size: Size) -> bool:
    return abs(local_scale(first, size) / local_scale(second, size) - 1) > 0.15


class FrameLocator:
    """Follows the frames across one remembered frame after another."""

    def __init__(self, kind: Kind, size: Size) -> None:
        self._kind, self._size = kind, size
        self.address: Vector | None = None
        self._ground: Detail | None = None
        self._fit: Fit | None = None
        self._close = self._aligned_last = False

    def follow(self, motion: Floats | None) -> None:
        self._close, self._aligned_last = self._aligned_last and travel_of(motion, self._size) < _SMALL_MOVE, False
        self._fit = _followed(self._fit, motion)

    def forget(self) -> None:
        self.address = self._ground = self._fit = None

    def locate(self, aligner: Aligner, memory: Memory, address: Vector, prior: Fit, reach: float) -> Sighting | None:
        """Aligns from the prior, and failing that searches within `reach` of it, if that is not 0."""
        if address != self.address or self._ground is None:
            self._ground = Detail(memory.frame(self._kind, address).planes[0])
            self.address, self._fit, self._close = address, None, False
        found = _locked(
            aligner.align(self._ground, self._fit if self._fit and self._close else prior, close=self._close)
        )
        if reach and (found is None or (found.score < _SURE and not self._close)):
            start = search(aligner.picture, self._ground, prior.homography, reach)
            other = None if start is None else _locked(aligner.align(self._ground, Fit(self._size, start)))
            found = max(filter(None, (found, other)), key=lambda each: each.score, default=None)
        self._fit, self._aligned_last = found.fit.straightened if found else None, found is not None
        return Sighting(address, found) if found else None


def nearest_view(atlas: Map, on_map: Fit, in_use: Vector | None) -> tuple[Vector, Fit] | None:
    """The earlier frame that was taken from most nearly the same place, and where this one lies on it."""
    points = grid(on_map.size, 8, 6)
    targets = on_map.apply(points)
    middle, choices = targets.mean(axis=0), []
    for view in atlas.views_near(middle, min(on_map.scale * min(on_map.size) / 2, SHEET))[:4]:
        entry = atlas.entry(view)
        if entry is not None and entry.picture is not None:
            same = in_use is not None and in_use[:3] == (view.place, view.column, view.row)
            choices.append((math.dist((entry.x, entry.y), middle) * (_STICKY if same else 1), view, entry.homography))
    if not choices:
        return None
    _, view, homography = min(choices)
    to_view = inverse(np.reshape(homography, (3, 3)))
    level = min(nearest_level(abs(local_scale(to_view @ on_map.homography, on_map.size))), TOP_LEVEL)
    fit = Fit.through(on_map.size, points, project(shrinking(level) @ to_view, targets))
    if fit is None or not _usable(fit.homography, fit.size):
        return None
    return (view.place, view.column, view.row, level), Fit(fit.size, fit.homography)


class Trail:
    """Where each frame of the current map lies from the present one, by the chain of motions between them."""

    def __init__(self, size: Size) -> None:
        self._size = size
        self._to_kept: dict[int, Floats] = {}
        sides = np.linspace(0, 1, 8, endpoint=False)[:, None, None]
        edge = outline(size[0] - 1, size[1] - 1)
        self._probes = np.r_[grid(size, 10, 8), (edge + sides * (np.roll(edge, 1, axis=0) - edge)).reshape(-1, 2)]

    def follow(self, motion: Floats | None) -> None:
        self._to_kept = {} if motion is None else {number: way @ motion for number, way in self._to_kept.items()}

    def keep(self, number: int, memory: Memory) -> None:
        self._to_kept = {old: way for old, way in self._to_kept.items() if old < number and old in memory.kept}
        self._to_kept[number] = np.eye(3)

    def correct(self, number: int, true: Floats) -> None:
        """A kept frame was found. The chain's error is much the same for the frames kept about then."""
        error = inverse(self._to_kept[number]) @ true
        halfway = (number + max(self._to_kept) + 1) / 2
        self._to_kept = {old: way @ error if old <= halfway else way for old, way in self._to_kept.items()}

    def returning(self, motion: Floats, in_use: Vector | None) -> tuple[Vector, Fit] | None:
        """The kept frame that shows most of the ground that the last frame did not."""
        new = self._probes[~inside(project(motion, self._probes), self._size)]
        if not len(new) or not self._to_kept:
            return None
        numbers = list(self._to_kept)
        lifted = np.c_[new, np.ones(len(new))] @ np.array(list(self._to_kept.values())).swapaxes(1, 2)
        with np.errstate(all="ignore"):
            seen = lifted[..., :2] / lifted[..., 2:]
            depth = np.nan_to_num(1 - np.abs(seen / centre(self._size) - 1).max(axis=2), nan=-1)
        shares = (depth > 0).mean(axis=1)
        worth = (
            shares + 0.2 * np.clip(depth, 0, 1).mean(axis=1) + [0.15 * ((n,) == (in_use or ())[:1]) for n in numbers]
        )
        best = int(worth.argmax())
        way = self._to_kept[numbers[best]]
        if shares[best] < _LEAST_RETURN or not _usable(way, self._size):
            return None
        return (numbers[best], 0, 0, 0), Fit(self._size, way)
