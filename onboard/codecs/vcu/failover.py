"""The VCU, with software to take over."""

from __future__ import annotations

from onboard.codecs.base import CodecSetup, VideoEncoder
from onboard.codecs.software import open_software
from onboard.codecs.vcu.encoder import VcuEncoder
from onboard.errors import DeviceError
from onboard.frame import Picture, Plane


class FailoverEncoder:
    """If the VCU fails or stalls, software codes that very picture, as a key, and all after it. `name` says why."""

    def __init__(self, setup: CodecSetup) -> None:
        self._setup = setup
        self._fault: str | None = None
        try:
            self._encoder: VideoEncoder = VcuEncoder(setup)
        except DeviceError as error:
            self._encoder, self._fault = open_software(setup), str(error)

    @property
    def name(self) -> str:
        return self._encoder.name if self._fault is None else f"{self._encoder.name} ({self._fault})"

    def encode(self, picture: Picture, qp_map: Plane, *, key: bool) -> bytes:
        try:
            return self._encoder.encode(picture, qp_map, key=key)
        except DeviceError as error:
            if self._fault is not None:
                raise
            self._encoder.close()
            self._encoder, self._fault = open_software(self._setup), f"the VCU failed: {error}"
        return self._encoder.encode(picture, qp_map, key=True)

    def close(self) -> None:
        self._encoder.close()
