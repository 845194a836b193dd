"""Lays a picture on remembered ground to a fraction of a pixel, whatever the light or the temperature."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.maps.blend import DEGREE, TERMS
from onboard.maps.detail import Detail, Image
from onboard.maps.geometry import Size, fit_homography, grid, is_sound, local_scale, polynomials, shrinking, terms
from onboard.motion.geometry import inverse, project
from onboard.pose import Floats

_BLOCK = 8  # In pixels of the level at hand.
_SHARES = np.full(_BLOCK, 1 / _BLOCK, np.float32)
_STIFFNESS = np.array([0.002 if sum(term) < 2 else 0.3 * (sum(term) - 1) ** 2 for term in terms(DEGREE)])
_SEEN_POWER = 0.03
_LEAST_BLOCKS = 12
_SETTLED = 0.08  # A step, in pixels of the level, after which another gains nothing.
_MAX_STEPS = 4


@dataclass(frozen=True)
class Fit:
    """Takes a picture's pixels to the ground's: first a polynomial `bend` in the picture, then the homography."""

    size: Size
    homography: Floats
    bend: Floats = field(default_factory=lambda: np.zeros((TERMS, 2)))

    @property
    def scale(self) -> float:
        """Pixels of the ground to one of the picture."""
        return abs(local_scale(self.homography, self.size))

    def apply(self, points: Floats) -> Floats:
        return project(self.homography, points + polynomials(points, self.size, DEGREE) @ self.bend)

    @functools.cached_property
    def straightened(self) -> Fit:
        """The same fit, with the homography doing as much of it as it can."""
        points = grid(self.size, 8, 7)
        return Fit.through(self.size, points, self.apply(points)) or self

    @classmethod
    def through(cls, size: Size, points: Floats, targets: Floats) -> Fit | None:
        """The fit that takes these points to their targets with the least bend, if that is a sound one."""
        homography = fit_homography(points, targets) if len(points) >= _LEAST_BLOCKS else None
        if homography is None or not is_sound(homography, size):
            return None
        basis = polynomials(points, size, DEGREE)
        shifts = project(inverse(homography), targets) - points
        return cls(size, homography, np.linalg.solve(basis.T @ basis + np.diag(_STIFFNESS) * 0.01, basis.T @ shifts))


@dataclass(frozen=True)
class Alignment:
    """A fit, and what each block of the picture says about it.

    `likeness` is a block's correlation with the ground, NaN where either has nothing to show. `firmness` is its 2x2
    information matrix: a block of stripes holds the fit across them and not along them.
    """

    fit: Fit
    points: Floats
    likeness: Floats
    firmness: Floats

    @property
    def score(self) -> float:
        return float(np.nanmean(self.likeness))


@functools.lru_cache(maxsize=16)
def _blocks(size: Size, level: int, columns: int, rows: int) -> tuple[Floats, Floats]:
    """The centres of a level's blocks, with one more all round, and the polynomial terms there."""
    x, y = ((np.arange(-1, count + 1) + 0.5) * (_BLOCK << level) - 0.5 for count in (columns, rows))
    points = np.stack(np.meshgrid(x, y), axis=-1)
    return points, polynomials(points, size, DEGREE)


