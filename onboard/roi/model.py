"""The R-lambda model of what a picture will cost, learned from the pictures coded so far.

With lambda = alpha * bpp ** beta and QP linear in ln(lambda), ln(bpp) is linear in QP. Two more kinds of term are
added to that line: the picture's measured complexity, and the step in QP from its reference, since a picture that
is finer than its reference pays to sharpen it and a coarser one gets by on it.
"""

from __future__ import annotations

import math

import numpy as np

from onboard.pose import Floats
from onboard.roi.weights import BETA, QP_PER_LOG_LAMBDA

PAPER_SLOPE = -1 / (QP_PER_LOG_LAMBDA * BETA)  # The fall in ln(bits) for each step of QP.
_CENTRE_QP = 32.0
_MAX_STEP = 8.0  # QPs: past this the reference makes no more difference.

# For the constant, ln(complexity), QP, steps finer and steps coarser than the reference: the first guess, its
# standard deviation, how far it drifts in a picture, and its bounds.
_KEY = np.array(
    [
        [-2.8, 1.0, -0.12, 0.0, 0.0],
        [0.7, 0.2, 0.02, 0.0, 0.0],
        [0.1, 0.02, 0.004, 0.0, 0.0],
        [-12.0, 0.5, -0.25, 0.0, 0.0],
        [6.0, 1.5, -0.05, 0.0, 0.0],
    ]
)
_PREDICTED = np.array(
    [
        [-3.8, 0.8, -PAPER_SLOPE, 0.12, -0.06],
        [1.0, 0.3, 0.02, 0.04, 0.03],
        [0.08, 0.02, 0.001, 0.003, 0.003],
        [-14.0, 0.1, -0.25, 0.0, -0.25],
        [6.0, 2.0, -0.07, 0.4, 0.0],
    ]
)


class RateModel:
    """A Kalman filter over the line's coefficients. `spread` is the typical error of its ln(bits)."""

    def __init__(self, *, key: bool) -> None:
        self._terms, deviation, drift, self._low, self._high = (_KEY if key else _PREDICTED).copy()
        self._covariance = np.diag(deviation**2)
        self._drift = np.diag(drift**2)
        self._noise = 0.05 if key else 0.12
        self.spread = 0.3

    @staticmethod
    def _features(complexity: float, qps: Floats, reference_qp: float) -> Floats:
        step = np.clip(reference_qp - qps, -_MAX_STEP, _MAX_STEP)
        same = np.ones_like(qps)
        return np.array([same, same * math.log(complexity), qps - _CENTRE_QP, step.clip(0), (-step).clip(0)])

    def bits_per_pixel(self, complexity: float, qps: Floats, reference_qp: float) -> Floats:
        return np.exp(self._terms @ self._features(complexity, qps, reference_qp))

    def learn(self, complexity: float, qp: float, reference_qp: float, bits_per_pixel: float) -> None:
        features = self._features(complexity, np.array([qp]), reference_qp)[:, 0]
        error = math.log(bits_per_pixel) - float(self._terms @ features)
        self._covariance += self._drift
        leverage = self._covariance @ features
        gain = leverage / (features @ leverage + self._noise**2)
        self._terms = np.clip(self._terms + gain * error, self._low, self._high)
        self._covariance -= np.outer(gain, leverage)
        self.spread = math.sqrt(0.93 * self.spread**2 + 0.07 * min(error**2, 0.5))
