"""Screen mode: a display's glyphs and text travel in tables, and the rest of its picture through H.264 or H.265."""

from onboard.coding import Coding
from onboard.frame import Video
from onboard.modes.base import Encoder
from onboard.modes.screen.decoder import ScreenDecoder
from onboard.modes.screen.encoder import PictureEncoder
from onboard.modes.screen.text_only import TextEncoder

__all__ = ["ScreenDecoder", "ScreenEncoder"]


def ScreenEncoder(video: Video, coding: Coding) -> Encoder:
    return TextEncoder(video, coding) if coding.text_only else PictureEncoder(video, coding)
