"""What the encoder and the decoder both keep of the last frame, and how both build a reference from it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from onboard.frame import Picture
from onboard.kernels import Kernels
from onboard.kernels.planes import widened
from onboard.kernels.warp import Samples
from onboard.maps.fusion import Last
from onboard.modes.aerial.overlay import Overlay
from onboard.modes.aerial.payload import MAX_DOUBT
from onboard.modes.aerial.recipe import Light, Recipe
from onboard.motion.mesh import STILL, picture_job

Planes = Sequence[Samples]
"""Y, U and V with four fractional bits. Rounding to 8 bits at every warp would blur the ground within a second."""

_DOUBT_STEPS = 2  # Sixteenths of a grey level.


def doubt_for(qp: int) -> int:
    """The coarser the codec, the more of its corrections is noise."""
    return min(max((qp - 16) // 7, 0), MAX_DOUBT)


class History:
    """The last frame. `doubt` is how much of each correction by the codec is taken for noise, and not kept."""

    def __init__(self, kernels: Kernels, decoded: Picture, predicted: Planes | None = None, doubt: int = 0) -> None:
        self._kernels = kernels
        self.picture = decoded
        if predicted is None:
            self.planes = [widened(plane) for plane in decoded]
        else:
            pairs = zip(predicted, decoded, strict=True)
            self.planes = [kernels.planes.absorb(*pair, _DOUBT_STEPS << doubt) for pair in pairs]

    def behind(self, overlay: Overlay | None) -> History:
        """The ground alone, which is what moves."""
        ground = copy.copy(self)
        ground.planes = overlay.behind(self.planes) if overlay else self.planes
        return ground

    def overlaid(self, ground: Planes, overlay: Overlay | None) -> Planes:
        return overlay.laid_on(ground, self.planes) if overlay else ground

    def predict(self, recipe: Recipe, *, luma_only: bool = False) -> list[Samples]:
        size = self.picture.width, self.picture.height
        planes = self.planes[: 1 if luma_only else None]
        if recipe.corners != STILL or recipe.bends is not None or recipe.sway is not None:
            planes = self._kernels.warp(picture_job(planes, recipe.mesh(*size), *size))
        return lit(self._kernels, planes, recipe.light)

    def moved(self, recipe: Recipe) -> Last:
        """What the maps are fused with. The change of light comes after that."""
        mesh = recipe.mesh(self.picture.width, self.picture.height)
        return Last(self.predict(replace(recipe, light=None)), mesh, recipe.corners)


def ground_of(picture: Picture, overlay: Overlay | None) -> Picture:
    return Picture(*overlay.behind(picture)) if overlay else picture


def lit(kernels: Kernels, planes: Planes, light: Light | None) -> list[Samples]:
    if light is None:
        return list(planes)
    changes = (light.factors(index, *plane.shape[::-1]) for index, plane in enumerate(planes))
    return [kernels.planes.shade(plane, *by) if by else plane for plane, by in zip(planes, changes, strict=True)]


def rounded(kernels: Kernels, planes: Planes) -> Picture:
    """The virtual reference that the codec sees."""
    return Picture(*map(kernels.planes.rounded, planes))
