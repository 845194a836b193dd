"""Codes one group in a given number of bytes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from onboard.frame import Counts, Video
from onboard.kernels import Kernels
from onboard.kernels.warp import Samples
from onboard.modes.fixed.decoder import Key
from onboard.modes.fixed.grouping import Group, Member
from onboard.modes.fixed.header import MAX_STEP, SHARE_BITS, SOFTNESS_BITS, STEP_BITS, GroupHeader, Lean, Steps
from onboard.modes.fixed.jpeg2000 import compress, compress_exactly, expand
from onboard.modes.fixed.mosaic import MIDDLE, Mosaic
from onboard.modes.fixed.planes import Kind, Planes, kind_of, planes_of
from onboard.modes.fixed.predicting import Predictor, blur_change, corrected, rebuild, softened
from onboard.motion.mesh import quantise

_COARSENESS = 2
_INHERITED = 0.4  # How much of an anchor's error, squared, shows in the frames on one side of it.
_NOISE_BITS = 0.4  # A sample. From here on an anchor's noise survives coding; below, coding blurs it already.
_MAX_GAIN = 12.0
_RICH_BITS = 1.0  # A sample. From here on a group may well fit without loss, and residuals mend their anchors' errors.
# A second pass takes 1.7 times as long, and gains under 0.03 dB until there are about this many bits a sample.
_SECOND_PASS_BITS = {"medium": 0.25, "slow": 0, "slower": 0, "veryslow": 0}
_FULL = 0.9  # Of the limit. A lossy picture that is smaller has run out of bit planes.


class Packed(NamedTuple):
    """A group's payload without padding, and each frame as it will be decoded."""

    payload: bytes
    frames: list[Planes]
    kind: Kind
    lossless: bool


