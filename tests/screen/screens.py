"""What the screen tests share: small screens to draw on, and a trip through the encoder and the receiver."""

from fractions import Fraction

import cv2
import numpy as np

from onboard.coding import Coding
from onboard.frame import Box, Frame, Picture, Video
from onboard.kernels import open_kernels
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder
from onboard.screen.analysis import Analyser
from onboard.screen.lettering import lettering


def flat(level=30, size=(192, 96)):
    return np.full(size[::-1], level, np.uint8)


def texture(size=(192, 96), seed=0):
    """Stands in for natural video."""
    field = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(size[::-1]), (0, 0), 1.3)
    return np.clip(100 + 22 * field / field.std(), 16, 235).astype(np.uint8)


def write(luma, text, x, baseline, size=20, level=235, outline=None):
    coverage, ascent = lettering(text, size)
    coverage = np.pad(coverage, 2)
    place = luma[baseline - ascent - 2 :, x - 2 :][: coverage.shape[0], : coverage.shape[1]]
    layers = [] if outline is None else [(cv2.dilate(coverage, np.ones((3, 3), np.uint8)), outline)]
    for mask, ink in [*layers, (coverage, level)]:
        place[:] = np.rint(place + mask / 255 * (ink - place.astype(int)))
    return Box(x, baseline - ascent, coverage.shape[1] - 4, coverage.shape[0] - 4)


def noisy(luma, sigma, seed):
    return np.clip(np.rint(np.random.default_rng(seed).normal(luma, sigma)), 0, 255).astype(np.uint8)


def _picture(screen):
    return screen if isinstance(screen, Picture) else Picture.from_grey(screen)


def read(*screens):
    """The strings of each frame, in reading order."""
    analyser = Analyser(open_kernels())
    readings = (analyser.look(_picture(screen)).reading.texts for screen in screens)
    return [[text.text for text in sorted(texts, key=lambda t: (t.box.y // 16, t.box.x))] for texts in readings]


def encoded(screens, fps=24, **settings):
    """The coded messages, with the end record last."""
    pictures = [_picture(screen) for screen in screens]
    video = Video(pictures[0].width, pictures[0].height, Fraction(fps))
    encoder = open_mode_encoder(video, Coding(mode="screen", **{"codec": "h264", "preset": "veryfast", **settings}))
    frames = (Frame(picture, round(index * 1e6 / fps)) for index, picture in enumerate(pictures))
    return [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()


def received(messages, lost=(), kernels="auto"):
    """The frames that the ground shows, by their number."""
    receiver, shown = Receiver(kernels), {}
    for number, coded in enumerate(messages):
        if number in lost:
            receiver.lose()
        else:
            shown |= {decoded.index: decoded for decoded in receiver.feed(coded.data)}
    return shown


def same_picture(first, second):
    return all(map(np.array_equal, first.frame.picture, second.frame.picture))
