"""Finds the motion between two frames: tries guesses from the cheapest on, until one explains the picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.kernels.match import MAX_RADIUS
from onboard.motion.aligning import Aligned, align
from onboard.motion.fitting import Shifts, fit
from onboard.motion.geometry import plausible, project
from onboard.motion.guessing import correlation_guesses, feature_guesses
from onboard.motion.matching import match_coarse, match_fine
from onboard.motion.pyramid import Pyramid
from onboard.pose import Floats

_MIN_SIDE = 40  # Pixels. A smaller picture has too few blocks.
_NEAR_RADIUS = 8  # Pixels of the coarse picture, which is 200 to 400 across.
_PRIOR_RADIUS = 12
_LEVELS_A_STEP = 3  # A motion that is right to half a pixel is still within the fine radius three levels down.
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

    def estimate(self, current: Plane, reference: Plane, prior: Floats | None = None) -> Motion | None:
        """The motion between two luma planes of one size, or None if they have too little in common.

        A `prior` speeds up the search and settles repeating patterns. A wrong one only costs time.
        """
        if self._model == "none" or current.shape != reference.shape or min(current.shape) < _MIN_SIDE:
            return None
        best = self._search(Pyramid(current), Pyramid(reference), prior)
        if best is None:
            self._trust = 0
            return None
        self._last = best.matrix
        return Motion(self._in_model(best), best.agreement)

    def _search(self, current: Pyramid, reference: Pyramid, prior: Floats | None) -> Aligned | None:
        enough = _AS_USUAL * self._usual if self._trust > 0 else _SURE
        best = None
        for guess, radius in self._guesses(current, reference, prior):
            found = self._follow(current, reference, guess, radius)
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

    def _guesses(self, current: Pyramid, reference: Pyramid, prior: Floats | None) -> Iterator[tuple[Floats, int]]:
        """Motions, each with how far round it to search."""
        if prior is not None:
            yield prior, _PRIOR_RADIUS
        yield np.eye(3) if self._last is None else self._last, _NEAR_RADIUS
        if prior is not None:
            yield prior, MAX_RADIUS
        for guesser in (correlation_guesses, feature_guesses):
            for guess in guesser(current, reference):
                yield guess, _PRIOR_RADIUS

    def _follow(self, current: Pyramid, reference: Pyramid, guess: Floats, radius: int) -> Aligned | None:
        if not plausible(guess, *current.levels[0].shape[::-1]):
            return None
        matrix = match_coarse(self._kernels, current, reference, guess, radius)
        if matrix is None:
            return None
        for level in reversed(range(0, max(current.top, 1), _LEVELS_A_STEP)):
            finer = match_fine(self._kernels, current, reference, matrix, level)
            matrix = matrix if finer is None else finer  # A blurred frame has nothing to match at full size.
        return align(self._kernels, current, reference, matrix)

    def _in_model(self, best: Aligned) -> Floats:
        """The motion of the chosen model that is nearest to the homography where the picture has texture."""
        if self._model == "homography":
            return best.matrix
        points, _, firmness = best.found
        return fit(Shifts(points, project(best.matrix, points) - points, firmness), np.inf, model=self._model).matrix
