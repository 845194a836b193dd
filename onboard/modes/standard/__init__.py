"""Plain H.264 or H.265, steered by the rate control and the regions of interest. Any player is its decoder."""

from onboard.modes.standard.encoder import StandardEncoder

__all__ = ["StandardEncoder"]
