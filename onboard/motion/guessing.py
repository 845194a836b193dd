"""Rough motions from the pictures alone, for when no prior is right."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Plane
from onboard.motion.geometry import rescaled, shifting
from onboard.motion.pyramid import Pyramid
from onboard.pose import Floats

_PEAKS = 3  # Rows of crops or houses give several, and the highest is not always the true one.
_PEAK_RADIUS = 6
_FEATURES = 800
_MIN_FEATURES = 8
_FEATURE_TOLERANCE = 4.0  # Pixels.
_DISTINCT = 0.85  # A feature's best match must be this much nearer than its second best.


def _spectrum(detail: Plane, shape: tuple[int, int]) -> NDArray[np.float32]:
    padded = np.zeros(shape, np.float32)
    padded[: detail.shape[0], : detail.shape[1]] = detail.astype(np.float32) - NEUTRAL
    return np.asarray(cv2.dft(padded, flags=cv2.DFT_COMPLEX_OUTPUT), np.float32)


def correlation_guesses(current: Pyramid, reference: Pyramid) -> Iterator[Floats]:
    """The likeliest translations, by phase correlation. It needs no corners, but bears only a few degrees of turn."""
    rows, columns = (cv2.getOptimalDFTSize(side * 7 // 4) for side in current.detail.shape)
    there, here = (_spectrum(each.detail, (rows, columns)) for each in (reference, current))
    cross = np.asarray(cv2.mulSpectrums(there, here, 0, conjB=True), np.float32)
    # Whitened only half way: in full, sensor noise and the sensor's fixed pattern count as much as the ground.
    cross /= np.sqrt(np.hypot(cross[..., :1], cross[..., 1:]) + 1)
    surface = np.fft.fftshift(cv2.idft(cross, flags=cv2.DFT_REAL_OUTPUT))
    surface = cv2.GaussianBlur(surface, (0, 0), 1.0)
    for _ in range(_PEAKS):
        x, y = cv2.minMaxLoc(surface)[3]
        yield rescaled(shifting(x - columns // 2, y - rows // 2), 2**current.top)
        cv2.circle(surface, (x, y), _PEAK_RADIUS, (0,), cv2.FILLED)


def feature_guesses(current: Pyramid, reference: Pyramid) -> Iterator[Floats]:
    """The motion that most ORB features agree on, at any turn and zoom, if there is one."""
    level = max(current.top - 1, 0)
    orb = cv2.ORB.create(_FEATURES, nlevels=4, edgeThreshold=16, fastThreshold=10)
    (here, ours), (there, theirs) = (
        orb.detectAndCompute(cv2.equalizeHist(each.level(level)), None) for each in (current, reference)
    )
    if min(len(here), len(there)) < _MIN_FEATURES:
        return
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(ours, theirs, 2)
    distinct = [best for best, second in pairs if best.distance < _DISTINCT * second.distance]
    if len(distinct) < _MIN_FEATURES:
        return
    points = np.array([here[each.queryIdx].pt for each in distinct])
    targets = np.array([there[each.trainIdx].pt for each in distinct])
    similar, _ = cv2.estimateAffinePartial2D(points, targets, ransacReprojThreshold=_FEATURE_TOLERANCE)
    if similar is not None:
        yield rescaled(np.vstack([similar, (0, 0, 1)]), 2**level)
    matrix, _ = cv2.findHomography(points, targets, cv2.RANSAC, _FEATURE_TOLERANCE, maxIters=500)
    if matrix is not None:
        yield rescaled(np.asarray(matrix, np.float64), 2**level)
