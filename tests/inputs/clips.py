"""Small videos and pictures, written as cameras and converters write them."""

from fractions import Fraction

import av
import numpy as np
from PIL import Image


def marked(index, width=64, height=48):
    """Grey that brightens with the frame's number, and a white block at the top left."""
    luma = np.full((height, width), 40 + 5 * index % 150, np.uint8)
    luma[:12, :20] = 230
    return luma


def write_video(path, frames=10, size=(64, 48), codec="ffv1", pixels="yuv420p", times_ms=None, prepare=None):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25)
        stream.width, stream.height, stream.pix_fmt = *size, pixels
        if times_ms:
            stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(container, stream)
        for index in range(frames):
            frame = av.VideoFrame.from_ndarray(np.dstack([marked(index, *size)] * 3), format="rgb24")
            frame.pts, frame.time_base = (times_ms[index], Fraction(1, 1000)) if times_ms else (index, Fraction(1, 25))
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def write_pictures(folder, names, size=(64, 48), **options):
    folder.mkdir(exist_ok=True)
    for index, name in enumerate(names):
        Image.fromarray(marked(index, *size)).save(folder / name, **options)
    return folder
