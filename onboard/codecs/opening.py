"""Picks the encoder."""

from __future__ import annotations

from onboard.codecs.base import CodecSetup, VideoEncoder
from onboard.codecs.software import open_software
from onboard.codecs.vcu.encoder import size_fault
from onboard.codecs.vcu.failover import FailoverEncoder
from onboard.codecs.vcu.finding import require_vcu, vcu_fault, worth_trying


def open_encoder(setup: CodecSetup, choice: str = "auto") -> VideoEncoder:
    """`auto` takes the VCU if it passes a trial and can code this size. `vcu` is refused only if it fails the trial."""
    if choice == "vcu":
        require_vcu(setup.codec)
    elif choice == "software" or not worth_trying() or size_fault(setup.video) or vcu_fault(setup.codec):
        return open_software(setup)
    return FailoverEncoder(setup)
