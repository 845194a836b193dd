"""The R-lambda model of what a picture will cost, learned from the pictures coded so far.

With lambda = alpha * bpp ** beta and QP linear in ln(lambda), ln(bpp) is a straight line in QP. The picture's
measured complexity is added to that line. A predicted picture that is finer than its reference also pays to sharpen
it, and a coarser one gets by on it.
"""

from __future__ import annotations

import math

import numpy as np

from onboard.pose import Floats
from onboard.roi.weights import BETA, QP_PER_LOG_LAMBDA

_PAPER_SLOPE = 1 / (QP_PER_LOG_LAMBDA * BETA)  # The change in ln(bits) for each step of QP.
_CENTRE_QP = 32.0
_MAX_COARSER = 8.0  # QPs: past this a finer reference saves no more.

# For each coefficient: the first guess, its standard deviation, how far it drifts in a picture, and its bounds.
_INTRA = (
    (-2.8, 0.7, 0.08, -12.0, 6.0),  # constant
    (1.0, 0.2, 0.02, 0.5, 1.5),  # ln(detail)
    (-0.115, 0.015, 0.003, -0.2, -0.05),  # QP
)
_INTER = (
    (-3.8, 1.0, 0.08, -14.0, 6.0),  # constant
    (0.9, 0.3, 0.02, 0.3, 2.0),  # ln(change)
    (_PAPER_SLOPE, 0.02, 0.001, -0.25, -0.08),  # QP
    (-0.05, 0.03, 0.003, -0.25, 0.0),  # QPs coarser than the reference
    (0.0, 0.4, 0.06, -2.0, 1.5),  # ln(the cost of sharpening, over the difference between two intra pictures)
)


class _Filter:
    """A Kalman filter over a model's coefficients. `spread` is the typical error of its ln(bits)."""

    def __init__(self, table: tuple[tuple[float, ...], ...], noise: float) -> None:
        self._terms, deviation, drift, self._low, self._high = np.array(table).T
        self._first_covariance = np.diag(deviation**2)
        self._covariance = self._first_covariance
        self._drift = np.diag(drift**2)
        self._noise = noise
        self.spread = 0.3

    def _update(self, gradient: Floats, error: float) -> None:
        covariance = self._covariance + self._drift
        leverage = covariance @ gradient
        gain = leverage / (gradient @ leverage + self._noise**2)
        self._terms = np.clip(self._terms + gain * error, self._low, self._high)
        self._covariance = covariance - np.outer(gain, leverage)
        self.spread = math.sqrt(0.93 * self.spread**2 + 0.07 * min(error**2, 0.5))


class IntraModel(_Filter):
    """Bits a pixel with no reference."""

    def __init__(self) -> None:
        super().__init__(_INTRA, noise=0.03)

    def cost(self, detail: float, qps: Floats) -> Floats:
        constant, power, slope = self._terms
        return np.asarray(np.exp(constant + power * math.log(detail) + slope * (qps - _CENTRE_QP)))

    def doubt(self) -> None:
        """Says that the scene has changed, so that the next pictures count for more."""
        self._covariance = self._covariance + self._first_covariance / 4
        self.spread = max(self.spread, 0.3)

    def sharpening(self, detail: float, qps: Floats, reference_qp: float) -> Floats:
        """What an intra picture would cost more at these QPs than at the reference's."""
        before = self.cost(detail, np.array(reference_qp))
        return np.maximum(self.cost(detail, qps) - before, 0)

    def learn(self, detail: float, qp: float, cost: float) -> None:
        error = math.log(cost / float(self.cost(detail, np.array(qp))))
        self._update(np.array([1, math.log(detail), qp - _CENTRE_QP]), error)


class InterModel(_Filter):
    """Bits a pixel with a reference, given what `IntraModel.sharpening` says."""

    def __init__(self) -> None:
        super().__init__(_INTER, noise=0.12)

    def _parts(self, change: float, qps: Floats, reference_qp: float, sharpening: Floats) -> tuple[Floats, ...]:
        same = np.ones_like(qps)
        coarser = np.clip(qps - reference_qp, 0, _MAX_COARSER)
        features = np.array([same, same * math.log(change), qps - _CENTRE_QP, coarser])
        return features, np.exp(self._terms[:-1] @ features), math.exp(self._terms[-1]) * sharpening

    def cost(self, change: float, qps: Floats, reference_qp: float, sharpening: Floats) -> Floats:
        _, following, sharpened = self._parts(change, qps, reference_qp, sharpening)
        return following + sharpened

    def learn(
        self, change: float, qp: float, reference_qp: float, sharpening: Floats, cost: float, slight: float
    ) -> None:
        """`slight` is added to the forecast and the outcome, so that errors in tiny pictures count for little."""
        features, following, sharpened = self._parts(change, np.array(qp), reference_qp, sharpening)
        total = float(following + sharpened) + slight
        self._update(np.append(features * following, sharpened) / total, math.log((cost + slight) / total))
