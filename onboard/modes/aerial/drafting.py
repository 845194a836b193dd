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
from onboard.modes.aerial.history import History, Planes, doubt_for, ground_of, lit, rounded
from onboard.modes.aerial.lighting import fit_light, with_colour
from onboard.modes.aerial.overlay import Overlay
from onboard.modes.aerial.payload import MAP_DIGITS, Payload, Run, pack
from onboard.modes.aerial.recipe import LUMA_STEPS, Light, Recipe
from onboard.modes.aerial.residual import Residual, price_of_a_bit
from onboard.modes.aerial.spotting import Spotter
from onboard.motion import pose_prior
from onboard.pose import Floats, Pose


@dataclass(frozen=True)
class Draft:
    """`frame` has the coded size, and `motion` takes its pixels to the last frame's. A key starts a new `memory`.

    `ground` is the frame with any overlay painted out. `changes` says where it differs from what the maps showed.
    """

    frame: Frame
    ground: Picture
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
    """Drafts frames of one coded size, of which the first is a key. The ground depends on no draft until it is kept."""

    def __init__(
        self, kernels: Kernels, video: Video, coding: Coding, size: tuple[int, int], atlas: Map | None
    ) -> None:
        self._kernels, self._video, self._coding, self._size, self._atlas = kernels, video, coding, size, atlas
        self._camera = video.camera and video.camera.resized(*size)
        self._hasty = coding.preset == "ultrafast"
        self._chooser = Chooser(kernels, coding.motion, hasty=self._hasty)
        self._recaller = Recaller(size, self._camera, atlas)
        self._spotter = Spotter(kernels, *size)
        self._overlay: Overlay | None = None
        self._on_trial = False
        self._sent: _Sent | None = None

    def draft(self, frame: Frame, qp: int, *, key: bool) -> Draft:
        if self._on_trial and not key and self._sent is not None:
            self._try_overlay(frame, self._sent, qp)
        ground = ground_of(frame.picture, self._overlay)
        motion = self._motion(ground, frame.pose)
        self._recaller.follow(frame.pose, motion)
        if key or self._sent is None:
            draft, last = self._key(frame, ground, motion, qp), None
        else:
            draft, last = self._from_last(frame, ground, self._sent, motion, qp)
        recalled = self._recaller.recall(draft.memory, ground, last, price_of_a_bit(qp))
        payload, unlit = draft.payload, last.planes if last else None
        if recalled is not None:
            unlit, light = recalled.planes, self._light(ground, recalled, price_of_a_bit(qp))
            payload = replace(payload, recipe=replace(payload.recipe, light=light), blend=recalled.blend)
        if unlit is None:
            return draft
        if not self._hasty:
            light = with_colour(payload.recipe.light, ground, unlit, price_of_a_bit(qp))
            payload = replace(payload, recipe=replace(payload.recipe, light=light))
        predicted: Planes = lit(self._kernels, unlit, payload.recipe.light)
        if self._sent is not None:
            predicted = self._sent.history.overlaid(predicted, payload.recipe.overlay)
        draft = replace(draft, payload=payload, predicted=predicted, reference=rounded(self._kernels, predicted))
        return replace(draft, changes=self._changes(draft, recalled))

    def packed(self, draft: Draft, payload: Payload) -> bytes:
        last = self._sent.payload if self._sent and draft.memory is self._sent.draft.memory else None
        return pack(payload, last, self._video, draft.memory.guesses)

    def keep(self, draft: Draft, payload: Payload, decoded: Picture) -> None:
        """Says that this draft was sent, as this payload."""
        recipe = payload.recipe
        self._recaller.coded(draft.memory, ground_of(decoded, recipe.overlay), payload.blend, recipe.corners)
        if self._coding.motion == "homography":
            self._on_trial |= self._spotter.follow(draft.frame.picture.y, draft.motion)
        self._sent = _Sent(draft, payload, History(self._kernels, decoded, draft.predicted, payload.run.doubt))

    def _try_overlay(self, frame: Frame, sent: _Sent, qp: int) -> None:
        """Takes up what was spotted only if it predicts this frame better: a false overlay is very dear."""
        self._on_trial, spotted = False, self._spotter.overlay
        if spotted is None or spotted is self._overlay:
            self._overlay = spotted
            return
        costs = []
        for overlay in (self._overlay, spotted):
            ground, last = (ground_of(each.picture, overlay).y for each in (frame, sent.draft.frame))
            history = sent.history.behind(overlay)
            recipe = self._chooser.choose(ground, history, self._chooser.motion(ground, last, None), qp)
            predicted = sent.history.overlaid(history.predict(recipe), overlay)
            costs.append(Residual(self._kernels.planes.moments(frame.picture.y, predicted[0]), price_of_a_bit(qp)).bits)
        self._overlay = spotted if costs[1] < costs[0] else self._overlay

    def _key(self, frame: Frame, ground: Picture, motion: Floats | None, qp: int) -> Draft:
        name = self._atlas.name[:MAP_DIGITS] if self._atlas else None
        run = Run(self._coding.codec, *self._size, doubt_for(qp), name)
        memory = Memory(self._kernels, self._size, self._atlas, full_range=self._video.full_range)
        return Draft(frame, ground, Payload(run, Recipe(), None, 0, b""), memory, motion)

    def _from_last(
        self, frame: Frame, ground: Picture, sent: _Sent, motion: Floats | None, qp: int
    ) -> tuple[Draft, Last]:
        overlay = self._overlay
        history = sent.history.behind(overlay)
        recipe = replace(self._chooser.choose(ground.y, history, motion, qp), overlay=overlay)
        # A cut starts a new picture that later frames build on. Sky or water, with no motion for long, does not.
        since_fresh = 0 if motion is None and sent.draft.motion is not None else sent.draft.since_fresh + 1
        payload = Payload(sent.payload.run, recipe, None, 0, b"")
        return Draft(frame, ground, payload, sent.draft.memory, motion, since_fresh), history.moved(recipe)

    def _light(self, picture: Picture, recalled: Recalled, price: float) -> Light | None:
        moments = self._kernels.planes.moments(picture.y, recalled.planes[0])
        covered = recalled.covered[::2, ::2][: moments.shape[0], : moments.shape[1]]
        residual = Residual(moments, price, covered)
        light = fit_light(residual, price, *self._size)
        if light is None or not light.steps[LUMA_STEPS - 1]:
            return light
        # The gain is fitted to the blocks' means, and a map's detail may well have the right contrast already.
        after = self._kernels.planes.moments(picture.y, lit(self._kernels, recalled.planes[:1], light)[0])
        pays = Residual(after, price).bits < residual.bits
        return light if pays else fit_light(residual, price, *self._size, gain=False)

    def _changes(self, draft: Draft, recalled: Recalled | None) -> Changes | None:
        """History stays in the picture once it has been used. The current map only fills new ground."""
        assert draft.reference is not None
        if draft.memory.guesses.has_history(draft.payload.blend):
            return Changes(draft.frame.picture, draft.reference)
        return None if recalled is None else Changes(draft.frame.picture, draft.reference, recalled.filled)

    def _motion(self, ground: Picture, pose: Pose | None) -> Floats | None:
        if self._sent is None or (self._coding.keyint == 1 and self._atlas is None):
            return None
        last = self._sent.draft
        return self._chooser.motion(ground.y, last.ground.y, pose_prior(self._camera, pose, last.frame.pose))
