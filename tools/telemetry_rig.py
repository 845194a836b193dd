"""A simulated MAVLink line, and excerpts of simulated flights with their logs. For tests and benchmark."""

from __future__ import annotations

import heapq
from dataclasses import replace
from itertools import count

import numpy as np

from onboard.sim.autopilot import Autopilot
from onboard.sources import Source
from onboard.telemetry.node import MavlinkNode
from onboard.telemetry.track import Track


class Wire:
    """The simulated autopilot and a node, joined by a line with a delay, in simulated time."""

    def __init__(self, pose_at, *, delay_s=0.0, jitter_s=0.0, rates=None, step_s=0.002, timesync=True):
        self.autopilot, self.node = Autopilot(pose_at, rates), MavlinkNode()
        self._delay_s, self._jitter_s, self._step_s, self._timesync = delay_s, jitter_s, step_s, timesync
        self._steps, self._order, self._travelling = 0, count(), []
        self._rng = np.random.default_rng(0)

    @staticmethod
    def clock_us(seconds):
        """The node's clock, which has another origin and runs 50 ppm fast."""
        return round((5000 + seconds * 1.00005) * 1e6)

    def pose_at(self, seconds):
        return self.node.pose_at(self.clock_us(seconds))

    def run(self, until_s, cut=False):
        while (now := self._steps * self._step_s) <= until_s:
            self._steps += 1
            self._send(self.autopilot.due(now), now, to_node=True)
            self._deliver(now, cut)
            frames = self.node.poll(self.clock_us(now))
            self._send([frame for frame in frames if self._timesync or frame[7] != 111], now, to_node=False)
            self._deliver(now, cut)

    def _send(self, frames, now, to_node):
        for frame in frames:
            due = now + self._delay_s + self._rng.exponential(self._jitter_s)
            heapq.heappush(self._travelling, (due, next(self._order), to_node, frame))

    def _deliver(self, now, cut):
        while self._travelling and self._travelling[0][0] <= now:
            *_, to_node, frame = heapq.heappop(self._travelling)
            if to_node and not cut:
                self.node.receive(frame, self.clock_us(now))
            elif not cut:
                self.autopilot.receive(frame, now)


class Excerpt(Source):
    """Some seconds from the middle of a simulated flight."""

    def __init__(self, flight, start_s, seconds):
        super().__init__(replace(flight.video, camera=None), round(seconds * flight.video.fps))
        self._flight, self._first = flight, round(start_s * flight.video.fps)

    def close(self):
        pass

    def _frames(self):
        for index in range(self.count):
            frame = self._flight.frame(self._first + index, pose="none")
            yield replace(frame, time_us=round(index * 1e6 / self.video.fps))


def logged(flight, seconds):
    track = Track()
    for time_s in np.arange(0, seconds, 0.1).tolist():
        track.add_pose(time_s, flight.ins_pose(time_s))
    return track
