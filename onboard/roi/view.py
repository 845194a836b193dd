"""A frame as the finders of regions see it: reduced, and with the camera's motion since the last one."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.errors import DeviceError
from onboard.frame import Frame, Plane, Video
from onboard.kernels import Kernels, open_kernels
from onboard.motion import MotionEstimator, pose_prior
from onboard.motion.geometry import plausible, rescaled
from onboard.pose import Floats

_MAX_PIXELS = 340_000  # 640x512 stays whole, and 720p is halved.
_MAX_MOTION_PIXELS = 100_000


@dataclass(frozen=True)
class View:
    """`luma` is `scale` times the frame's size. `motion` takes the last frame's pixels to this one's, at full size."""

    frame: Frame
    luma: Plane
    scale: float
    motion: Floats | None
    seconds: float
    novelty: NDArray[np.floating] | None


def _reduced(luma: Plane, most: int) -> tuple[Plane, float]:
    scale = 1.0
    while luma.size > most and min(luma.shape) >= 4:
        height, width = (side // 2 for side in luma.shape)
        halved = cv2.resize(luma[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
        luma, scale = np.asarray(halved, np.uint8), scale / 2
    return luma, scale


def _cpu_kernels() -> Kernels:
    """The FPGA is left to the mode."""
    try:
        return open_kernels("native")
    except DeviceError:
        return open_kernels("numpy")


class Viewer:
    def __init__(self, video: Video) -> None:
        self._video = video
        self._estimator: MotionEstimator | None = None
        self._last: tuple[Frame, Plane] | None = None

    def forget(self) -> None:
        self._last = None

    def look(self, frame: Frame, motion: Floats | None, novelty: NDArray[np.floating] | None) -> View:
        """Estimates the motion unless the mode has given it."""
        luma, scale = _reduced(frame.picture.y, _MAX_PIXELS)
        small, smaller = _reduced(luma, _MAX_MOTION_PIXELS)
        last, self._last = self._last, (frame, small)
        if last is None:
            return View(frame, luma, scale, None, float(1 / self._video.fps), novelty)
        if motion is None:
            self._estimator = self._estimator or MotionEstimator(_cpu_kernels())
            prior = pose_prior(self._video.camera, frame.pose, last[0].pose)
            found = self._estimator.estimate(
                small, last[1], None if prior is None else rescaled(prior, scale * smaller)
            )
            if found is not None:
                motion = rescaled(np.linalg.inv(found.matrix).astype(np.float64), 1 / (scale * smaller))
        if motion is not None and not plausible(motion, self._video.width, self._video.height):
            motion = None
        return View(frame, luma, scale, motion, max(frame.time_us - last[0].time_us, 1) / 1e6, novelty)
