"""The typefaces that LeNet5 learns from, and their glyphs as coverage masks."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import cv2
import numpy as np
from fontTools.ttLib import TTFont, TTLibError
from PIL import Image, ImageDraw, ImageFont

from onboard.errors import InputError
from onboard.screen.classifier import SHAPE_OF

MASTER_PX = 64  # the height of a capital in the glyphs that are scaled down
_SYSTEM_FONTS = Path("/usr/share/fonts")
_DIGITS = "0123456789"
_LIGATURES = "\ufb00\ufb01\ufb02"  # ff, fi and fl
_CAPITALS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"

TRAINING = {
    "fonts-b612": "B612-Regular B612-Bold B612Mono-Regular B612Mono-Bold",
    "fonts-dejavu-core": "DejaVuSans DejaVuSans-Bold DejaVuSansMono DejaVuSansMono-Bold",
    "fonts-dejavu-extra": "DejaVuSansCondensed DejaVuSansCondensed-Bold",
    "fonts-dseg": "DSEG7Classic-Bold DSEG7Modern-Regular",
    "fonts-freefont-ttf": "FreeSans FreeSansBold FreeMonoBold",
    "fonts-hack": "Hack-Regular",
    "fonts-inconsolata": "Inconsolata",
    "fonts-inter": "Inter-Regular Inter-SemiBold",
    "fonts-jetbrains-mono": "JetBrainsMono-Regular JetBrainsMono-Bold",
    "fonts-jura": "Jura-Bold",
    "fonts-lato": "Lato-Regular Lato-Bold",
    "fonts-league-spartan": "LeagueSpartan-Medium",
    "fonts-liberation": "LiberationSans-Regular LiberationSans-Bold LiberationSansNarrow-Regular "
    "LiberationMono-Regular LiberationSerif-Regular",
    "fonts-noto-mono": "NotoSansMono-Regular",
    "fonts-ocr-a": "OCRA",
    "fonts-ocr-b": "OCRB",
    "fonts-open-sans": "OpenSans-Regular OpenSans-Semibold OpenSans-CondBold",
    "fonts-play": "Play-Regular Play-Bold",
    "fonts-roboto-unhinted": "Roboto-Regular Roboto-Bold RobotoCondensed-Regular",
    "fonts-routed-gothic": "routed-gothic routed-gothic-narrow",
    "fonts-terminus": "TerminusTTF-4.46.0",
    "fonts-urw-base35": "URWGothic-Book NimbusSansNarrow-Bold",
}
UNSEEN = {
    "fonts-cantarell": "Cantarell-Regular Cantarell-Bold",
    "fonts-crosextra-carlito": "Carlito-Regular Carlito-Bold",
    "fonts-oxygen": "Oxygen-Sans OxygenMono-Regular",
}


def trimmed(mask: np.ndarray, floor: int = 0) -> np.ndarray:
    x, y, width, height = cv2.boundingRect((mask > floor).view(np.uint8))
    return mask[y : y + height, x : x + width]


class OutlineFace:
    def __init__(self, path: Path) -> None:
        self._path = path
        with TTFont(path, fontNumber=0) as font:
            present = font.getBestCmap() or {}
        # Seven segments make poor letters.
        wanted = _DIGITS if path.name.startswith("DSEG7") else SHAPE_OF
        self._capital_share = len(self._draw("8", 200)) / 200
        if not self._capital_share:
            raise ValueError("it has no digits")
        size = round(MASTER_PX / self._capital_share)
        self.masters = _distinct({c: self._draw(c, size) for c in wanted if ord(c) in present})
        self.ligatures = [mask for c in _LIGATURES if ord(c) in present and (mask := self._draw(c, size)).size]
        self.hinted = cache(self._hinted)

    def _draw(self, character: str, size: int, smooth: bool = True) -> np.ndarray:
        page = Image.new("L", (3 * size, 3 * size))
        pen = ImageDraw.Draw(page)
        pen.fontmode = "L" if smooth else "1"
        pen.text((size, size), character, 255, _font(self._path, size))
        return trimmed(np.array(page)).copy()

    def _hinted(self, character: str, capital_px: int, smooth: bool) -> np.ndarray:
        return self._draw(character, round(capital_px / self._capital_share), smooth)


class OsdFace:
    """The 12x18 bitmap font of a MAX7456 on-screen display chip, which keeps its capitals at their ASCII codes."""

    def __init__(self, path: Path) -> None:
        bits = np.array([int(bit) for line in path.read_text().split()[1:] for bit in line])
        pixels = bits.reshape(-1, 256, 2)[:, : 12 * 18].reshape(-1, 18, 12, 2)
        white = ((pixels == (1, 0)).all(axis=3) * 255).astype(np.uint8)
        if len(white) < 128 or not white[ord("8")].any():
            raise ValueError("it has no digits")
        self._bitmaps = {c: trimmed(white[ord(c)]) for c in _DIGITS + _CAPITALS + ".:-/" if white[ord(c)].any()}
        self.ligatures: list[np.ndarray] = []
        zoom = MASTER_PX / len(self._bitmaps["8"])
        self.masters = {
            c: cv2.resize(bitmap, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_NEAREST)
            for c, bitmap in self._bitmaps.items()
        }

    def hinted(self, character: str, capital_px: int, smooth: bool) -> np.ndarray:
        return self._bitmaps[character]


Face = OutlineFace | OsdFace


@cache
def _font(path: Path, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def _distinct(masters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drops empty glyphs, and the small letters of a font that draws them as capitals."""
    capitals_only = "e" in masters and np.array_equal(masters["e"], masters.get("E"))
    return {c: mask for c, mask in masters.items() if mask.size and not (capitals_only and c.islower())}


def _open_face(path: Path) -> Face:
    try:
        return OsdFace(path) if path.suffix.lower() == ".mcm" else OutlineFace(path)
    except (OSError, ValueError, TTLibError) as error:
        raise InputError(f"{path} is not a usable font ({error}); give a .ttf, .otf or .mcm file") from error


def own_faces(paths: list[Path]) -> list[Face]:
    """The fonts in these files and folders."""
    faces = []
    for path in paths:
        inside = [file for file in sorted(path.rglob("*")) if file.suffix.lower() in (".ttf", ".otf", ".mcm")]
        if path.is_dir() and not inside:
            raise InputError(f"{path} holds no fonts; give a .ttf, .otf or .mcm file, or a folder of them")
        faces += map(_open_face, inside or [path])
    return faces


def debian_faces(packages: dict[str, str]) -> list[Face]:
    installed = {path.stem: path for path in sorted(_SYSTEM_FONTS.rglob("*.[ot]tf"))}
    missing = [package for package, names in packages.items() if not installed.keys() >= set(names.split())]
    if missing:
        raise InputError(f"fonts are missing; run: sudo apt-get install {' '.join(missing)}")
    return [_open_face(installed[name]) for names in packages.values() for name in names.split()]
