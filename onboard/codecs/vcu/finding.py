"""Whether there is a VCU that works."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from onboard.codecs.base import CodecSetup, VideoEncoder, flat_qp_map
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.vcu.encoder import VcuEncoder
from onboard.errors import DeviceError, StreamError
from onboard.frame import Picture, Video, psnr, squared_error

DEVICE = Path("/dev/allegroIP")
TRIAL_VIDEO = Video(256, 128)
_TRIAL_QP, _TRIAL_PSNR = 20, 26.0


def trial_picture(shift: int = 0) -> Picture:
    """Waves with some grain, moved to the left by an even number of pixels."""
    rows, columns = np.indices((TRIAL_VIDEO.height, 2 * TRIAL_VIDEO.width))
    waves = 128 + 50 * np.sin(columns / 5) * np.cos(rows / 7) + np.random.default_rng(0).normal(0, 8, rows.shape)
    luma = waves[:, shift : shift + TRIAL_VIDEO.width].astype(np.uint8)
    return Picture(luma, luma[::2, ::2] // 2 + 40, 200 - luma[::2, ::2] // 2)


def worth_trying() -> bool:
    """Loading GStreamer takes a second or so, which a machine with no VCU is spared unless it has paid already."""
    return DEVICE.exists() or "gi.repository.Gst" in sys.modules


def trial_fault(open_encoder: Callable[[CodecSetup], VideoEncoder], setup: CodecSetup) -> str | None:
    """Why an encoder cannot code a key and a P picture that decode to what went in, or None if it can."""
    qp_map, decoder = flat_qp_map(TRIAL_VIDEO.width, TRIAL_VIDEO.height, _TRIAL_QP), VideoDecoder(setup.codec)
    try:
        with closing(open_encoder(setup)) as encoder:
            for shift in (0, 2):
                picture = trial_picture(shift)
                shown = decoder.decode(encoder.encode(picture, qp_map, key=not shift))
                if shown.y.shape != picture.y.shape or psnr([squared_error(picture, shown)]) < _TRIAL_PSNR:
                    return "its trial picture came out wrong"
    except (DeviceError, StreamError) as error:
        return str(error)
    return None


@functools.cache
def vcu_fault(codec: str) -> str | None:
    """The outcome of a trial, which is made once."""
    return trial_fault(VcuEncoder, CodecSetup(TRIAL_VIDEO, codec))


def require_vcu(codec: str) -> None:
    if fault := vcu_fault(codec):
        cause = fault.partition("; ")[0]
        raise DeviceError(f"no VCU works here: {cause}; use --encoder software, or see what 'overfly doctor' says")
