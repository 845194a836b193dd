"""Cuts a video into groups where the overlap runs out, and finds each frame's motion to its anchors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from onboard.frame import Frame, Video
from onboard.motion import Motion, MotionEstimator, overlap, pose_prior
from onboard.motion.geometry import inverse, rescaled
from onboard.pose import Floats

_MIN_OVERLAP = 0.5  # Of a group's two anchors. With less, more and more of the frames between is in neither.
_KEY_COST = 0.6  # In frames that agree with their anchor not at all. The optimum is flat on real footage.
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
        self._agreements: list[float] = []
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
            self._start(frame, follows=False)
            return None
        last = self._members[-1].frame
        step = pose_prior(self._video.camera, frame.pose, last.pose)
        step = self._pace if step is None else step
        if len(self._members) < max(shortest, longest):
            known = self._to_anchor(self._members[-1])
            motion = self._motion(frame, self._anchor, None if known is None else known @ step)
            if len(self._members) < shortest or (motion is not None and self._worth_adding(motion)):
                self._append(frame, motion, known)
                return None
        motion = None if self._break_wanted else self._motion(frame, last, step)
        group = self.close(followed=motion is not None)
        self._start(frame if motion is None else last, follows=motion is not None)
        if motion is not None:
            self._append(frame, motion, np.eye(3))
        return group

    def close(self, *, followed: bool) -> Group:
        """Ends the group with its latest frame for key."""
        *others, key = self._members
        members = []
        for member in others:
            known = self._to_anchor(member)
            prior = None if key.before is None or known is None else inverse(key.before) @ known
            motion = self._motion(member.frame, key.frame, prior)
            members.append(member._replace(after=None if motion is None else motion.matrix))
        # A key that others lean on stands alone, so that a loss goes no further.
        members.append(Member(key.frame, key.before if self._follows and not followed else None))
        self._members, self._anchor = [], None
        return Group(members, self._follows, followed)

    def _start(self, anchor: Frame, *, follows: bool) -> None:
        self._anchor, self._follows = anchor, follows
        self._members, self._agreements = [] if follows else [Member(anchor, None)], []
        self._pace, self._break_wanted = np.eye(3), False

    def _append(self, frame: Frame, motion: Motion | None, last: Floats | None) -> None:
        self._members.append(Member(frame, None if motion is None else motion.matrix))
        if motion is not None:
            self._agreements.append(motion.agreement)
            self._pace = self._pace if last is None else inverse(last) @ motion.matrix

    def _to_anchor(self, member: Member) -> Floats | None:
        return np.eye(3) if member.frame is self._anchor and not self._follows else member.before

    def _worth_adding(self, motion: Motion) -> bool:
        """Overlap counts both ways, since in a climb or a descent one frame holds all of the other.

        Parallax spoils a prediction long before the overlap ends. A group is cheapest a frame when what one more frame
        costs beyond each of the others adds up to the cost of a new key.
        """
        size, matrix = (self._video.width, self._video.height), motion.matrix
        excess = sum(each - motion.agreement for each in self._agreements)
        return min(overlap(matrix, *size), overlap(inverse(matrix), *size)) >= _MIN_OVERLAP and excess < _KEY_COST

    def _motion(self, frame: Frame, anchor: Frame, prior: Floats | None) -> Motion | None:
        """What the pictures show. If they have no texture to tell by, what was expected, unless they belie it."""
        found = self._estimator.estimate(frame.picture.y, anchor.picture.y, prior)
        if found is None and prior is not None and _alike(frame, anchor, prior):
            return Motion(prior, self._agreements[-1] if self._agreements else 1.0)
        return found


def _alike(frame: Frame, anchor: Frame, motion: Floats) -> bool:
    if not overlap(motion, frame.picture.width, frame.picture.height):
        return False
    size = tuple(max(side // _THUMBNAIL_SCALE, 1) for side in (frame.picture.width, frame.picture.height))
    here, there = (cv2.resize(each.picture.y, size, interpolation=cv2.INTER_AREA) for each in (frame, anchor))
    small, flags = rescaled(motion, 1 / _THUMBNAIL_SCALE), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped = cv2.warpPerspective(there, small, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return bool(np.var(here.astype(np.float32) - warped) <= _ALIKE * np.var(here) + _FLAT)
