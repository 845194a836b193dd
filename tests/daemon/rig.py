"""A real daemon and a real ground station on loopback, with a camera and a radio that a test can break."""

import random
import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import cv2
import numpy as np

from onboard.coding import Coding
from onboard.daemon.address import parse_address
from onboard.daemon.capture import now_us
from onboard.daemon.config import Config, LinkConfig, SourceConfig
from onboard.daemon.ports import open_port
from onboard.daemon.service import Daemon
from onboard.errors import DeviceError
from onboard.frame import Frame, Picture, Video, psnr, squared_error
from onboard.ground.station import Station
from onboard.sources import Source

QUICK = Coding(codec="h264", preset="ultrafast", keyint=1000)
CAMERA = SourceConfig(input="/dev/v4l/by-id/never-opened", coding=QUICK)
_TEXTURE = cv2.resize(np.random.default_rng(0).integers(30, 220, (40, 200), np.uint8), (1600, 320), None, 0, 0, 2)


def until(condition, seconds=90):
    """Waits for something to become true, and gives it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Camera:
    """Opens as a live source that pans over a texture. `taken` has each picture by its time."""

    def __init__(self, size=(128, 96), fps=20):
        self.size, self.fps = size, fps
        self.plugged, self.frozen, self.noisy = True, False, False
        self.opened = self.count = 0
        self.taken = {}

    def __call__(self, _config):
        if not self.plugged:
            raise DeviceError("the camera is unplugged")
        self.opened += 1
        return _Lens(self)

    def picture(self):
        self.count += not self.frozen
        left, (width, height) = abs(self.count * 2 % 2000 - 1000), self.size
        noise = np.random.default_rng(self.count).integers(0, 255, (height, width), np.uint8) if self.noisy else None
        return Picture.from_grey(_TEXTURE[:height, left : left + width].copy() if noise is None else noise)

    def is_true(self, decoded, least_db=24):
        """Whether a decoded frame is the picture that was taken at its time."""
        picture = decoded.frame.picture
        taken = self.taken[decoded.frame.time_us].resized(picture.width, picture.height)
        return decoded.repeated or psnr([squared_error(taken, picture)]) > least_db


class _Lens(Source):
    def __init__(self, camera):
        super().__init__(Video(*camera.size, Fraction(camera.fps)), None)
        self._camera = camera

    def close(self):
        pass

    def _frames(self):
        while self._camera.plugged:
            frame = Frame(self._camera.picture(), now_us())
            self._camera.taken[frame.time_us] = frame.picture
            yield frame
            time.sleep(1 / self._camera.fps)
        raise DeviceError("the camera is unplugged")


class Radio:
    """Relays UDP both ways. It loses `loss` of the packets; with `two_way` off, all that go up."""

    def __init__(self, ground_address):
        self.loss, self.two_way = 0.0, True
        self.offered = []
        self._air = open_port(parse_address("udp://127.0.0.1:0"), listen=True)
        self._ground = open_port(ground_address, listen=False)
        self.url = str(self._air.address)
        self._chance, self._running = random.Random(0), True
        self._thread = threading.Thread(target=self._relay)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._air.close()
        self._ground.close()

    def _relay(self):
        while self._running:
            for packet in self._air.read(0.02):
                self.offered.append(len(packet))
                if self._chance.random() >= self.loss:
                    self._ground.write(packet)
            for packet in self._ground.read(0):
                if self.two_way and self._chance.random() >= self.loss:
                    self._air.write(packet)


@contextmanager
def flying(camera=None, *, sources=(CAMERA,), link=None, station=None, on_coded=None, scheme="udp", **tables):
    """`camera` opens every source, if given. `frames` and `channels` list what the ground decodes."""
    rig = SimpleNamespace(camera=camera, frames=[], channels=[])

    def keep(channel, decoded):
        rig.channels.append(channel)
        rig.frames.append(decoded)

    def more_frames(count=5):
        start = len(rig.frames)
        until(lambda: len(rig.frames) >= start + count)

    with ExitStack() as stack:
        rig.station = stack.enter_context(Station("udp://127.0.0.1:0", on_frame=keep, **station or {}))
        rig.radio = stack.enter_context(Radio(rig.station.address))
        config = Config(
            sources=sources, link=replace(link or LinkConfig(), url=rig.radio.url.replace("udp", scheme)), **tables
        )
        rig.daemon = stack.enter_context(Daemon(config, open_source=camera, on_coded=on_coded))
        rig.more_frames = more_frames
        rig.source = lambda number=0: rig.daemon.status()["sources"][number]
        rig.has_fault = lambda text: any(text in fault for fault in rig.daemon.status()["faults"])
        yield rig
