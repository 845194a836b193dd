"""A first guess of where each frame lies on the ground, from whatever the telemetry gives."""

from __future__ import annotations

import numpy as np

from onboard.camera import Camera
from onboard.maps.geometry import Size, centre, local_scale, similarity, to_ground
from onboard.motion.geometry import project
from onboard.pose import Floats, Pose, Position

# The aircraft must move this far, in picture widths and in metres, before GPS noise stops swamping the heading.
_BASELINE_WIDTHS = 0.4
_BASELINE_M = 6.0


def is_complete(camera: Camera | None, pose: Pose | None) -> bool:
    """Whether these alone say where a frame lies."""
    return camera is not None and pose is not None and None not in (pose.position, pose.height, pose.camera)


class Guide:
    """Gives homographies from a frame's pixels to metres east and south of an origin.

    Many logs hold positions and nothing else. For a camera that looks down, the heading and the scale then follow from
    how the picture has moved while the position did.
    """

    def __init__(self, origin: Position, size: Size, camera: Camera | None) -> None:
        self._origin = origin
        self._size = size
        self._camera = camera
        self._start: complex | None = None  # Where the baseline began.
        self._to_start = np.eye(3)
        self._scale: complex | None = None

    def posed(self, pose: Pose | None) -> Floats | None:
        """The guess from the camera's attitude, height and focal length."""
        return None if self._camera is None else to_ground(self._camera, pose, self._origin)

    def reckoned(self, pose: Pose | None, motion: Floats | None) -> Floats | None:
        """The guess from positions alone. Call it for every frame, with the motion from that frame to the last."""
        if motion is None:
            self._start = self._scale = None
        else:
            self._to_start = self._to_start @ motion
            self._to_start /= np.abs(self._to_start).max()
            self._scale = self._scale and self._scale * local_scale(motion, self._size)
        if pose is None or pose.position is None:
            return None
        north, east = self._origin.offset_to(pose.position)
        here = complex(east, -north)
        self._measure(here)
        if not self._scale:
            return None
        shift = here - self._scale * complex(*centre(self._size))
        return similarity(self._scale, shift.real, shift.imag)

    def _measure(self, here: complex) -> None:
        if self._start is not None:
            middle = centre(self._size)
            moved = complex(*(project(self._to_start, middle) - middle))
            if abs(moved) < _BASELINE_WIDTHS * self._size[0] or abs(here - self._start) < _BASELINE_M:
                return
            self._scale = (here - self._start) / moved * local_scale(self._to_start, self._size)
        self._start, self._to_start = here, np.eye(3)
