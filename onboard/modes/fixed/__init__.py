"""Fixed mode: groups of frames of an exact size, each one JPEG 2000 picture. docs/fixed.md has the method and format.

After Gong, Zheng, Tian and Wu, "An Image-sequence Compressing Algorithm based on Homography Transformation for Unmanned
Aerial Vehicle".
"""

from onboard.modes.fixed.decoder import FixedDecoder
from onboard.modes.fixed.encoder import FixedEncoder

__all__ = ["FixedDecoder", "FixedEncoder"]
