"""Draws labelled crops as the glyph finder would cut them: worn characters, and things that only look like them."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from train_fonts import MASTER_PX, Face, trimmed

from onboard.kernels.lenet import CROP_SIZE
from onboard.screen.classifier import MERGED, NOT_TEXT, SHAPE_OF, normalise

_DIGITS = "0123456789"
_NOT_DIGITS = set(SHAPE_OF) - set(_DIGITS)
_MARKS = ".,:-_°*"  # too small to be cut, crossed or turned and still be themselves
# Cut or turned, these are still a bar, a ring or another character, so they would teach a contradiction.
_WHOLE_ONLY = set("Iil1j!/()<>=+#%-_.,:°*LTJ")
_SAME_WHEN_TURNED = set("Oo0QXxNZzCcUunDMWwE3mVv7")
_FINE = 3  # samples a pixel, each way, while drawing
_INK_FLOOR = 40
# How often each kind is drawn.
_KINDS = {"character": 70, "merged": 7, "cut": 7, "half": 2, "turned": 4, "figure": 8, "texture": 2}
_CROWDED_KINDS = _KINDS | {"ligature": 2, "tight": 2, "narrow": 6, "framed": 3}
_TIGHT_PAIRS = ("ff", "fi", "fl", "ft", "rf", "ri", "rt", "ry", "tt", "ti", "11")


class Sampler:
    def __init__(self, faces: Sequence[Face], seed: int) -> None:
        self._faces = faces
        self._random = random.Random(seed)
        self._noise = np.random.default_rng(seed).standard_normal((512, 512)).astype(np.float32)

    def crops(self, count: int, crowded: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`crowded` adds what a full display does to text: ligatures, tight pairs, narrow digits and frames."""
        kinds = _CROWDED_KINDS if crowded else _KINDS
        crops, labels = np.empty((count, CROP_SIZE, CROP_SIZE), np.uint8), np.empty(count, np.int64)
        for index, kind in enumerate(self._random.choices(list(kinds), list(kinds.values()), k=count)):
            mask = np.empty(0)
            while not mask.any():
                mask, labels[index] = getattr(self, f"_{kind}")()
            crops[index] = normalise(self._worn(mask))
        return crops, labels

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _pick(self, face: Face | None = None, without: set[str] = frozenset()) -> tuple[Face, str]:
        """Digits matter most, so they are drawn most."""
        face = face or self._random.choice(self._faces)
        while True:
            character = self._random.choice(_DIGITS if self._chance(0.25) else list(face.masters))
            if character in face.masters and character not in without:
                return face, character

    def _capital_px(self) -> float:
        return 7 * (40 / 7) ** (self._random.random() ** 1.7)

    def _scaled(self, master: np.ndarray, degrees: float | None = None) -> np.ndarray:
        """A master glyph at a random size, width, weight, slant and place between the pixels."""
        uniform = self._random.uniform
        if degrees is None:
            degrees = uniform(-14, 14) if self._chance(0.15) else self._random.gauss(0, 1)
        if self._chance(0.25):
            change = cv2.dilate if self._chance(0.7) else cv2.erode
            master = change(_padded(master, 2), np.ones((3, 3), np.uint8))
        zoom = _FINE * self._capital_px() / MASTER_PX
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        stretch = uniform(0.7, 1.25) if self._chance(0.5) else 1
        slant = uniform(-0.2, 0) if self._chance(0.05) else 0
        linear = zoom * np.array([[cos, sin], [-sin, cos]]) @ np.array([[stretch, slant], [0, 1]])
        size = np.array(master.shape[::-1])
        pixels = (np.abs(linear) @ size / _FINE).astype(int) + 4
        offset = pixels * _FINE / 2 - linear @ size / 2 + (uniform(-1.5, 1.5), uniform(-1.5, 1.5))
        fine = cv2.warpAffine(master, np.column_stack([linear, offset]), tuple(pixels * _FINE))
        return trimmed(cv2.resize(fine, tuple(pixels), interpolation=cv2.INTER_AREA), 8)

    def _glyph(self, face: Face, character: str) -> np.ndarray:
        if self._chance(0.3):
            return face.hinted(character, round(self._capital_px()), self._chance(0.85))
        return self._scaled(face.masters[character], 0 if character in "/Il1" and self._chance(0.7) else None)

    def _character(self) -> tuple[np.ndarray, int]:
        face, character = self._pick()
        mask = self._glyph(face, character)
        if character not in _MARKS and len(mask) >= 8:
            if self._chance(0.06):
                mask = self._without_rows(mask, self._random.uniform(0.04, 0.1))
            if self._chance(0.1):
                mask = self._crossed(mask)
            elif self._chance(0.1):
                mask = self._beside_neighbour(mask)
        return mask, SHAPE_OF[character]

    def _without_rows(self, mask: np.ndarray, share: float) -> np.ndarray:
        rows = round(len(mask) * share)
        return mask[rows:] if self._chance(0.5) else mask[: len(mask) - rows]

    def _crossed(self, mask: np.ndarray) -> np.ndarray:
        """A thin line over or behind the glyph, in the ink's colour or the background's."""
        uniform = self._random.uniform
        mask = _padded(mask, self._random.randint(1, 3))
        height, width = mask.shape
        angle = self._random.choice([0, math.pi / 2, uniform(0, math.pi), uniform(-0.5, 0.5)])
        through = np.array([uniform(0, width), uniform(0, height)])
        reach = 2 * height * np.array([math.cos(angle), math.sin(angle)])
        ends = [tuple(np.rint(16 * point).astype(int)) for point in (through - reach, through + reach)]
        line = cv2.line(np.zeros_like(mask), *ends, 255, 1 + height // 28, cv2.LINE_AA, 4)
        line = cv2.convertScaleAbs(line, alpha=uniform(0.3, 1 if height > 14 else 0.7) * mask.max() / 255)
        return np.maximum(mask, line) if self._chance(0.8) else cv2.subtract(mask, line)

    def _beside_neighbour(self, mask: np.ndarray) -> np.ndarray:
        """What is left when touching glyphs are cut apart a little off the true border."""
        other = self._pick(without=set(_MARKS))
        sliver = cv2.resize(other[0].masters[other[1]], (len(mask), len(mask)), interpolation=cv2.INTER_AREA)
        sliver = cv2.convertScaleAbs(sliver, alpha=self._random.uniform(0.2, 0.8) * mask.max() / 255)
        return np.hstack([sliver[:, -1:], mask] if self._chance(0.5) else [mask, sliver[:, :1]])

    def _merged(self) -> tuple[np.ndarray, int]:
        face = self._random.choice(self._faces)
        count = self._random.choice([2, 2, 2, 3])
        return self._joined(face, (self._pick(face, without=set(",:_°*=()<>"))[1] for _ in range(count))), MERGED

    def _tight(self) -> tuple[np.ndarray, int]:
        face, pair = self._random.choice(self._faces), self._random.choice(_TIGHT_PAIRS)
        return self._joined(face, pair) if face.masters.keys() >= set(pair) else np.empty(0), MERGED

    def _ligature(self) -> tuple[np.ndarray, int]:
        ligatures = self._random.choice(self._faces).ligatures
        return self._scaled(self._random.choice(ligatures)) if ligatures else np.empty(0), MERGED

    def _narrow(self) -> tuple[np.ndarray, int]:
        face, digit = self._pick(without=_NOT_DIGITS)
        digit = "1" if "1" in face.masters and self._chance(0.25) else digit  # the one that is most like a letter
        share = self._random.uniform(0.75, 0.95)
        narrowed = cv2.resize(face.masters[digit], None, fx=share, fy=1, interpolation=cv2.INTER_AREA)
        return self._scaled(narrowed, 0), SHAPE_OF[digit]

    def _framed(self) -> tuple[np.ndarray, int]:
        """A digit that touches the side of its box. The line overhangs it, or a 5 would become a 6."""
        face, digit = self._pick(without=_NOT_DIGITS)
        overhang = self._random.randint(1, 3)
        mask = np.pad(self._glyph(face, digit), ((overhang, overhang), (0, 0)))
        line = np.full((len(mask), 1), self._random.uniform(0.4, 1) * mask.max(), np.uint8)
        return np.hstack([line, mask] if self._chance(0.5) else [mask, line]), SHAPE_OF[digit]

    def _joined(self, face: Face, characters: Iterable[str]) -> np.ndarray:
        page = np.zeros((2 * MASTER_PX, 6 * MASTER_PX), np.uint8)
        left = 4
        for character in characters:
            master = face.masters[character][: 3 * MASTER_PX // 2, : 3 * MASTER_PX // 2]
            drop = MASTER_PX // 4 if character in "gjpqy" else -MASTER_PX // 3 if character == "-" else 0
            bottom = 3 * MASTER_PX // 2 + drop
            place = page[bottom - len(master) : bottom, left : left + master.shape[1]]
            np.maximum(place, master, out=place)
            left += master.shape[1] + self._random.randint(-2, 8)
        return self._scaled(trimmed(page))

    def _cut(self) -> tuple[np.ndarray, int]:
        """A digit at the end of a tape or in a rolling drum, at times with the next one coming in."""
        face = self._random.choice(self._faces)
        first, second = (face.masters.get(c, face.masters["8"]) for c in self._random.choices("0023456789", k=2))
        if self._chance(0.85):
            return self._scaled(self._without_rows(first, self._random.uniform(0.28, 0.7)), 0), NOT_TEXT
        width, rows = min(first.shape[1], second.shape[1]), self._random.randint(20, 44)
        gap = np.zeros((self._random.randint(2, 12), width), np.uint8)
        return self._scaled(np.vstack([first[rows:, :width], gap, second[:rows, :width]]), 0), NOT_TEXT

    def _half(self) -> tuple[np.ndarray, int]:
        face, character = self._pick(without=_WHOLE_ONLY | set("BDEFHKMNPRUWbdhkmnpqruwft"))
        master = face.masters[character]
        columns = round(master.shape[1] * self._random.uniform(0.4, 0.55))
        return self._scaled(master[:, :columns] if self._chance(0.5) else master[:, -columns:], 0), NOT_TEXT

    def _turned(self) -> tuple[np.ndarray, int]:
        face, character = self._pick(without=_WHOLE_ONLY)
        most = 60 if character in _SAME_WHEN_TURNED else 180 if character in "245AGKRYefgkrty" else 135
        if character in "Oo0QXx":
            return np.empty(0), NOT_TEXT
        degrees = self._random.uniform(35, most) * self._random.choice([-1, 1])
        return self._scaled(face.masters[character], degrees), NOT_TEXT

    def _figure(self) -> tuple[np.ndarray, int]:
        """The furniture of an instrument: ticks, arcs, corners, pointers, boxes and ladders."""
        uniform, whole = self._random.uniform, self._random.randint
        page = np.zeros((128, 128), np.uint8)
        stroke, degrees = whole(3, 11), uniform(0, 360)
        filled = -1 if self._chance(0.5) else stroke
        match whole(0, 8):
            case 0:  # a tick that leans unlike I, - and /
                cv2.line(page, (20, 64), (whole(60, 110), 64), 255, whole(3, 22))
                degrees = self._random.choice([uniform(20, 45), uniform(112, 160)])
            case 1:
                cv2.ellipse(page, (64, 64), (whole(40, 58),) * 2, 0, 0, uniform(60, 170), 255, stroke)
                degrees = self._random.choice([0, 180]) + uniform(-40, 0)
            case 2:  # a box's corner, but not the one that is an L
                cv2.polylines(page, [np.array([(20, whole(50, 110)), (20, 20), (whole(70, 110), 20)])], 0, 255, stroke)
                degrees = self._random.choice([0, 0, 180])
            case 3:
                half = whole(8, 45)
                corners = np.array([(64 - half, 110), (64 + half, 110), (64, whole(10, 60))])
                cv2.drawContours(page, [corners], 0, 255, filled if half > 25 else -1)
            case 4:
                cv2.rectangle(page, (15, 15), (whole(85, 115), whole(60, 95)), 255, filled)
                degrees = self._random.choice([0, 0, 45, uniform(20, 70)])
            case 5:  # a scale's spine with its ticks, or the segments of a bar
                pitch = whole(14, 26)
                for y in range(10, 118, pitch):
                    cv2.line(page, (40, y), (whole(70, 90), y), 255, min(stroke, pitch // 2))
                cv2.line(page, (40, 0), (40, 127), 255 * whole(0, 1), stroke)
                degrees = self._random.choice([0, 90, 180, degrees])
            case 6:  # one tick on a line
                cv2.line(page, (40, 5), (40, 122), 255, stroke)
                cv2.line(page, (40, whole(50, 78)), (whole(60, 110), 64), 255, stroke)
                degrees = self._random.choice([0, 90, 180])
            case 7:
                cv2.arrowedLine(page, (15, 64), (110, 64), 255, stroke, tipLength=uniform(0.25, 0.5))
            case _:
                for _ in range(whole(3, 5)):
                    cv2.line(page, (whole(0, 127), whole(0, 127)), (whole(0, 127), whole(0, 127)), 255, stroke)
        return self._scaled(trimmed(page), degrees), NOT_TEXT

    def _noise_patch(self, height: int, width: int) -> np.ndarray:
        y, x = self._random.randrange(512 - height), self._random.randrange(512 - width)
        return self._noise[y : y + height, x : x + width]

    def _texture(self) -> tuple[np.ndarray, int]:
        field = self._noise_patch(self._random.randint(9, 30), self._random.randint(8, 30))
        field = cv2.GaussianBlur(field, (0, 0), self._random.uniform(0.7, 2.5))
        field = (field - field.mean()) / field.std() + self._random.uniform(-0.3, 0.8)
        return np.clip(field * self._random.uniform(80, 300), 0, 255).astype(np.uint8), NOT_TEXT

    def _worn(self, mask: np.ndarray) -> np.ndarray:
        """Blur, gamma, an outline's thinning, background that shows through, noise and a tight cut."""
        uniform = self._random.uniform
        ink = _padded(mask, 2).astype(np.float32)
        if self._chance(0.3):
            ink = cv2.GaussianBlur(ink, (0, 0), uniform(0.3, 0.45 + max(mask.shape) / 45))
        ink /= ink.max()
        if self._chance(0.5):
            ink **= math.exp(uniform(-0.5, 0.5))
        if self._chance(0.08):
            ink -= uniform(0.2, 0.5) * cv2.blur(ink, (3, 3))
        elif self._chance(0.25):
            ink = np.minimum(ink * uniform(1, 1.6), 1)
        if self._chance(0.15):
            ground = cv2.resize(self._noise_patch(3, 3), ink.shape[::-1])
            ink = ink * (1 + 0.12 * ground) + uniform(0, 0.08) * np.abs(ground)
        if self._chance(0.3):
            ink += uniform(0, 0.08) * self._noise_patch(*ink.shape)
        worn = cv2.convertScaleAbs(np.maximum(ink, 0), alpha=255 / ink.max())
        if self._chance(0.06) and len(mask) > 11:
            return trimmed(((worn > uniform(90, 130)) * 255).astype(np.uint8))
        if self._chance(0.3):
            worn[worn < uniform(10, 60)] = 0
        return trimmed(worn, self._random.choice([_INK_FLOOR // 2, _INK_FLOOR, 2 * _INK_FLOOR]))


def _padded(mask: np.ndarray, pixels: int) -> np.ndarray:
    return cv2.copyMakeBorder(mask, pixels, pixels, pixels, pixels, cv2.BORDER_CONSTANT)
