"""The encoder's use of the maps: finds each frame in them, and keeps the layers that save more bits than they cost."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from onboard.camera import Camera
from onboard.frame import Picture
from onboard.kernels.warp import Samples
from onboard.maps.align import Aligner
from onboard.maps.atlas import Map
from onboard.maps.blend import Blend, Kind, Layer, write_layer
from onboard.maps.detail import Detail
from onboard.maps.fusion import Fusion, Last
from onboard.maps.geometry import Size
from onboard.maps.layers import Rendered, padded_size
from onboard.maps.locating import FrameLocator, MosaicLocator, Patience, Sighting, Trail, nearest_view, travel_of
from onboard.maps.memory import Memory
from onboard.maps.raster import Mask
from onboard.maps.store import MapError
from onboard.maps.weighing import Scales, cell_levels, placed_layer, toned_layer
from onboard.motion.geometry import inverse
from onboard.motion.mesh import Corners
from onboard.pose import Floats, Pose
from onboard.stream.bits import BitWriter

_MIN_SIDE = 64
_LEAST_KEY_COVER = 0.2  # With less of it on the map, a key frame is cheaper as an intra picture.
_FULL_COVER = 0.95
_RETURN_REACH = 0.12
_MAX_HEIRS = 4  # A layer's gain lasts while its ground is in view, up to about so many frames' worth.


@dataclass(frozen=True)
class Recalled:
    """A blend, the prediction that it gives, the cells that it has ground for, and those that the maps alone gave."""

    blend: Blend
    planes: list[Samples]
    covered: Mask
    filled: Mask


class Recaller:
    """For each frame call `follow`, then `recall`, and `coded` if the frame is sent. It outlasts key frames."""

    def __init__(self, size: Size, camera: Camera | None, atlas: Map | None) -> None:
        self._size = size
        self._mosaic = atlas and MosaicLocator(atlas, size, camera)
        self._frames = {kind: FrameLocator(kind, size) for kind in (Kind.VIEW, Kind.CURRENT)}
        self._trail = Trail(size)
        self._patience = {kind: Patience() for kind in Kind}
        self._due: set[Kind] = set()
        self._motion: Floats | None = None
        self._unsent: Floats | None = np.eye(3)

    def follow(self, pose: Pose | None, motion: Floats | None) -> None:
        """`motion` takes this frame's pixels to those of the last frame that was sent."""
        step = None if motion is None or self._unsent is None else inverse(self._unsent) @ motion
        self._motion = self._unsent = motion
        if self._mosaic:
            self._mosaic.follow(pose, step)
        self._trail.follow(step)
        for locator in self._frames.values():
            locator.follow(step)
        travel = travel_of(step, self._size)
        self._due = {kind for kind, patience in self._patience.items() if patience.due(travel)}

    def coded(self, memory: Memory, decoded: Picture, blend: Blend | None, corners: Corners) -> None:
        self._unsent = np.eye(3)
        number = memory.remember(decoded, blend, corners)
        if number is not None:
            self._trail.keep(number, memory)
        if number == 0:
            self._frames[Kind.CURRENT].forget()

    def recall(self, memory: Memory, picture: Picture, last: Last | None, price: float) -> Recalled | None:
        """The best use of the maps, if any pays. `price` is the squared error that a bit is worth."""
        if min(self._size) < _MIN_SIDE:
            return None
        aligner, corners = Aligner(Detail(picture.y)), last.corners if last else Corners()
        afresh = last is None or self._motion is None
        layers: dict[Kind, Layer] = {}
        rendered: dict[Kind, Rendered] = {}
        for kind, sighting in self._sightings(memory, aligner, rendered, key=afresh):
            guess = memory.guesses.layer(kind, corners)
            with contextlib.suppress(MapError):
                layer = placed_layer(sighting.address, sighting.alignment, aligner.picture, guess, price)
                if layer is not None and (drawn := memory.render(kind, layer)).covered.any():
                    layers[kind], rendered[kind] = layer, drawn
        if not layers:
            return None
        fusion = memory.fusion(None if afresh else last)
        found = self._weigh(memory, fusion, picture.fitted(*padded_size(self._size)), layers, rendered, corners, price)
        for kind in rendered:
            self._patience[kind].tried(found is not None and kind in found.layers)
        if found is None or (afresh and fusion.covered.mean() < _LEAST_KEY_COVER):
            return None
        return Recalled(
            replace(found, afresh=afresh), fusion.fused(found), fusion.covered, fusion.covered & fusion.fresh
        )

    def _sightings(
        self, memory: Memory, aligner: Aligner, drawn: Mapping[Kind, Rendered], *, key: bool
    ) -> Iterator[tuple[Kind, Sighting]]:
        """`drawn` has the layers of the sightings so far."""
        due = set(Kind) if key else self._due
        if self._mosaic and memory.atlas and due & {Kind.MOSAIC, Kind.VIEW} and (found := self._mosaic.locate(aligner)):
            if Kind.MOSAIC in due:
                yield Kind.MOSAIC, found
            views = self._frames[Kind.VIEW]
            if (
                Kind.VIEW in due
                and self._mosaic.fit
                and (near := nearest_view(memory.atlas, self._mosaic.fit, views.address))
            ):
                with contextlib.suppress(MapError):
                    if found := views.locate(aligner, memory, *near, 0):
                        yield Kind.VIEW, found
        if Kind.VIEW in drawn and Kind.VIEW in memory.guesses.last.layers and _covers(drawn):
            return  # Beside an earlier flight's own frame, the current map saves too little for its time.
        current = self._frames[Kind.CURRENT]
        if Kind.CURRENT in due and not key and self._motion is not None:
            near = self._trail.returning(self._motion, current.address)
            if near and (found := current.locate(aligner, memory, *near, _RETURN_REACH)):
                self._trail.correct(found.address[0], found.alignment.fit.straightened.homography)
                yield Kind.CURRENT, found
            elif near:
                self._patience[Kind.CURRENT].tried(False)

    def _weigh(
        self,
        memory: Memory,
        fusion: Fusion,
        picture: Picture,
        layers: dict[Kind, Layer],
        rendered: dict[Kind, Rendered],
        corners: Corners,
        price: float,
    ) -> Blend | None:
        """Drops the layer that pays least, until all that are left pay. The fusion is left stacked with those."""
        means, heirs = (
            cell_levels(picture, fusion.fresh.shape),
            min(1 / max(float(fusion.fresh.mean()), 1e-3), _MAX_HEIRS),
        )
        while layers:
            known = ~fusion.fresh
            for kind, layer in layers.items():
                layers[kind] = toned_layer(
                    layer, rendered[kind], means, alone=not (known & rendered[kind].covered).any()
                )
                known = known | rendered[kind].covered
            fusion.stack(layers, rendered)
            scales = Scales(fusion, picture, price)
            weights, own = scales.weights(
                [each.weights for each in layers.values()], memory.guesses.last.own, 1 / heirs
            )
            weighed = {kind: replace(layers[kind], weights=each) for kind, each in zip(layers, weights, strict=True)}
            profits = {
                kind: heirs * scales.gain(kind) - _bits(layer, memory.guesses.layer(kind, corners))
                for kind, layer in weighed.items()
            }
            worst = min(profits, key=profits.__getitem__)
            if profits[worst] > 0:
                return Blend(weighed, own)
            del layers[worst]
        return None


def _covers(drawn: Mapping[Kind, Rendered]) -> bool:
    return bool(np.logical_or.reduce([each.covered for each in drawn.values()]).mean() >= _FULL_COVER)


def _bits(layer: Layer, guess: Layer) -> int:
    trial = BitWriter()
    write_layer(trial, layer, guess)
    return len(trial)
