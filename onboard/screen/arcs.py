"""Finds circles in ink, and the arcs of them that show."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import MAX_SIDE, Plane
from onboard.screen.ink import Ink
from onboard.screen.shapes import FULL
from onboard.screen.strokes import FINE, MAX_RADIUS, MAX_WIDTH, SECTORS, Path, Stroke, pixels_of, sectors
from onboard.screen.table import Item

_MIN_RADIUS = 40
_MIN_SECTORS = 20
_MAX_CIRCLES = 4
_SAMPLES, _TRIALS = 600, 500
_REACH = 4  # px to each side of a circle
_MISSING_SHARE = 0.35

Floats = NDArray[np.float64]


def _through(triples: Floats) -> tuple[Floats, Floats]:
    """The centre and radius of the circle through each three points."""
    first = triples[:, 0]
    a, b = triples[:, 1] - first, triples[:, 2] - first
    twice_cross = 2 * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) + 1e-6
    chord = (a * a).sum(axis=1)[:, None] * b - (b * b).sum(axis=1)[:, None] * a
    to_centre = chord[:, ::-1] * (1, -1) / twice_cross[:, None]
    return first + to_centre, np.hypot(*to_centre.T)


def _rough_circles(unexplained: Plane) -> Iterator[Floats]:
    """RANSAC over the pixels of the large components. Gives x, y and radius."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(unexplained)
    found = cv2.findNonZero(unexplained)
    points = np.zeros((0, 2), np.int32) if found is None else np.asarray(found, np.int32).reshape(-1, 2)
    points = points[
        (stats[:, 2:4].max(axis=1) > 2 * _MIN_RADIUS)[np.asarray(labels, np.int32)[points[:, 1], points[:, 0]]]
    ]
    random = np.random.default_rng(0)
    for _ in range(_MAX_CIRCLES):
        if len(points) < 4 * _MIN_RADIUS:
            return
        sample = random.choice(points, _SAMPLES) + 0.5
        centres, radii = _through(random.choice(sample, (_TRIALS, 3)))
        fits = (radii > _MIN_RADIUS) & (radii < min(min(unexplained.shape), MAX_RADIUS / FINE) * 0.7)
        if not fits.any():
            return
        centres, radii = centres[fits], radii[fits]
        distances = np.sqrt(sum((sample[:, axis] - centres[:, axis, None]) ** 2 for axis in (0, 1)))
        best = int((np.abs(distances - radii[:, None]) < 1.5).sum(axis=1).argmax())
        yield np.append(centres[best], radii[best])
        points = points[np.abs(np.hypot(*(points + 0.5 - centres[best]).T) - radii[best]) > _REACH]


def _refined(ink: Ink, circle: Floats) -> tuple[Floats, float, int] | None:
    """The circle moved on to the middle of its ink, its width and its level."""
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    basis = np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)], axis=1)
    steps = np.arange(-_REACH, _REACH + 0.1, 0.5)
    for tolerance in (_REACH, 1, 0.4, 0.25):
        x, y = ((circle[n] - 0.5 + basis[:, n, None] * (circle[2] + steps)).astype(np.float32) for n in (0, 1))
        strength, ground = (cv2.remap(plane, x, y, cv2.INTER_LINEAR).astype(float) for plane in (ink.ink, ink.ground))
        peaks = cv2.remap(ink.luma, x, y, cv2.INTER_NEAREST).max(axis=1)
        middles = strength @ steps / (strength.sum(axis=1) + 1e-3)
        good = (strength.max(axis=1) > 24) & (strength[:, [0, -1]].max(axis=1) < 12) & (np.abs(middles) < tolerance)
        if good.sum() < len(angles) * _MIN_SECTORS / SECTORS:
            return None
        circle = circle + np.linalg.lstsq(basis[good], middles[good], rcond=None)[0]
    level = float(np.percentile(peaks[good], 90))
    width = float(np.median((strength / np.maximum(level - ground, 12)).sum(axis=1)[good])) / 2
    return circle, width, round(level)


def showing(ink: Ink, arc: Item[Stroke]) -> list[Item[Stroke]]:
    """The long parts of an arc in which none of its ink is missing."""
    x, y, stroke = arc
    ys, xs, coverage = pixels_of(arc, *ink.ink.shape[::-1])
    span = (255 - stroke.level if ink.dark else stroke.level) - ink.ground[ys, xs].astype(np.int32)
    missing = (ink.ink[ys, xs] < span * (coverage / FULL - _MISSING_SHARE)) | (span < 12)
    if stroke.span < SECTORS and not missing.any():
        return [arc]
    sector = sectors((xs - x) * FINE + FINE // 2 - stroke.fine_x, (ys - y) * FINE + FINE // 2 - stroke.fine_y)
    whole = (np.bincount(sector, minlength=SECTORS) > 0) & (np.bincount(sector[missing], minlength=SECTORS) == 0)
    if whole.all():
        return [arc]
    breaks = np.flatnonzero(~whole).tolist()
    runs = [(a + 1, b - a - 1) for a, b in zip(breaks, [*breaks[1:], breaks[0] + SECTORS], strict=True)]
    return [(x, y, stroke._replace(rise=start % SECTORS, span=count)) for start, count in runs if count >= _MIN_SECTORS]


def find_arcs(ink: Ink, unexplained: Plane) -> list[Item[Stroke]]:
    arcs = []
    for rough in _rough_circles(unexplained):
        if (refined := _refined(ink, rough)) is None:
            continue
        circle, width, level = refined
        (x, fine_x), (y, fine_y) = (divmod(round(place * FINE), FINE) for place in circle[:2].tolist())
        radius, level = round(float(circle[2]) * FINE), 255 - level if ink.dark else level
        stroke = Stroke(int(Path.ARC), fine_x, fine_y, radius, 0, SECTORS, round(width * FINE), level)
        if (
            0 <= min(x, y) <= max(x, y) <= MAX_SIDE
            and FINE < radius <= MAX_RADIUS
            and FINE // 2 < stroke.width <= MAX_WIDTH
        ):
            arcs += showing(ink, (x, y, stroke))
    return arcs
