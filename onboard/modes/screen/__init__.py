"""Screen mode: a display's glyphs and text travel in tables, and the rest of its picture through H.264 or H.265."""

from onboard.modes.screen.decoder import ScreenDecoder
from onboard.modes.screen.encoder import ScreenEncoder

__all__ = ["ScreenDecoder", "ScreenEncoder"]
