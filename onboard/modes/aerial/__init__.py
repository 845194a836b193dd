"""Aerial mode: a stock encoder codes each frame against the last one, warped by the camera's motion."""

from onboard.modes.aerial.decoder import AerialDecoder
from onboard.modes.aerial.encoder import AerialEncoder

__all__ = ["AerialDecoder", "AerialEncoder"]