class Packer:
    def __init__(self, kernels: Kernels, video: Video, group: Group, last: Key | None) -> None:
        self._kernels, self._video, self._group = kernels, video, group
        frames = [member.frame for member in group.members]
        self._kind = kind_of(frames, video)
        self._mosaic = Mosaic(video, self._kind, len(frames))
        last = last if group.follows else None
        self._before = planes_of(last.frame, self._kind) if last else None
        levels = tuple(round(cv2.mean(plane)[0]) for plane in self._source(len(frames) - 1))
        leans = tuple(self._lean(place, member) for place, member in enumerate(group.members))
        self._header = GroupHeader(self._kind, last.checksum if last else None, levels, None, leans)

    def pack(self, limit: int, preset: str) -> Packed | None:
        """The best payload of at most `limit` bytes, or None if even its headers are more."""
        bits = 8 * limit / math.prod(self._mosaic.shape)
        passes = 2 if bits >= _SECOND_PASS_BITS.get(preset, math.inf) else 1
        if bits >= _RICH_BITS:
            return self._lossless(limit) or self._lossy(limit, bits, passes)
        lossy = self._lossy(limit, bits, passes)
        return lossy if lossy is None or len(lossy.payload) >= _FULL * limit else self._lossless(limit) or lossy

    def _source(self, place: int) -> Planes:
        return planes_of(self._group.members[place].frame, self._kind)

    def _lean(self, place: int, member: Member) -> Lean:
        size, count, first = (self._video.width, self._video.height), len(self._group.members), self._group.follows
        before, after = (None if each is None else quantise(each, *size, _COARSENESS) for each in member[1:])
        if before is None or after is None:
            return Lean(before, after)
        return Lean(before, after, (place + first << SHARE_BITS) // (count - 1 + first))

    def _predictor(self, header: GroupHeader) -> Predictor:
        return Predictor(self._kernels, self._video, header, self._before)

    def _lossless(self, limit: int) -> Packed | None:
        picture = self._mosaic.blank()
        header = self._merge_sources(self._header, picture, 1.0)
        payload = header.packed() + compress_exactly(picture)
        if len(payload) > limit:
            return None
        return Packed(payload, [self._source(place) for place in range(len(header.leans))], self._kind, lossless=True)

    def _lossy(self, limit: int, bits: float, passes: int) -> Packed | None:
        """Residuals need decoded anchors, yet those share a picture with them: so the picture may be coded twice.

        The first pass predicts from the source of the group's own anchors, and gives the decoded ones for the second.
        """
        picture = self._mosaic.blank()
        header = replace(self._header, steps=self._steps(bits))
        header = self._merge_sources(header, picture, min(1.0, bits / _NOISE_BITS))
        room = limit - len(header.packed())
        data = compress(picture, room)
        if passes > 1 and data is not None and any(self._is_inner(place) for place in header.order()):
            self._merge_again(header, picture, expand(data, picture.shape))
            data = compress(picture, room)
        if data is None:
            return None
        del picture
        frames = dict(rebuild(self._predictor(header), header, self._mosaic, expand(data, self._mosaic.shape)))
        return Packed(header.packed() + data, [frames[place] for place in sorted(frames)], self._kind, lossless=False)

    def _is_inner(self, place: int) -> bool:
        return place < len(self._header.leans) - 1 and not self._header.opens_with(place)

    def _merge_sources(self, header: GroupHeader, picture: Counts, noise_kept: float) -> GroupHeader:
        """Fills the picture with residuals from the source's anchors, and gives the header with each softness set."""
        predictor, leans = self._predictor(header), list(header.leans)
        for place in header.order():
            source, (luma, *chroma) = self._source(place), predictor.predict(place)
            softness = round(noise_kept * _best_softness(source[0], luma))
            leans[place] = leans[place]._replace(softness=softness)
            self._put(header, picture, place, [softened(luma, softness), *chroma])
            predictor.remember(place, source)
        return replace(header, leans=tuple(leans))

    def _merge_again(self, header: GroupHeader, picture: Counts, decoded: Counts) -> None:
        """Leaves the anchors' parts as they are, so that they decode as they did, but for a few coding passes."""
        predictor = self._predictor(header)
        for place in header.order():
            prediction = predictor.predict(place)
            if self._is_inner(place):
                self._put(header, picture, place, prediction)
            else:
                predictor.remember(place, corrected(header, place, prediction, self._mosaic.planes(decoded, place)))

    def _put(self, header: GroupHeader, picture: Counts, place: int, prediction: Planes) -> None:
        gain = (1 << STEP_BITS) / header.step(place)
        for out, source, predicted in zip(
            self._mosaic.planes(picture, place), self._source(place), prediction, strict=True
        ):
            if header.steps is None:
                out[:] = (source - predicted).view(np.uint16) ^ np.uint16(MIDDLE)
            else:
                out[:] = cv2.addWeighted(source, gain, predicted, -gain, MIDDLE, dtype=cv2.CV_16U)

    def _steps(self, bits: float) -> Steps:
        """Magnifies the anchors, so that the rate allocation counts their error in every frame that inherits it."""
        heirs = _INHERITED * (len(self._header.leans) - 1) / (1 + (2 * bits / _RICH_BITS) ** 2)
        if self._group.follows:
            key = heirs * (2 if self._group.followed else 1)
        else:
            key = heirs * (3 if self._group.followed else 2)
        gains = [min(math.sqrt(1 + each), _MAX_GAIN) for each in (key, heirs, 0)]
        # Residuals are whole numbers, so a finer unit is only more bit planes to code, until the budget reaches them.
        unit = max(0.5 if bits >= _RICH_BITS else 1.0, self._swing() * gains[0] / MIDDLE)
        return Steps(*(min(math.ceil(unit / gain * (1 << STEP_BITS)), MAX_STEP) for gain in gains))

    def _swing(self) -> float:
        """A bound on any residual, but for the warp's overshoot."""
        if self._kind is not Kind.DEEP:
            return 1 << self._kind.bits
        planes = [self._source(place)[0] for place in range(len(self._header.leans))] + (self._before or [])
        return max(int(plane.max()) for plane in planes) - min(int(plane.min()) for plane in planes)


def _best_softness(source: Samples, prediction: Samples) -> float:
    """By least squares on a few bands of rows. Differences along the row stand in for the wavelet's fine bands."""
    bands = np.arange(len(source)) % 128 < 16
    change = np.diff(blur_change(prediction[bands]).astype(np.float32)) / 16
    error = np.diff(np.subtract(source[bands], prediction[bands], dtype=np.float32))
    inside = np.arange(len(change)) % 16 % 15 > 0  # A band's outer rows were blurred with another band's.
    change, error = change[inside].ravel(), error[inside].ravel()
    return float(np.clip((change * error).sum() / (np.square(change).sum() + 1), 0, 1)) * (1 << SOFTNESS_BITS)
