"""The encoder's search for the recipe that predicts a frame most cheaply."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from onboard.frame import Plane
from onboard.kernels import Kernels
from onboard.kernels.planes import BLOCK
from onboard.kernels.warp import mesh_shape
from onboard.modes.aerial.fitting import fit_bends, refine_motion
from onboard.modes.aerial.history import History
from onboard.modes.aerial.lighting import fit_light
from onboard.modes.aerial.recipe import SWAY_STEPS, Recipe
from onboard.modes.aerial.residual import Residual, block_centres, price_of_a_bit
from onboard.modes.aerial.swaying import apply_sway, fit_sway, matched_sway
from onboard.motion import MotionEstimator
from onboard.motion.geometry import plausible, project
from onboard.motion.mesh import MAX_COARSENESS, STILL, Corners, dequantise, quantise
from onboard.pose import Floats

_CORNER_BITS = 30  # About what a homography costs to send.
_FINEST_ERROR = 0.004  # Pixels, RMS along one axis, from rounding the corners to their finest steps.
_BITS_PER_COARSENESS = 8
_HASTY_COARSENESS = 2
_SWAY_ROUNDS = 4
_SWAY_SHARE = 1 / 4  # Parallax leaves less than this in whole rows, and bends serve it better.
_SWAY_BITS = 8  # About what a row's move costs to send.
_SMALL_SWAY = 3  # Steps. After a smaller change, the residual need not be measured again.


class Chooser:
    """With `hasty`, the motion is sent as it was estimated: that spares a warp and all fitting."""

    def __init__(self, kernels: Kernels, model: str, *, hasty: bool = False) -> None:
        self._kernels, self._model, self._hasty = kernels, model, hasty
        self._estimator = MotionEstimator(kernels, model)

    def motion(self, current: Plane, last: Plane, prior: Floats | None) -> Floats | None:
        """The motion between two frames as the camera gave them."""
        if self._model == "none":
            return np.eye(3)
        found = self._estimator.estimate(current, last, prior)
        return None if found is None else found.matrix

    def choose(self, current: Plane, history: History, motion: Floats | None, qp: float) -> Recipe:
        """Fits the recipe to the decoded last frame: what the codec skipped there has crept from its true place."""
        height, width = current.shape
        if min(width, height) < BLOCK:
            return Recipe()
        if self._hasty:
            return Recipe(STILL if motion is None else quantise(motion, width, height, _HASTY_COARSENESS))
        price = price_of_a_bit(qp)
        residual = Residual(self._kernels.planes.moments(current, history.planes[0]), price)
        corners = STILL if motion is None else quantise(motion, width, height)
        used = np.eye(3)
        if motion is not None and corners != STILL:
            warped = self._residual_after(current, history, Recipe(corners), motion, price)
            if warped.bits + _CORNER_BITS < residual.bits:
                residual, used = warped, dequantise(corners, width, height)
        if motion is None or self._model == "none":
            # Between frames that are not aligned, a gain would only flatten what the codec's own search needs.
            return Recipe(light=fit_light(residual, price, width, height, gain=False))
        recipe = Recipe(self._refined(used, residual, width, height))
        if self._model == "homography":
            recipe, residual = self._swayed(current, history, recipe, residual, price)
            recipe = replace(recipe, bends=fit_bends(residual, width, height))
        return replace(recipe, light=fit_light(residual, price, width, height))

    def _refined(self, used: Floats, residual: Residual, width: int, height: int) -> Corners:
        refined = used @ refine_motion(residual, self._model, width, height)
        return quantise(refined if plausible(refined, width, height) else used, width, height, _coarseness(residual))

    def _swayed(
        self, current: Plane, history: History, recipe: Recipe, residual: Residual, price: float
    ) -> tuple[Recipe, Residual]:
        """Fits the rows and the homography by turns, if it is whole rows that are out of place."""
        height, width = current.shape
        sway = np.zeros((mesh_shape(width, height)[0], 2), np.int32)
        for _ in range(_SWAY_ROUNDS):
            change, saved, share = fit_sway(residual, sway)
            cost = _SWAY_BITS * len(sway) if recipe.sway is None else 0
            if cost and (share < _SWAY_SHARE or saved < cost):
                break
            used = dequantise(recipe.corners, width, height)
            if recipe.sway is None:
                rough = matched_sway(self._kernels, current, history.picture.y, used)
                change = rough if np.abs(rough).max() > SWAY_STEPS else change  # Slopes mislead past a pixel.
            swayed = replace(recipe, sway=(sway := sway + change))
            if np.abs(change).max() < _SMALL_SWAY:
                apply_sway(residual, change)
                return swayed, residual
            after = self._residual_after(current, history, swayed, used, price)
            if after.bits + cost > residual.bits:
                break
            recipe, residual = replace(swayed, corners=self._refined(used, after, width, height)), after
        return recipe, residual

    def _residual_after(
        self, current: Plane, history: History, recipe: Recipe, motion: Floats, price: float
    ) -> Residual:
        moments = self._kernels.planes.moments(current, *history.predict(recipe, luma_only=True))
        sources = project(motion, block_centres(*moments.shape[:2]))
        x, y, margin = sources[..., 0], sources[..., 1], BLOCK / 4
        covered = (x > margin) & (y > margin) & (x < current.shape[1] - margin) & (y < current.shape[0] - margin)
        return Residual(moments, price, covered)


def _coarseness(residual: Residual) -> int:
    """The rounding of the corners at which the bits that it saves still outweigh the error that it adds."""
    stiffness = float(residual.xx.sum() + residual.yy.sum()) * _FINEST_ERROR**2
    return min(range(MAX_COARSENESS + 1), key=lambda level: stiffness * 4**level - _BITS_PER_COARSENESS * level)
