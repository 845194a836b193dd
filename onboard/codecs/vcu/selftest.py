"""Settles on a board what the vendor's sources leave open: the QP tables, forced keys and the paired stream."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import cv2
import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.paired import PairedEncoder
from onboard.codecs.vcu.encoder import VcuEncoder
from onboard.codecs.vcu.finding import TRIAL_VIDEO, require_vcu, trial_picture
from onboard.codecs.virtual_decoder import VirtualDecoder
from onboard.errors import DeviceError, StreamError
from onboard.frame import Plane, psnr, squared_error

_SQUARE = 32  # The H.265 table's block.
_FINE, _COARSE = 16, 36
_FINEST_PSNR = 55.0  # QP 10, where the firmware may stop, gives about 52 dB.


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


def _flat(qp: int) -> Plane:
    return flat_qp_map(TRIAL_VIDEO.width, TRIAL_VIDEO.height, qp)


def _tables(codec: str) -> tuple[bool, str]:
    """Each of several frames gets its own random chequer of QPs, which must show in its errors."""
    random, decoder, right = np.random.default_rng(0), VideoDecoder(codec), []
    with closing(VcuEncoder(CodecSetup(TRIAL_VIDEO, codec))) as encoder:
        for frame in range(4):
            fine = random.random((TRIAL_VIDEO.height // _SQUARE, TRIAL_VIDEO.width // _SQUARE)) < 0.5
            qp_map = np.where(fine, _FINE, _COARSE).repeat(2, 0).repeat(2, 1).astype(np.uint8)
            picture = trial_picture(80 * frame)
            errors = cv2.absdiff(picture.y, decoder.decode(encoder.encode(picture, qp_map, key=not frame)).y)
            means = cv2.resize(errors.astype(np.float32), fine.shape[::-1], interpolation=cv2.INTER_AREA)
            right.append((means < 3) == fine)  # About 1.3 grey levels if fine, and 6 if coarse.
    return bool(np.all(right)), f"{np.sum(right)} of {np.size(right)} blocks came out as fine or coarse as asked"


def _finest(codec: str) -> tuple[bool, str]:
    with closing(VcuEncoder(CodecSetup(TRIAL_VIDEO, codec))) as encoder:
        shown = VideoDecoder(codec).decode(encoder.encode(trial_picture(), _flat(1), key=True))
    quality = psnr([squared_error(trial_picture(), shown)])
    return quality >= _FINEST_PSNR, f"QP 1 gives {quality:.1f} dB, and should give over {_FINEST_PSNR:.0f}"


def _keys(codec: str) -> tuple[bool, str]:
    asked = [frame in (0, 3, 4, 9) for frame in range(40)]  # Longer than the element's own group of 30.
    with closing(VcuEncoder(CodecSetup(TRIAL_VIDEO, codec))) as encoder:
        coded = [encoder.encode(trial_picture(2 * frame), _flat(30), key=key) for frame, key in enumerate(asked)]
    got = [any(nal.is_idr(unit, codec) for unit in nal.split(data)) for data in coded]
    return got == asked, f"keys at frames {np.flatnonzero(got).tolist()}, asked for at {np.flatnonzero(asked).tolist()}"


def _paired(codec: str) -> tuple[bool, str]:
    """A conforming decoder must get the picture from the exact reference, for a fraction of a key's bytes."""
    reference, picture = trial_picture(), trial_picture(4)
    with closing(PairedEncoder(VcuEncoder(CodecSetup(TRIAL_VIDEO, codec, paired=True)), codec)) as encoder:
        key, plain = encoder.encode(picture, None, _flat(28))
        units, expected = encoder.encode(picture, reference, _flat(28))
    shown = VirtualDecoder(codec, conforming=True).decode(nal.join(units), reference)
    same, share = all(map(np.array_equal, shown, expected)), len(nal.join(units)) / len(nal.join(key))
    gain = psnr([squared_error(picture, shown)]) - psnr([squared_error(picture, plain)])
    detail = f"{share:.0%} of a key's bytes at {gain:+.1f} dB; the two decoders {'agree' if same else 'differ'}"
    return same and share < 0.5 and gain > -1, detail


_CHECKS: dict[str, Callable[[str], tuple[bool, str]]] = {
    "QP tables": _tables,
    "QPs under 10": _finest,
    "forced keys": _keys,
    "paired stream": _paired,
}


def vcu_checks() -> list[Check]:
    """Raises `DeviceError` if there is no VCU."""
    checks = []
    for codec in ("h264", "h265"):
        require_vcu(codec)
        for name, check in _CHECKS.items():
            try:
                checks.append(Check(f"{codec} {name}", *check(codec)))
            except (DeviceError, StreamError) as error:
                checks.append(Check(f"{codec} {name}", False, str(error)))
    return checks
