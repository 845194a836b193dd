"""Two small flights over the same simulated ground, and short ways to map, code and decode them."""

import functools
from dataclasses import replace

import numpy as np

from onboard.coding import Coding
from onboard.frame import Picture, psnr, squared_error
from onboard.kernels import open_kernels
from onboard.maps.build import build_map
from onboard.modes.aerial import AerialEncoder
from onboard.modes.receiving import Receiver
from onboard.sim.flight import Flight
from onboard.sources import Source

FIRST = Flight(size=(192, 160), height=45, fps=1, speed=9, start=(-10, 0), seed=1)
SECOND = replace(FIRST, height=40, heading=6, light=0.8, noise=2, speed=7, start=(0, -2), seed=2)


@functools.cache
def frames_of(flight, count=8):
    return tuple(flight.frames(count, pose="ins"))


class Replay(Source):
    def __init__(self, video, frames):
        super().__init__(video, len(frames))
        self._kept = frames

    def close(self):
        pass

    def _frames(self):
        return iter(self._kept)


def mapped(folder, frames, video=FIRST.video, **options):
    folder.mkdir(exist_ok=True)
    return build_map([("flight", Replay(video, frames))], folder, open_kernels("auto"), **options)


def encoded(frames, video=SECOND.video, **settings):
    encoder = AerialEncoder(video, Coding(**{"preset": "veryfast"} | settings))
    return [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()


def stream(messages):
    return b"".join(coded.data for coded in messages)


def received(messages, folder=None, kernels="auto"):
    receiver = Receiver(kernels, folder)
    return [shown for coded in messages for shown in receiver.feed(coded.data)]


def errors(frames, shown):
    return [squared_error(frame.picture, each.frame.picture) for frame, each in zip(frames, shown, strict=True)]


def cost(messages):
    """Bytes at equal quality, taking a decibel for worth 15 % of them."""
    return len(stream(messages)) / 1.15 ** psnr([error for coded in messages for error in coded.errors])


def painted(frame, where, change):
    luma = frame.picture.y.astype(int)
    luma[where] += change
    return replace(frame, picture=Picture(np.clip(luma, 0, 255).astype(np.uint8), *frame.picture[1:]))


def square_at(flight, index, north, east, side):
    """The square of a frame's pixels round a place on the ground."""
    x, y, depth = flight.camera.ground_to_picture(flight.pose(flight.seconds(index)), flight.ground.origin) @ [
        north,
        east,
        1,
    ]
    left, top = (round(at / depth - (side - 1) / 2) for at in (x, y))
    return np.s_[max(top, 0) : max(top + side, 0), max(left, 0) : max(left + side, 0)]


def file_of(folder, digest):
    return folder / "data" / digest[:2] / digest[2:]
