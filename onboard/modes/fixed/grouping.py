"""Cuts a video into groups where the overlap runs out, and finds each frame's motion to its anchors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from onboard.frame import Frame, Video
from onboard.motion import MotionEstimator, overlap, pose_prior
from onboard.motion.geometry import rescaled
from onboard.pose import Floats

MIN_OVERLAP = 0.5  # Of a group's two anchors. With less, more and more of the frames between is in neither.
_THUMBNAIL_SCALE = 8
_ALIKE = 0.3  # The most of a picture's variance that an anchor may leave unexplained, on an unconfirmed motion.
_FLAT = 4.0  # Squared grey levels that count as nothing.


class Member(NamedTuple):
    """A frame, with its motion to the anchor before it and to the one after."""

    frame: Frame
    before: Floats | None
    after: Floats | None = None


@dataclass(frozen=True)
class Group:
    """Frames that end with their key. It `follows` the last group's key, or else opens with an anchor of its own.

    `followed` says that the next group will lean on its key.
    """

    members: list[Member]
    follows: bool
    followed: bool


class Grouper:
    def __init__(self, video: Video, estimator: MotionEstimator) -> None:
        self._video, self._estimator = video, estimator
        self._members: list[Member] = []
        self._anchor: Frame | None = None
        self._follows = False
        self._pace = np.eye(3)
        self._break_wanted = False

    def request_break(self) -> None:
        """The next group will lean on no other."""
        self._break_wanted = True

    def add(self, frame: Frame, shortest: int, longest: int) -> Group | None:
        """Takes a frame, and gives the group before it if that ends here. The bounds are on that group's length."""
        if self._anchor is None:
            self._open(frame)
            return None
        last = self._members[-1]
        known = np.eye(3) if last.frame is self._anchor else last.before
        step = pose_prior(self._video.camera, frame.pose, last.frame.pose)
        step = self._pace if step is None else step
        if len(self._members) < max(shortest, longest):
            motion = self._motion(frame, self._anchor, None if known is None else known @ step)
            if len(self._members) < shortest or self._overlaps(motion):
                if motion is not None and known is not None:
                    self._pace = np.linalg.inv(known) @ motion
                self._members.append(Member(frame, motion))
                return None
        motion = None if self._break_wanted else self._motion(frame, last.frame, step)
        group = self.close(followed=motion is not None)
        if motion is None:
            self._open(frame)
        else:
            self._anchor, self._follows, self._members, self._pace = last.frame, True, [Member(frame, motion)], motion
        return group

    def close(self, *, followed: bool) -> Group:
        """Ends the group with its latest frame for key."""
        *others, key = self._members
        back = None if key.before is None else np.linalg.inv(key.before)
        members = []
        for frame, before, _ in others:
            known = np.eye(3) if frame is self._anchor else before
            prior = None if back is None or known is None else back @ known
            members.append(Member(frame, before, self._motion(frame, key.frame, prior)))
        # A key that others lean on stands alone, so that a loss goes no further.
        members.append(Member(key.frame, key.before if self._follows and not followed else None))
        self._members, self._anchor = [], None
        return Group(members, self._follows, followed)

    def _open(self, frame: Frame) -> None:
        self._anchor, self._follows, self._members = frame, False, [Member(frame, None)]
        self._pace, self._break_wanted = np.eye(3), False

    def _overlaps(self, motion: Floats | None) -> bool:
        """Both ways, since in a climb or a descent one frame holds all of the other."""
        size = self._video.width, self._video.height
        return motion is not None and min(overlap(motion, *size), overlap(np.linalg.inv(motion), *size)) >= MIN_OVERLAP

    def _motion(self, frame: Frame, anchor: Frame, prior: Floats | None) -> Floats | None:
        """What the pictures show. If they have no texture to tell by, what was expected, unless they belie it."""
        found = self._estimator.estimate(frame.picture.y, anchor.picture.y, prior)
        if found is not None:
            return found.matrix
        return prior if prior is not None and _alike(frame, anchor, prior) else None


def _alike(frame: Frame, anchor: Frame, motion: Floats) -> bool:
    if not overlap(motion, frame.picture.width, frame.picture.height):
        return False
    size = tuple(max(side // _THUMBNAIL_SCALE, 1) for side in (frame.picture.width, frame.picture.height))
    here, there = (cv2.resize(each.picture.y, size, interpolation=cv2.INTER_AREA) for each in (frame, anchor))
    small, flags = rescaled(motion, 1 / _THUMBNAIL_SCALE), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped = cv2.warpPerspective(there, small, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return bool(np.var(here.astype(np.float32) - warped) <= _ALIKE * np.var(here) + _FLAT)