class _Level:
    """Gauss-Newton steps on one level, with the picture's gradients worked out once."""

    def __init__(self, picture: Detail, level: int) -> None:
        self._level = level
        rows, columns = (side // _BLOCK for side in picture.level(level).shape)
        self._image = picture.level(level)[: rows * _BLOCK, : columns * _BLOCK]
        self._nodes, self._node_terms = _blocks(picture.size, level, columns, rows)
        self._terms = self._node_terms[1:-1, 1:-1].reshape(-1, TERMS)
        self._gradients = [cv2.Sobel(self._image, cv2.CV_32F, *order, ksize=1, scale=0.5) for order in ((1, 0), (0, 1))]
        dx, dy = self._gradients
        xx, xy, yy = self._means(dx * dx), self._means(dx * dy), self._means(dy * dy)
        self._tensor = np.stack([xx, xy, xy, yy], axis=-1).reshape(-1, 2, 2)
        self._power = self._means(self._image * self._image)

    def _means(self, image: NDArray[Any]) -> Floats:
        """Of each block. Products of matrices are the quickest sums."""
        rows = _SHARES @ image.reshape(-1, _BLOCK, image.shape[1])
        return np.asarray(rows.reshape(-1, _BLOCK) @ _SHARES, np.float64)

    def _render(self, ground: Detail, fit: Fit) -> Image:
        under = ground.level_under(fit.size, self._level, fit.homography)
        nodes = project(shrinking(under) @ fit.homography, self._nodes + self._node_terms @ fit.bend)
        axes = np.moveaxis(np.clip(nodes, -1e4, 3e4).astype(np.float32), -1, 0)
        x, y = (cv2.resize(axis, None, fx=_BLOCK, fy=_BLOCK)[_BLOCK:-_BLOCK, _BLOCK:-_BLOCK] for axis in axes)
        return np.asarray(cv2.remap(ground.level(under), x, y, cv2.INTER_LINEAR), np.float32)

    def step(self, ground: Detail, fit: Fit, degree: int) -> tuple[Alignment, float] | None:
        """A better alignment and how far it moved, or None if the two hardly overlap."""
        seen = self._render(ground, fit)
        power = self._means(seen * seen)
        unknown = self._means((seen == 0).astype(np.float32))
        usable = (np.minimum(power, self._power) > _SEEN_POWER) & (unknown < 0.1)
        if usable.sum() < _LEAST_BLOCKS:
            return None
        likeness = self._means(seen * self._image) / np.sqrt(power * self._power + 1e-9)
        weights = usable * (np.maximum(likeness, 0) ** 2 + 0.02)
        error = self._image - seen
        pull = np.stack([self._means(gradient * error) for gradient in self._gradients], axis=-1) * weights[:, None]
        firmness = self._tensor * weights[:, None, None]
        count = len(terms(degree))
        move = _solve(self._terms[:, :count], firmness, pull)
        # Noise in the gradients shortens every step by about the correlation.
        move /= max(float(np.average(likeness, weights=weights)), 0.6)
        bend = fit.bend.copy()
        bend[:count] += move * (1 << self._level)
        points = self._nodes[1:-1, 1:-1].reshape(-1, 2)
        found = Alignment(Fit(fit.size, fit.homography, bend), points, np.where(usable, likeness, np.nan), firmness)
        return found, float(np.sqrt(np.mean((self._terms[usable, :count] @ move) ** 2)))


def normal_matrix(basis: Floats, firmness: Floats) -> Floats:
    """Of a field with these terms, all those for x and then all those for y."""
    columns = np.ascontiguousarray(basis.T)
    xx, xy, yy = (columns * np.ascontiguousarray(firmness[:, i, j]) @ basis for i, j in ((0, 0), (0, 1), (1, 1)))
    return np.vstack([np.hstack([xx, xy]), np.hstack([xy, yy])])


def _solve(basis: Floats, firmness: Floats, pull: Floats) -> Floats:
    stiffness = np.tile(_STIFFNESS[: basis.shape[1]], 2) * 0.1
    right = (basis.T @ pull).T.ravel()
    return np.asarray(np.linalg.solve(normal_matrix(basis, firmness) + np.diag(stiffness), right).reshape(2, -1).T)


class Aligner:
    """Aligns one picture, to any number of grounds."""

    def __init__(self, picture: Detail) -> None:
        self.picture = picture
        self._levels: dict[int, _Level] = {}

    def align(self, ground: Detail, fit: Fit, *, close: bool = False) -> Alignment | None:
        """The fit must be right to a pixel or two of the coarse level, or with `close` of the fine one."""
        picture, found = self.picture, None
        if min(picture.level(picture.coarse).shape) < 2 * _BLOCK:
            return None
        for level in range(picture.fine if close else picture.coarse, picture.fine - 1, -1):
            if level not in self._levels:
                self._levels[level] = _Level(picture, level)
            for _ in range(_MAX_STEPS):
                stepped = self._levels[level].step(ground, fit, DEGREE if level == picture.fine else 2)
                if stepped is None:
                    return None
                found, moved = stepped
                fit = found.fit
                if moved < (_SETTLED if level == picture.fine else 3 * _SETTLED):
                    break
        return found
