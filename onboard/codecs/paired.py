"""The paired way to a virtual reference, for any encoder: code it as a fine IDR, drop that, then code the frame."""

from __future__ import annotations

import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import VideoEncoder
from onboard.codecs.virtual_decoder import VirtualDecoder
from onboard.frame import Picture, Plane

# The encoder predicts from its own coding of the reference, and the decoder from the exact one. At 10 below the
# frame's QP, the difference costs 6 to 8 % of the rate.
_QP_BELOW = 20


class PairedEncoder:
    def __init__(self, encoder: VideoEncoder, codec: str) -> None:
        self._encoder, self._codec = encoder, codec
        self._decoder = VirtualDecoder(codec)

    @property
    def name(self) -> str:
        return f"{self._encoder.name} (paired)"

    def encode(self, picture: Picture, reference: Picture | None, qp_map: Plane) -> tuple[list[bytes], Picture]:
        """The parameter sets and slices, and the picture that a decoder will get from them."""
        if reference is None:
            units = nal.split(self._encoder.encode(picture, qp_map, key=True))
        else:
            fine = np.full_like(qp_map, max(int(qp_map.min()) - _QP_BELOW, 0))
            dropped = nal.split(self._encoder.encode(reference, fine, key=True))
            units = nal.split(self._encoder.encode(picture, qp_map, key=False))
            if any(nal.is_idr(unit, self._codec) for unit in units):
                # Software took over from a failed encoder between the two pictures.
                return self.encode(picture, reference, qp_map)
            units = [unit for unit in dropped if nal.is_parameter_set(unit, self._codec)] + units
        return units, self._decoder.decode(nal.join(units), reference)

    def close(self) -> None:
        self._encoder.close()
