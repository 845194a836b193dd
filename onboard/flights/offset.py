"""Finds where a video lies in a log, from the motion that both see.

The pictures give the shift, turn and zoom between frames; the log's poses predict the same. The shift is compared
after fitting one complex gain, so neither the focal length, the height's datum nor the camera's turn on its mount
need be known. A flight that is straight and steady throughout matches everywhere, and gives no answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.camera import Camera
from onboard.frame import Video
from onboard.kernels import open_kernels
from onboard.motion import MotionEstimator, pose_prior
from onboard.motion.geometry import outline, project
from onboard.pose import Attitude, Floats, Pose, Position
from onboard.sources import Source
from onboard.telemetry.track import Track

_WIDTH = 320
_WATCH_S, _MOST_STEPS = 40.0, 200
_STEP_S = 0.2
_LONGEST_LOG_S = 6 * 3600
_LEAST_STEPS = 8
_USUAL_FOV, _USUAL_HEIGHT_M, _LOWEST_M = 70.0, 100.0, 2.0
_LEAST_OVERLAP = 0.7  # The share of the steps that must fall within the log.
_CANDIDATES = 4
_APART_S = 1.0
_LEAST_EXPLAINED = 0.5  # Of the motion's variation.
_LEAST_LEAD = 1.5  # How many times better the best place must fit than the next.

_Complex = NDArray[np.complex128]


class Steps(NamedTuple):
    """Pairs of times in the video, and between each the shift and the zoom and turn, as complex numbers."""

    times: Floats
    motion: _Complex
    size: tuple[int, int]


def _similarity(matrix: Floats | None, size: tuple[int, int]) -> tuple[complex, complex]:
    """How far the middle of the picture moves, and how far a point halfway out moves round and from it, in pixels."""
    if matrix is None:
        return complex(np.nan), complex(np.nan)
    points = (outline(*size) + outline(*size).mean(axis=0)) / 2
    before, after = (place[:, 0] + 1j * place[:, 1] for place in (points, project(matrix, points)))
    arms, moves = before - before.mean(), after - before
    if not np.abs(moves).max() < 2 * size[0]:
        return complex(np.nan), complex(np.nan)
    return complex(moves.mean()), complex(np.mean(moves * arms.conj()) / np.abs(arms).mean())


def watch(source: Source, times_us: Sequence[int] | None) -> Steps:
    """Measures the first frames' motion. `times_us` stand in for the frames' own times."""
    width = min(_WIDTH, source.video.width)
    size = width, max(round(source.video.height * width / source.video.width), 1)
    estimator = MotionEstimator(open_kernels("auto"))
    times: list[tuple[float, float]] = []
    motion: list[tuple[complex, complex]] = []
    last, last_time = None, -np.inf
    for index, frame in enumerate(source):
        if len(times) >= _MOST_STEPS or (times_us and index >= len(times_us)):
            break
        time = (times_us[index] if times_us else frame.time_us) / 1e6
        if time - last_time < 0.9 * _STEP_S:
            continue
        luma = np.asarray(cv2.resize(frame.picture.y, size, interpolation=cv2.INTER_AREA), np.uint8)
        if last is not None and (found := estimator.estimate(luma, last)) is not None:
            times.append((last_time, time))
            motion.append(_similarity(found.matrix, size))
        last, last_time = luma, time
        if time > _WATCH_S and (len(times) >= 5 * _LEAST_STEPS or time > 5 * _WATCH_S):
            break
    return Steps(np.array(times).reshape(-1, 2), np.array(motion, complex).reshape(-1, 2), size)


class _Predictor:
    def __init__(self, track: Track, camera: Camera, mount: Attitude) -> None:
        self._track, self._camera, self._mount = track, camera, mount

    def pose(self, time: float) -> Pose | None:
        """With likely values for what the log never gives."""
        pose = self._track.pose_at(time, self._mount)
        if pose is None:
            return None
        height = _USUAL_HEIGHT_M if pose.height is None else max(pose.height, _LOWEST_M)
        position = pose.position if self._track.position else Position(0.0, 0.0)
        return replace(pose, position=position, height=height, camera=pose.camera or self._mount)

    def motion(self, pairs: Sequence[tuple[Pose | None, Pose | None]]) -> _Complex:
        size = self._camera.width, self._camera.height
        found = [_similarity(pose_prior(self._camera, later, earlier), size) for earlier, later in pairs]
        return np.array(found, complex).reshape(-1, 2)

    def during(self, times: Floats) -> _Complex:
        poses = {time: self.pose(time) for time in set(times.ravel().tolist())}
        return self.motion([(poses[start], poses[end]) for start, end in times.tolist()])


def _smoothed(motion: _Complex) -> _Complex:
    """Noise in a pose enters two steps with opposite signs, so this takes out most of it."""
    return (motion[:-2] + 2 * motion[1:-1] + motion[2:]) / 4


def _misfit(seen: _Complex, predicted: _Complex) -> float:
    """The mean squared distance between the two, in pixels; infinite if they share too few steps."""
    known = np.isfinite(seen + predicted).all(axis=1)
    if known.sum() < max(_LEAST_OVERLAP * len(seen), _LEAST_STEPS):
        return np.inf
    seen, predicted = _smoothed(seen[known]), _smoothed(predicted[known])
    gain = np.vdot(predicted[:, 0], seen[:, 0]) / (np.linalg.norm(predicted[:, 0]) ** 2 + 1e-9)
    return float(np.mean(np.abs(seen - predicted * np.array([gain, 1.0])) ** 2))


def _coarse(steps: Steps, predictor: _Predictor, span: tuple[float, float]) -> list[float]:
    """The best few starts that lie apart, on a grid as fine as the steps."""
    margin = steps.times[-1, 1] * (1 - _LEAST_OVERLAP)
    grid = np.arange(span[0] - margin, span[1] + margin + _STEP_S, _STEP_S)
    small = predictor.during(np.stack([grid[:-1], grid[1:]], axis=1))
    # Running sums give the motion over a step of any length, and whether the log has all of it.
    sums = np.concatenate([np.zeros((1, 2)), np.cumsum(np.nan_to_num(small), axis=0)])
    holes = np.concatenate([[0], np.cumsum(np.isnan(small[:, 0]))])
    places = steps.times / _STEP_S
    starts, ends = np.round(places[:, 0]).astype(int), np.round(places[:, 1]).astype(int)
    ends = np.maximum(ends, starts + 1)
    stretch = ((places[:, 1] - places[:, 0]) / (ends - starts))[:, None]
    misfits = np.full(len(grid), np.inf)
    for at in range(len(grid) - ends[-1]):
        predicted = (sums[ends + at] - sums[starts + at]) * stretch
        predicted[holes[ends + at] != holes[starts + at]] = np.nan
        misfits[at] = _misfit(steps.motion, predicted)
    best: list[float] = []
    while len(best) < _CANDIDATES and np.isfinite(misfits.min()):
        best.append(float(grid[misfits.argmin()]))
        misfits[np.abs(grid - best[-1]) <= _APART_S] = np.inf
    return best


def _refined(steps: Steps, predictor: _Predictor, start: float) -> tuple[float, float]:
    """The least misfit nearby, and the best start.

    That is the bottom of a parabola through many misfits. Their own least would lie between two of the log's samples,
    where interpolation has halved its noise.
    """
    shifts = np.linspace(-_STEP_S, _STEP_S, 9)
    misfits = np.array([_misfit(steps.motion, predictor.during(steps.times + start + shift)) for shift in shifts])
    best = float(shifts[misfits.argmin()])
    if np.isfinite(misfits).all():
        bend, slope, _ = np.polyfit(shifts, misfits, 2)
        best = float(np.clip(-slope / (2 * bend), -_STEP_S, _STEP_S)) if bend > 0 else best
    return float(misfits.min()), start + best


def find_offset(steps: Steps, track: Track, video: Video, mount: Attitude) -> float | None:
    """The time on the track's clock of the video's first frame, or None unless one time clearly fits best."""
    span = track.span()
    if span is None or len(steps.times) < _LEAST_STEPS or span[1] - span[0] > _LONGEST_LOG_S:
        return None
    camera = (video.camera or Camera.from_fov(video.width, video.height, _USUAL_FOV)).resized(*steps.size)
    predictor = _Predictor(track, camera, mount)
    ranked = sorted(_refined(steps, predictor, start) for start in _coarse(steps, predictor, span))
    if not ranked:
        return None
    misfit, start = _refined(steps, predictor, ranked[0][1])
    variation = float(np.nanvar(_smoothed(steps.motion), axis=0).mean())
    is_alone = all(other > _LEAST_LEAD * misfit for other, _ in ranked[1:])
    return start if is_alone and misfit < (1 - _LEAST_EXPLAINED) * variation else None
