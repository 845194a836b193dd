"""The encoder's work on a frame before the codec sees it: finds its motion, and builds its reference."""

from __future__ import annotations

from dataclasses import dataclass, replace

from onboard.coding import Coding
from onboard.frame import Frame, Picture, Video
from onboard.kernels import Kernels
from onboard.maps import Map
from onboard.maps.changes import Changes
from onboard.maps.fusion import Last
from onboard.maps.memory import Memory
from onboard.maps.recalling import Recalled, Recaller
from onboard.modes.aerial.choosing import Chooser
from onboard.modes.aerial.history import History, Planes, doubt_for, rounded
from onboard.modes.aerial.payload import MAP_DIGITS, Payload, Run, pack
from onboard.modes.aerial.residual import price_of_a_bit
from onboard.motion import pose_prior
from onboard.pose import Floats


@dataclass(frozen=True)
class Draft:
    """`frame` has the coded size, and `motion` takes its pixels to the last frame's. A key starts a new `memory`.

    `changes` says where the frame differs from what the maps showed.
    """

    frame: Frame
    payload: Payload
    memory: Memory
    motion: Floats | None
    since_fresh: int = 0
    predicted: Planes | None = None
    reference: Picture | None = None
    changes: Changes | None = None


@dataclass(frozen=True)
class _Sent:
    draft: Draft
    payload: Payload
    history: History


class Drafter:
    """Drafts frames of one coded size, of which the first is a key. A draft that is not kept leaves no trace."""

    def __init__(
        self, kernels: Kernels, video: Video, coding: Coding, size: tuple[int, int], atlas: Map | None
    ) -> None:
        self._kernels, self._video, self._coding, self._size, self._atlas = kernels, video, coding, size, atlas
        self._camera = video.camera and video.camera.resized(*size)
        self._chooser = Chooser(kernels, coding.motion)
        self._recaller = Recaller(size, self._camera, atlas)
        self._sent: _Sent | None = None

    def draft(self, frame: Frame, qp: int, *, key: bool) -> Draft:
        motion = self._motion(frame)
        self._recaller.follow(frame.pose, motion)
        if key or self._sent is None:
            run = Run(
                self._coding.codec, *self._size, doubt_for(qp), self._atlas.name[:MAP_DIGITS] if self._atlas else None
            )
            memory = Memory(self._kernels, self._size, self._atlas, full_range=self._video.full_range)
            draft, last = Draft(frame, Payload(run, None, None, 0, b""), memory, motion), None
        else:
            draft, last = self._from_last(frame, self._sent, motion, qp)
        recalled = self._recaller.recall(draft.memory, frame.picture, last, price_of_a_bit(qp))
        if recalled is not None:
            draft = replace(draft, payload=replace(draft.payload, blend=recalled.blend), predicted=recalled.planes)
        if draft.predicted is None:
            return draft
        reference = rounded(self._kernels, draft.predicted)
        return replace(draft, reference=reference, changes=self._changes(draft, reference, recalled))

    def packed(self, draft: Draft, payload: Payload) -> bytes:
        last = self._sent.payload if self._sent and payload.recipe else None
        return pack(payload, last, self._video, draft.memory.guesses)

    def keep(self, draft: Draft, payload: Payload, decoded: Picture) -> None:
        """Says that this draft was sent, as this payload."""
        self._recaller.coded(draft.memory, decoded, payload.blend, payload.corners)
        self._sent = _Sent(draft, payload, History(self._kernels, decoded, draft.predicted, payload.run.doubt))

    def _from_last(self, frame: Frame, sent: _Sent, motion: Floats | None, qp: int) -> tuple[Draft, Last]:
        recipe = self._chooser.choose(frame.picture.y, sent.history, motion, qp)
        predicted = sent.history.predict(recipe)
        # A cut starts a new picture that later frames build on. Sky or water, with no motion for long, does not.
        since_fresh = 0 if motion is None and sent.draft.motion is not None else sent.draft.since_fresh + 1
        payload = Payload(sent.payload.run, recipe, None, 0, b"")
        last = Last(predicted, recipe.mesh(*self._size), recipe.corners)
        return Draft(frame, payload, sent.draft.memory, motion, since_fresh, predicted), last

    def _changes(self, draft: Draft, reference: Picture, recalled: Recalled | None) -> Changes | None:
        """History stays in the picture once it has been used. The current map only fills new ground."""
        if draft.memory.guesses.has_history(draft.payload.blend):
            return Changes(draft.frame.picture, reference)
        return None if recalled is None else Changes(draft.frame.picture, reference, recalled.filled)

    def _motion(self, frame: Frame) -> Floats | None:
        if self._sent is None or (self._coding.keyint == 1 and self._atlas is None):
            return None
        last = self._sent.draft.frame
        return self._chooser.motion(frame.picture.y, last.picture.y, pose_prior(self._camera, frame.pose, last.pose))
