"""Small simulated clips, and running a mode over them."""

import functools
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np

from onboard.coding import Coding
from onboard.frame import Frame, Video
from onboard.modes.registry import open_mode_encoder
from onboard.sim.flight import Flight

SIZE = 256, 144


@functools.cache
def flight(path="advance", count=60, size=SIZE, **settings):
    """The flight and its first frames."""
    made = Flight(path=path, size=size, **{"height": 30, "speed": 4, "fps": 20} | settings)
    return made, list(made.frames(count))


def pictures(count, path="advance"):
    """A flight, forth and back for as long as is wanted."""
    once = [frame.picture for frame in flight(path)[1]]
    return ((once + once[-2:0:-1]) * count)[:count]


def with_cut(count):
    """A dull scene, then a rich one."""
    dull = [picture._replace(y=cv2.blur(picture.y[::-1], (9, 9))) for picture in pictures(count // 2 - 3, "hover")]
    return dull + pictures(count - len(dull))


def timed(clip, fps=20, *, live=False):
    video = Video(clip[0].width, clip[0].height, Fraction(fps), frames=None if live else len(clip))
    return video, [Frame(picture, round(index * 1e6 / fps)) for index, picture in enumerate(clip)]


def coding(**settings):
    return replace(Coding(mode="standard", codec="h264", preset="superfast", encoder="software"), **settings)


def encode(video, frames, before=None, **settings):
    """For each frame, what was coded or None. `before` is called with the encoder and each frame's number."""
    encoder, results = open_mode_encoder(video, coding(**settings)), []
    for index, frame in enumerate(frames):
        if before:
            before(encoder, index)
        results.append(next(iter(encoder.encode(frame)), None))
    encoder.finish()
    return results


def sizes(results):
    return np.array([len(coded.data) if coded else 0 for coded in results])


def mean_rate(results, fps=20):
    return 8 * sizes(results).mean() * fps


def worst_second(results, fps=20):
    return 8 * np.convolve(sizes(results), np.ones(fps), "valid").max()


def decode(results, codec="h264", options=None):
    """FFmpeg's frames."""
    decoder = av.CodecContext.create("h264" if codec == "h264" else "hevc", "r")
    decoder.options = {"err_detect": "explode", **(options or {})}
    packets = [packet for data in [*(c.data for c in results if c), None] for packet in decoder.parse(data)]
    return [frame for packet in [*packets, None] for frame in decoder.decode(packet)]
