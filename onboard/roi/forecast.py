"""What a picture will cost at each QP, and what the plain frames after it will."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onboard.coding import MAX_QP
from onboard.pose import Floats
from onboard.roi.complexity import Complexity
from onboard.roi.model import InterModel, IntraModel
from onboard.roi.weights import Offsets

QPS = np.arange(-12.0, MAX_QP + 29)  # Past both ends, so that blocks with any offset can reach either limit.
SLOPE = 0.15  # The fall in ln(bits) for each step of a QP that is then held.
INTRA_SLOPE = 0.115
_STEEPEST_SLOPE = 0.2
_INTRA_EDGE = 2.0  # QPs. A P picture must be this much finer than an intra picture before it adds anything to it.
_DEAREST = 1.4  # Sharpening a reference can cost this many times the difference between two intra pictures.
_FADING = 0.5  # Of the bits that following the scene takes, the share that replaces what the reference has lost.
_LEAST_BITS = 64


def solve(excess: Floats) -> float:
    """The QP at which something that falls along `QPS` comes down to zero."""
    return float(np.interp(0, -excess, QPS))


def at(qp: float, values: Floats) -> float:
    """The value at a QP of something that is given along `QPS`."""
    return float(np.interp(qp, QPS, values))


@dataclass(frozen=True)
class Job:
    """A picture to fit. `offsets` and `qp_offset` are added to the QP that is chosen; `side_bits` go along with it."""

    key: bool
    complexity: Complexity
    offsets: Offsets | None
    qp_offset: int
    side_bits: int

    @cached_property
    def mean_qps(self) -> Floats:
        """For each of `QPS`, the one QP that would cost as much as that plus the blocks' offsets."""
        if self.offsets is None:
            return np.asarray(np.clip(QPS, 0, MAX_QP))
        blocks, least = self.complexity.change, int(self.offsets.min())
        shares = np.bincount((self.offsets - least).ravel(), blocks.ravel()) / blocks.sum(dtype=np.float64)
        qps = np.clip(QPS[:, None] + least + np.arange(len(shares)), 0, MAX_QP)
        return np.asarray(-np.log(np.exp(-SLOPE * qps) @ shares) / SLOPE)

    @cached_property
    def qp_range(self) -> tuple[int, int]:
        """No further out than it takes to bring every block to a limit. QP 0 would be lossless in x264."""
        low, high = (0, 0) if self.offsets is None else (int(self.offsets.min()), int(self.offsets.max()))
        return max(1 - high, int(QPS[0])), min(MAX_QP - low, int(QPS[-1]))


class Trend:
    """What plain frames have lately cost, for their complexity and the QP outside the regions.

    As that QP is what is held steady, a frame's bits grow with the area of its regions, as the paper has them do.
    """

    def __init__(self) -> None:
        self._bits = self._effort = self._change = self._side_bits = 0.0

    def bits(self) -> Floats | None:
        if not self._effort:
            return None
        return np.asarray(self._bits / self._effort * self._change * np.exp(-SLOPE * QPS) + self._side_bits)

    def add(self, job: Job, qp: float, bits: int, memory: float) -> None:
        change, weight = float(job.complexity.change.sum()), 1 / 4 if self._effort else 1
        self._change += weight * (change - self._change)
        self._side_bits += weight * (job.side_bits - self._side_bits)
        self._bits = memory * self._bits + max(bits - job.side_bits, _LEAST_BITS)
        self._effort = memory * self._effort + change * math.exp(-SLOPE * min(qp, job.qp_range[1]))


class Forecast:
    """`least_key_bits` and `least_bits` are what a key and a P picture would take at the coarsest QP."""

    def __init__(self) -> None:
        self.least_key_bits = self.least_bits = 0.0
        self._intra, self._inter = IntraModel(), InterModel()
        self._reference_qp = float(MAX_QP)
        self._after_intra = False

    def spread(self, job: Job) -> float:
        """The typical error of ln(bits)."""
        return (self._intra if job.complexity.intra else self._inter).spread

    def intra_bits(self, job: Job) -> Floats:
        """Along `QPS`, with no reference."""
        return self._intra.cost(job.complexity.mean_detail, job.mean_qps) * job.complexity.pixels + job.side_bits

    def bits(self, job: Job) -> Floats:
        """Along `QPS`."""
        if job.complexity.intra:
            return self.intra_bits(job)
        sharpening = self._intra.sharpening(job.complexity.mean_detail, job.mean_qps, self._reference_qp)
        per_pixel = self._inter.cost(job.complexity.mean_change, job.mean_qps, self._reference_qp, sharpening)
        return per_pixel * job.complexity.pixels + job.side_bits

    def worst_bits(self, job: Job) -> Floats:
        """Along `QPS`, if sharpening turns out as dear as it ever does. Its cost is what is hardest to foresee."""
        if job.complexity.intra:
            return self.intra_bits(job)
        reference_qp = self._reference_qp + _INTRA_EDGE * self._after_intra
        sharpening = _DEAREST * self._intra.sharpening(job.complexity.mean_detail, job.mean_qps, reference_qp)
        following = self._inter.cost(job.complexity.mean_change, job.mean_qps, self._reference_qp, np.zeros(()))
        return (following + sharpening) * job.complexity.pixels + job.side_bits

    def study(self, job: Job, qp: float, bits: int, slight_bits: float) -> None:
        """Learns from a coding, whether or not it is sent. An error of `slight_bits` is of little account."""
        complexity, mean_qp = job.complexity, at(qp, job.mean_qps)
        coded = max(bits - job.side_bits, _LEAST_BITS)
        if complexity.cut:
            self._intra.doubt()
        if complexity.intra:
            self._intra.learn(complexity.mean_detail, mean_qp, coded / complexity.pixels)
        else:
            sharpening = self._intra.sharpening(complexity.mean_detail, np.array(mean_qp), self._reference_qp)
            cost, slight = coded / complexity.pixels, slight_bits / complexity.pixels
            self._inter.learn(complexity.mean_change, mean_qp, self._reference_qp, sharpening, cost, slight)
        least = job.side_bits + coded * math.exp((INTRA_SLOPE if job.key else _STEEPEST_SLOPE) * (mean_qp - MAX_QP))
        if job.key:
            self.least_key_bits = least
        elif not complexity.intra:
            self.least_bits += (least - self.least_bits) / 2

    def follow(self, job: Job, qp: float) -> None:
        """Says that the picture was sent, and is now the reference."""
        complexity, mean_qp = job.complexity, at(qp, job.mean_qps)
        self._after_intra = complexity.intra or (self._after_intra and mean_qp > self._reference_qp - 1)
        if complexity.intra:
            self._reference_qp = mean_qp - _INTRA_EDGE
            if complexity.cut:
                self._inter = InterModel()  # Nothing that it has learned need hold for the new scene.
            return
        # A coarser picture keeps its reference's detail, which fades only as fast as the scene changes.
        held = np.array(self._reference_qp)
        following = self._inter.cost(complexity.mean_change, held, self._reference_qp, np.zeros(()))
        lost = _FADING * float(following / self._intra.cost(complexity.mean_detail, held))
        self._reference_qp = min(mean_qp, self._reference_qp + lost / INTRA_SLOPE)
