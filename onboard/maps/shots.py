"""Reads flights, and sets aside on disk the frames that a map will be made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from onboard.avframes import from_rgb, to_rgb
from onboard.errors import InputError
from onboard.frame import Frame, Picture, Plane, ToneMap, Video
from onboard.kernels import Kernels
from onboard.maps.geometry import Size, centre, local_scale
from onboard.maps.guide import Guide, is_complete
from onboard.maps.lens import Lens
from onboard.maps.raster import LEVEL, Raster, is_grey
from onboard.motion import MotionEstimator
from onboard.motion.geometry import outline, project
from onboard.pose import Floats, Pose, Position
from onboard.sources import Source

Progress = Callable[[str, int, int | None], None]
"""Is told what is being done, how many are done, and of how many."""

MAX_RANGE_M = 50_000  # From the map's origin. A map takes the earth for flat.
MIN_SIDE = 64
_BT709 = 1
_SPACING = 0.14  # How far the corners move between frames that are kept, as a share of the picture's shorter side.


@dataclass
class Sortie:
    """One flight. `vignette` is the polynomial of its shading, which `onboard.maps.shading` finds."""

    name: str
    video: Video
    lens: Lens
    colour: bool = False
    vignette: Floats | None = None

    @property
    def size(self) -> Size:
        return self.video.width, self.video.height


@dataclass
class Shot:
    """A frame that was kept.

    `guess` and `placed` take the lens's ideal coordinates to metres east and south: by the telemetry, and as adjusted.
    `gain` and `offset` are its exposure or drift against the other shots.
    """

    sortie: Sortie
    frame: int
    pose: Pose
    guess: Floats
    path: Path
    placed: Floats = field(init=False)
    gain: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        self.placed = self.guess

    @property
    def homography(self) -> Floats:
        """From pixels to metres, leaving out the lens."""
        return np.asarray(self.placed @ np.linalg.inv(self.sortie.lens.to_pixels))

    @property
    def resolution(self) -> float:
        """Metres to a pixel at the centre."""
        return abs(local_scale(self.homography, self.sortie.size))

    def to_ground(self, pixels: Floats) -> Floats:
        return project(self.placed, self.sortie.lens.ideal(pixels))

    def from_ground(self, metres: Floats) -> Floats:
        """The pixels that show these places. Whatever is behind the camera lands far outside the picture."""
        inverse = np.linalg.inv(self.placed)
        lifted = metres @ inverse[:, :2].T + inverse[:, 2]
        depth = lifted[..., 2:] * self.placed[2, 2]
        return self.sortie.lens.taken(
            np.where(depth > 1e-3, lifted[..., :2] * self.placed[2, 2], 10) / np.maximum(depth, 1e-3)
        )

    def footprint(self) -> Floats:
        return self.to_ground(outline(*self.sortie.size))

    def raster(self) -> Raster:
        with np.load(self.path) as planes:
            return Raster.whole(*planes.values())


class Intake:
    """`origin` and `tone` are those of the map being added to; otherwise the first flight that has one sets each."""

    def __init__(self, scratch: Path, kernels: Kernels, origin: Position | None, tone: ToneMap | None) -> None:
        self.origin = origin
        self.tone = tone
        self.sorties: list[Sortie] = []
        self.shots: list[Shot] = []
        self.warnings: list[str] = []
        self._scratch = scratch
        self._kernels = kernels

    def read(self, name: str, source: Source, progress: Progress) -> None:
        video = source.video
        if min(video.width, video.height) < MIN_SIDE:
            raise InputError(f"{name} is {video.width}x{video.height}; a map needs pictures of {MIN_SIDE} px a side")
        sortie = Sortie(name, video, Lens.of((video.width, video.height), video.camera))
        self.tone = self.tone or video.tone
        last, left_out = None, 0
        for index, (frame, guess) in enumerate(self._guessed(source)):
            progress(f"reading {name}", index + 1, source.count)
            if guess is None or frame.pose is None or np.hypot(*project(guess, centre(sortie.size))) > MAX_RANGE_M:
                left_out += 1
            elif last is None or _has_moved(last, guess, sortie.size):
                last = guess
                self._keep(Shot(sortie, index, frame.pose, guess @ sortie.lens.to_pixels, self._next_path()), frame)
        if last is None:
            raise InputError(
                f"no frame of {name} can be placed on the ground; a map needs a camera that looks down and GPS "
                f"positions within {MAX_RANGE_M // 1000} km of each other, so give --telemetry, and --focal or --fov"
            )
        self.sorties.append(sortie)
        self.warnings += source.warnings
        if left_out:
            self.warnings.append(f"{left_out} frames of {name} were left out: no usable pose, or no view of the ground")

    def _next_path(self) -> Path:
        return self._scratch / f"{len(self.shots)}.npz"

    def _guessed(self, source: Source) -> Iterator[tuple[Frame, Floats | None]]:
        video, guide = source.video, None
        last: Plane | None = None
        estimator = MotionEstimator(self._kernels)
        for frame in source:
            self.origin = self.origin or (frame.pose.position if frame.pose else None)
            if self.origin is None:
                yield frame, None
                continue
            guide = guide or Guide(self.origin, (video.width, video.height), video.camera)
            if is_complete(video.camera, frame.pose):
                last = None
                yield frame, guide.posed(frame.pose)
            else:
                motion = None if last is None else estimator.estimate(frame.picture.y, last)
                last = frame.picture.y
                yield frame, guide.reckoned(frame.pose, None if motion is None else motion.matrix)

    def _keep(self, shot: Shot, frame: Frame) -> None:
        if frame.counts is not None and self.tone is not None:
            levels = (frame.counts.astype(np.float32) - self.tone.low) * (
                255 * LEVEL / (self.tone.high - self.tone.low)
            )
            np.savez(shot.path, np.clip(np.rint(levels), -30_000, 30_000).astype(np.int16))
        else:
            np.savez(shot.path, *Raster.from_picture(_limited_bt601(frame.picture, shot.sortie.video)).planes)
            shot.sortie.colour |= not is_grey(frame.picture)
        self.shots.append(shot)


def _limited_bt601(picture: Picture, video: Video) -> Picture:
    """The one colour space in which maps hold 8-bit pictures."""
    return from_rgb(to_rgb(picture, video)) if video.full_range or video.colorspace == _BT709 else picture


def _has_moved(before: Floats, after: Floats, size: Size) -> bool:
    edge = outline(*size)
    moves = project(np.asarray(np.linalg.inv(before) @ after, np.float64), edge) - edge
    return bool(np.hypot(*moves.T).mean() >= _SPACING * min(size))
