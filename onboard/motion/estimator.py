"""Finds the motion between two frames: tries guesses from the cheapest on, until one explains the picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.kernels.match import MAX_RADIUS
from onboard.motion.aligning import Aligned, align
from onboard.motion.fitting import MIN_BLOCKS, Shifts, fit
from onboard.motion.geometry import plausible, project
from onboard.motion.guessing import correlation_guesses, feature_guesses
from onboard.motion.matching import NEAR_RADIUS, match_coarse, match_near
from onboard.motion.pyramid import Pyramid
from onboard.pose import Floats

_MIN_SIDE = 40  # Pixels. A smaller picture has too few blocks.
_BLOCKS = 160
_COARSE_RADIUS = 11  # Pixels of the coarse picture, which is 200 to 400 across.
_SURE = 0.9  # An agreement that ends the search.
_WORTHLESS = 0.2  # Unrelated pictures stay below this.
_AS_USUAL = 0.85  # In noise or parallax nothing is sure, so this share of the usual agreement ends the search too,
_TRUSTED_FRAMES = 30  # but only so many times running, in case the usual motion is itself a false one.


@dataclass(frozen=True)
class Motion:
    """`matrix` takes the current frame's pixels to the reference's.

    `agreement` is the mean correlation of textured blocks under the full homography: near 1 over flat ground, and
    lower with noise, parallax or moving things.
    """

    matrix: Floats
    agreement: float


class MotionEstimator:
    """Estimates by a model: homography, affine, translation or none. It keeps the last motion as a guess."""

    def __init__(self, kernels: Kernels, model: str = "homography") -> None:
        self._kernels = kernels
        self._model = model
        self._last: Floats | None = None
        self._usual = _SURE
        self._trust = 0
        self._steady = True  # Whether the last first guess was near enough for the quick way.

    def estimate(self, current: Plane, reference: Plane, prior: Floats | None = None) -> Motion | None:
        """The motion between two luma planes of one size, or None if they have too little in common.

        A `prior` speeds up the search and settles repeating patterns. A wrong one only costs time.
        """
        if self._model == "none" or current.shape != reference.shape or min(current.shape) < _MIN_SIDE:
            return None
        size = current.shape[::-1]
        guesses = [each for each in (prior, self._last) if each is not None and plausible(each, *size)] or [np.eye(3)]
        best = self._search(self._attempts(Pyramid(current), Pyramid(reference), guesses))
        if best is None:
            self._trust = 0
            return None
        misses = project(best.matrix, best.found.points) - project(guesses[0], best.found.points)
        self._last, self._steady = best.matrix, bool(np.abs(misses).max() < NEAR_RADIUS)
        return Motion(self._in_model(best), best.agreement)

    def _search(self, attempts: Iterator[Aligned | None]) -> Aligned | None:
        enough = _AS_USUAL * self._usual if self._trust > 0 else _SURE
        best = None
        for found in attempts:
            if found is None or found.agreement < (best.agreement if best else _WORTHLESS):
                continue
            best = found
            if best.agreement >= enough:
                self._trust = _TRUSTED_FRAMES if best.agreement >= _SURE else self._trust - 1
                self._usual = max(best.agreement, (self._usual + best.agreement) / 2)
                return best
        if best is not None:
            self._usual, self._trust = best.agreement, _TRUSTED_FRAMES
        return best

    def _attempts(self, current: Pyramid, reference: Pyramid, guesses: list[Floats]) -> Iterator[Aligned | None]:
        if self._steady:
            yield self._from_near(current, reference, guesses[0])
        for guess in guesses:
            yield self._from_afar(current, reference, guess, _COARSE_RADIUS)
        yield self._from_afar(current, reference, guesses[0], MAX_RADIUS)
        for guess in chain(correlation_guesses(current, reference), feature_guesses(current, reference)):
            if plausible(guess, current.width, current.height):
                yield self._from_afar(current, reference, guess, _COARSE_RADIUS)

    def _from_near(self, current: Pyramid, reference: Pyramid, guess: Floats) -> Aligned | None:
        """The quick way, which serves nearly every frame at a full frame rate."""
        origins = current.pick_blocks(guess, 0, _BLOCKS)
        if len(origins) < MIN_BLOCKS:
            return None
        matrix = match_near(self._kernels, current, reference, guess, origins)
        return None if matrix is None else align(self._kernels, current, reference, matrix, 0, origins)

    def _from_afar(self, current: Pyramid, reference: Pyramid, guess: Floats, radius: int) -> Aligned | None:
        matrix = match_coarse(self._kernels, current, reference, guess, radius)
        if matrix is None or not plausible(matrix, current.width, current.height):
            return None
        for level in reversed(range(max(current.top, 1))):
            origins = current.pick_blocks(matrix, level, _BLOCKS // 2 if level else _BLOCKS)
            found = align(self._kernels, current, reference, matrix, level, origins)
            if found is None:
                break
            matrix = found.matrix
        return found

    def _in_model(self, best: Aligned) -> Floats:
        """The motion of the chosen model that is nearest to the homography where the picture has texture."""
        if self._model == "homography":
            return best.matrix
        points, _, firmness = best.found
        return fit(Shifts(points, project(best.matrix, points) - points, firmness), np.inf, model=self._model).matrix
