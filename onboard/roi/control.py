"""Rate control: the one QP that, held for the next second, would keep the bucket level and every window in bounds."""

from __future__ import annotations

import math
import statistics
from collections import deque
from dataclasses import dataclass

import numpy as np

from onboard.coding import MAX_QP
from onboard.pose import Floats
from onboard.roi.bucket import PEAK, Bucket
from onboard.roi.complexity import Blocks, Complexity
from onboard.roi.model import RateModel
from onboard.roi.weights import Offsets

MIN_QP = 1
_SLOPE = 0.15  # The fall in ln(bits) for each step of a QP that is then held.
_KEY_SHARE = 0.19  # Of a window. More, and the mean over ten seconds would swing by over 1 %.
_FIRST_KEY_SHARE = 0.6  # The first key has an empty window behind it.
_KEY_BOOST = 3  # QPs finer than the frames that will be predicted from it.
_SETTLING_SHARE = 0.4  # Of a window: the time in which an error in the bucket's level is made good.
_MEAN_TOLERANCE = 0.006
_MAX_RETRIES = 3


@dataclass
class Job:
    """A picture to fit. `offsets` and `qp_offset` are added to the QP that is chosen; `to_key` counts frames."""

    key: bool
    to_key: int
    complexity: Complexity
    offsets: Offsets | None
    qp_offset: int
    side_bits: int


class RateControl:
    """Call `choose` for each picture, `retry` as often as it answers, and then `learn`."""

    def __init__(self, bitrate: int, period: float, keyint: int) -> None:
        self.bitrate = bitrate
        self.bucket = Bucket(period)
        self._keyint = keyint
        self._key_model, self._predicted_model = RateModel(key=True), RateModel(key=False)
        self._recent: deque[float] = deque(maxlen=8)
        self._reference_qp = 0.0
        self._side_bits = 0.0
        self._since_key = 0
        self._job: Job | None = None
        self.qp = 0

    def choose(self, job: Job) -> int:
        self._job = job
        self._tries = 0
        self._fresh = job.key or job.complexity.unpredictable
        blocks = job.complexity.detail if self._fresh else job.complexity.change
        self._pixels = blocks.size * 256
        self._level = float(blocks.mean())
        self._shift = _mean_offset(blocks, job.offsets) + job.qp_offset - (_KEY_BOOST if job.key else 0)
        self._model = self._key_model if self._fresh else self._predicted_model
        qps = np.arange(MIN_QP, MAX_QP + 1.0)
        costs = (
            self._model.bits_per_pixel(self._level, qps, self._reference_qp) * self._pixels + job.side_bits
        ) / self.bitrate
        room = self.bucket.room()
        self._limit = float(room[0])
        share = self._limit / math.exp(2.5 * self._model.spread)
        if job.key:
            share = min(self._limit, self._key_share())
        fits = np.maximum(self._excess(job, qps - self._shift, costs, room), costs - share)
        self.qp = round(float(np.interp(0, -fits, qps)) - _mean_offset(blocks, job.offsets))
        return self.qp

    def _key_share(self) -> float:
        return (_FIRST_KEY_SHARE if self.bucket.age == 0 else _KEY_SHARE) * self.bucket.span + self.bucket.period

    def _excess(self, job: Job, bases: Floats, costs: Floats, room: Floats) -> Floats:
        bucket = self.bucket
        if self._recent:
            later = (statistics.fmean(self._recent) * np.exp(-_SLOPE * bases) + self._side_bits) / self.bitrate
        else:
            later = costs / (1 + bucket.frames / 2)
        ahead = np.arange(bucket.frames)
        keys = np.where(ahead >= job.to_key, (ahead - job.to_key) // self._keyint + 1, 0)
        key_bits = (
            self._key_model.bits_per_pixel(float(job.complexity.detail.mean()), bases - _KEY_BOOST, 0) * self._pixels
        )
        key_cost = np.minimum(key_bits / self.bitrate, _KEY_SHARE * bucket.span)
        totals = costs[:, None] + np.outer(later, ahead - keys) + np.outer(key_cost, keys)
        since = 0 if job.key else self._since_key
        end = max(round(_SETTLING_SHARE * bucket.frames), bucket.frames - since - 1)
        over = totals[:, end] + bucket.level - (end + 1) * bucket.period
        return np.maximum(over, (totals - room + bucket.period / 2).max(axis=1))

    def retry(self, bits: int) -> int | None:
        cost = bits / self.bitrate
        if cost <= self._limit or self.qp >= MAX_QP or self._tries >= _MAX_RETRIES:
            return None
        self._tries += 1
        self.qp += math.ceil(math.log(cost / max(self._limit, cost / 50)) / 0.1)
        return self.qp

    def learn(self, bits: int) -> None:
        self.bucket.fill(bits / self.bitrate)
        job, self._job = self._job, None
        self._since_key += 1
        if job is None:
            return
        blocks = job.complexity.detail if self._fresh else job.complexity.change
        qp = min(self.qp + _mean_offset(blocks, job.offsets), MAX_QP)
        coded = max(bits - job.side_bits, 64)
        self._model.learn(self._level, qp, self._reference_qp, coded / self._pixels)
        if job.key:
            self._since_key = 1
        else:
            self._recent.append(coded * math.exp(_SLOPE * (qp - self._shift)))
            self._side_bits += (job.side_bits - self._side_bits) / 4
        self._reference_qp = qp


def _mean_offset(blocks: Blocks, offsets: Offsets | None) -> float:
    """The one offset that would cost as much as these."""
    if offsets is None:
        return 0.0
    return -math.log(float((blocks * np.exp(-_SLOPE * offsets)).sum() / blocks.sum())) / _SLOPE
