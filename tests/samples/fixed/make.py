"""Made the samples of fixed mode's version 1. Samples of a released version are never made again."""

from pathlib import Path

import numpy as np

from onboard.coding import Coding
from onboard.modes.fixed import FixedEncoder
from onboard.modes.receiving import Receiver
from onboard.sim.flight import Flight

HERE = Path(__file__).parent
flight = Flight(path="turn", size=(80, 48), height=30, speed=30, noise=3)
pictures = {}
for name, ratio in (("lossy", 12), ("lossless", 1)):
    encoder = FixedEncoder(flight.video, Coding(mode="fixed", ratio=ratio, keyint=3))
    coded = [each for frame in flight.frames(7, "ins") for each in encoder.encode(frame)] + encoder.finish()
    stream = b"".join(each.data for each in coded)
    (HERE / f"version1-{name}.ofly").write_bytes(stream)
    pictures[name] = [np.concatenate(shown.frame.picture, axis=None) for shown in Receiver().feed(stream)]
np.savez_compressed(HERE / "version1.npz", **pictures)
