"""Screen mode's rates, reading, tables and speed. Prints the tables of docs/screen.md, and draws its picture."""

from __future__ import annotations

import argparse
import csv
import functools
import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path

import cv2
import numpy as np
from yardstick import DOC_IMAGES, Point, add_data_argument, as_frames, bd_rate, curve, load_clip, run_overfly, run_peer

from onboard.avframes import to_rgb
from onboard.codecs.base import CodecSetup, qp_map_shape
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.opening import open_encoder
from onboard.coding import MAX_QP, Coding
from onboard.frame import Box, Picture, Text, psnr, squared_error
from onboard.kernels import open_kernels
from onboard.modes.base import Coded, Decoded
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder
from onboard.screen.analysis import Analyser, native_library
from onboard.screen.classifier import Classifier
from onboard.screen.dictionary import Dictionary, PaintSyntax
from onboard.screen.entropy import Coder, Odds
from onboard.screen.lettering import lettering
from onboard.screen.marks import MarkFinder
from onboard.screen.reading import ScreenReader
from onboard.screen.redrawing import Allowance
from onboard.screen.separation import Separator
from onboard.screen.table import Table, code_table
from onboard.screen.text_table import TextSyntax, items_of
from onboard.sim.display import Display
from onboard.sim.display_trials import misread, swept_counters

CLIPS = ("pyefis_ems_1280x720", "pyefis_pfd_turn_1280x720", "qpfd_dark_720x576")
FPS, FRAMES = 24, 48
FAST = {"codec": "h264", "preset": "veryfast"}
MARGIN = 2  # px round a true string

Truth = list[tuple[Text, bool]]
"""A frame's strings, each with whether it is judged: whole, upright, 10 px high and in good contrast."""


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def screen_clip(data: Path, name: str, count: int = FRAMES) -> list[Picture]:
    return load_clip(next((data / "screens" / name).glob("clip.*")), count)


def true_texts(data: Path, name: str) -> defaultdict[int, Truth]:
    frames: defaultdict[int, Truth] = defaultdict(list)
    with (data / "screens" / name / "truth.csv").open(encoding="utf-8", newline="") as file:
        for line in csv.DictReader(file):
            box = Box(*(int(line[side]) for side in "xywh"))
            plain = line["clipped"] == "0" and abs(float(line["angle"])) < 2 and int(line.get("contrast", 255)) >= 128
            frames[int(line["frame"])].append((Text(line["text"], box, 1.0), plain and box.h >= 10))
    return frames


def tally(truth: Truth, texts: Sequence[Text]) -> Counter[str]:
    """Each character read belongs to the true strings whose box it is in. Case and spaces do not count."""
    placed = sorted(
        (text.box.x + text.box.w * (index + 0.5) / len(text.text), text.box.y + text.box.h / 2, character)
        for text in texts
        for index, character in enumerate(text.text.replace("l", "I").upper())
        if character != " "
    )
    places = np.array([place[:2] for place in placed]).reshape(-1, 2)
    counts, stray = Counter[str](), {index for index, place in enumerate(placed) if place[2] != "?"}
    for true, judged in truth:
        corner = np.array(true.box[:2])
        inside = np.flatnonzero(((places >= corner - MARGIN) & (places <= corner + true.box[2:] + MARGIN)).all(axis=1))
        stray.difference_update(inside.tolist())
        if judged:
            wanted, got = true.text.replace(" ", "").replace("l", "I").upper(), "".join(placed[n][2] for n in inside)
            counts.update(characters=len(wanted), digits=sum(map(str.isdigit, wanted)))
            for a, b in _aligned(wanted, got):
                counts.update(right=a == b, wrong=a != b and (a + b).isdigit())
    return counts + Counter(invented=len(stray))


def _aligned(wanted: str, got: str) -> list[tuple[str, str]]:
    if len(wanted) == len(got):
        return list(zip(wanted, got, strict=True))
    runs = SequenceMatcher(None, wanted, got, autojunk=False).get_opcodes()
    return [pair for _, a, b, c, d in runs for pair in zip(wanted[a:b], got[c:d], strict=False)]


def shares(counts: Counter[str]) -> list[str]:
    parts = ("right", "characters", 2), ("wrong", "digits", 3), ("invented", "characters", 2)
    return [f"{100 * counts[part] / counts[whole]:.{places}f} %" for part, whole, places in parts]


def round_trip(clip: Sequence[Picture], fps: int = FPS, **settings: object) -> tuple[list[Coded], list[Decoded]]:
    video, frames = as_frames(clip, fps)
    encoder = open_mode_encoder(replace(video, frames=len(clip)), Coding(mode="screen", **settings))
    receiver = Receiver()
    messages = [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()
    return messages, [shown for coded in messages for shown in receiver.feed(coded.data)]


def x265_of_size(clip: Sequence[Picture], size: int, qp: int = MAX_QP) -> tuple[int, list[Picture]]:
    """Plain x265 with its QP lowered from `qp` until it takes this many bytes. A key frame is 6 QP better."""
    video = as_frames(clip, FPS)[0]

    @functools.cache
    def units(qp: int) -> list[bytes]:
        encoder = open_encoder(CodecSetup(video, "h265", "medium", flat=True), "software")
        shape = qp_map_shape(video.width, video.height)
        qp_maps = [np.full(shape, level, np.uint8) for level in (max(qp - 6 * (len(clip) > 1), 0), qp)]
        coded = [encoder.encode(picture, qp_maps[index > 0], key=not index) for index, picture in enumerate(clip)]
        encoder.close()
        return coded

    while qp and (ratio := size / sum(map(len, units(qp)))) > 1:
        qp = max(qp - max(int(6 * np.log2(ratio)), 1), 0)
    return sum(map(len, units(qp))), list(map(VideoDecoder("h265").decode, units(qp)))


def tesseract(picture: Picture) -> list[Text]:
    png = cv2.imencode(".png", picture.y)[1].tobytes()
    command = ["env", "OMP_THREAD_LIMIT=1", "tesseract", "-", "-", "--psm", "11", "tsv"]
    lines = subprocess.run(command, input=png, capture_output=True, check=True).stdout.decode().splitlines()
    words = (line.split("\t") for line in lines[1:])
    return [Text(word[11], Box(*map(int, word[6:10])), 1.0) for word in words if word[11].strip()]


def own_curve(clip: Sequence[Picture], keyint: int, codec: str = "h265") -> list[Point]:
    video, frames = as_frames(clip, FPS)
    return curve(lambda qp: run_overfly(video, frames, Coding(mode="screen", codec=codec, qp=qp, keyint=keyint)))


def peer_curve(clip: Sequence[Picture], keyint: int, peer: str = "x265:medium") -> list[Point]:
    return curve(lambda qp: run_peer(peer, clip, qp, keyint, FPS))


def saving(anchor: list[Point], test: list[Point]) -> str:
    return f"{bd_rate(anchor, test):+.1f} %"


def rates(data: Path) -> None:
    head("Clip", "`--keyint`", "Against x265 medium", "Against SVT-AV1 8, screen tools", "With H.264, against x265")
    for name in CLIPS:
        clip = screen_clip(data, name)
        for keyint in (1, 4, 48):
            ours, x265, av1 = (
                own_curve(clip, keyint),
                peer_curve(clip, keyint),
                peer_curve(clip, keyint, "av1-screen:8"),
            )
            row(name, keyint, saving(x265, ours), saving(av1, ours), saving(x265, own_curve(clip, keyint, "h264")))


def natural(data: Path) -> None:
    head("Clip with no text", "Against x265 medium", "Characters invented a frame")
    for path in ("village_480p/village_480p.mp4", "uav123_person12", "hover_1080p/hover_1080p.mp4"):
        name, clip = Path(path).stem, load_clip(data / "aerial" / path, FRAMES, 480)
        analyser = Analyser(open_kernels())
        read = "".join(text.text for picture in clip for text in analyser.look(picture).reading.texts)
        change = saving(peer_curve(clip, FRAMES), own_curve(clip, FRAMES))
        row(name, change, f"{sum(c not in ' ?' for c in read) / len(clip):.2f}")


def reading(data: Path) -> None:
    head("Clip", "Characters", "Right", "Wrong digits", "Invented")
    for name in (*CLIPS, "cctv_timestamp"):
        truth, analyser, counts = true_texts(data, name), Analyser(open_kernels()), Counter[str]()
        for index, picture in enumerate(screen_clip(data, name, len(truth))):
            counts += tally(truth[index], analyser.look(picture).reading.texts)
        row(name, counts["characters"], *shares(counts))


def occlusion(_: Path) -> None:
    head("Needle", "Characters", "Without the prior: errors, wrong digits", "With it")
    kernels = open_kernels()
    for width in (1, 2, 4):
        scene, results = list(swept_counters(140, needle_width=width)), []
        for prior in (False, True):
            finder, reader = (
                MarkFinder(native_library(kernels)),
                ScreenReader(Classifier(kernels), temporal_prior=prior),
            )
            errors = [misread(truth, reader.read(finder.find(picture)).texts) for picture, truth in scene]
            results.append(", ".join(map(str, np.sum(errors, axis=0))))
        row(f"{width} px", sum(len(text.text) for _, truth in scene for text in truth), *results)


def legibility(data: Path) -> None:
    head("Clip", "kbit/s: screen mode, x265", "Tesseract: source", "Screen mode", "x265")
    for name in CLIPS:
        clip, truth = screen_clip(data, name, FPS), true_texts(data, name)
        messages, shown = round_trip(clip, qp=MAX_QP, keyint=FRAMES)
        size = sum(len(coded.data) for coded in messages)
        plain_size, plain = x265_of_size(clip, size)
        versions = clip, [decoded.frame.picture for decoded in shown], plain
        counts = (sum((tally(truth[n], tesseract(frames[n])) for n in (7, 15, 23)), Counter()) for frames in versions)
        row(name, f"{size / 125:.0f}, {plain_size / 125:.0f}", *(shares(count)[0] for count in counts))


class _TableCost:
    """Bits for a table on its own and after the last one, for each unit that it holds."""

    def __init__(self, native: object) -> None:
        self._native, self.odds, self.table = native, Odds.even(), Table()
        self._intra, self._inter = [], []

    def add(self, syntax, items: set, units: int) -> None:
        # The first attempt defines any new shapes, which then cost the others nothing.
        for _ in range(2):
            code_table(alone := Coder(Odds.even(), self._native), syntax, Table(), items)
        self.table = code_table(after := Coder(self.odds, self._native), syntax, self.table, items)
        self.odds = after.odds
        self._intra.append(8 * len(alone.written()) / units)
        self._inter.append(8 * len(after.written()) / units)

    def means(self) -> list[str]:
        return [f"{np.mean(self._intra):.1f}", f"{np.mean(self._inter[1:]):.2f}"]


def tables(data: Path) -> None:
    head("Clip", "Text, bits a character: intra", "Inter", "Glyphs, bits a glyph: intra", "Inter")
    kernels = open_kernels()
    for name in CLIPS:
        clip, dictionary = screen_clip(data, name), Dictionary()
        separator = Separator(clip[0].width, clip[0].height, kernels)
        texts, paints = _TableCost(native_library(kernels)), _TableCost(native_library(kernels))
        for index, picture in enumerate(clip):
            parts = separator.split(picture, Allowance(6, np.inf, dictionary.ready), key=not index, full=not index)
            characters = sum(len(text.text.replace(" ", "")) for text in parts.texts)
            texts.add(TextSyntax(), items_of(parts.texts, texts.table), characters)
            paints.add(PaintSyntax(dictionary, key=False, full=False), parts.paints, len(parts.paints))
        row(name, *texts.means(), *paints.means())


def text_only(data: Path) -> None:
    head("Clip", "`--bitrate`", "bit/s: mean, worst second", "Frames with every string", "Right", "Wrong digits")
    for name, bitrate in ((CLIPS[2], None), (CLIPS[2], 2400), (CLIPS[1], 2400), (CLIPS[1], 9600)):
        truth, chosen = true_texts(data, name), [round(tenth * FPS / 10) for tenth in range(60)]
        clip = screen_clip(data, name, chosen[-1] + 1)
        messages, shown = round_trip([clip[index] for index in chosen], 10, text_only=True, bitrate=bitrate)
        bits, whole = np.zeros(len(chosen)), 0
        for coded in (coded for coded in messages if coded.stamps):
            bits[coded.stamps[-1].index] += 8 * len(coded.data)
            whole += 0 < len(coded.texts) == len(shown[coded.stamps[-1].index].texts)
        counts = sum((tally(truth[index], each.texts) for index, each in zip(chosen, shown, strict=True)), Counter())
        rate = f"{10 * bits.mean():.0f}, {np.convolve(bits, np.ones(10), 'valid').max():.0f}"
        row(name, bitrate or "none", rate, f"{whole} of {len(chosen)}", *shares(counts)[:2])


def stills(data: Path) -> None:
    head("Picture", "PSNR", "Worst pixel", "x265 of that size: PSNR", "Worst pixel", "Characters", "Of them `?`")
    paths = [*sorted((data / "screens" / "stills").glob("*.*g")), data / "screens" / "cctv_timestamp" / "clip.avi"]
    for path in paths:
        clip, cells = load_clip(path, 4), []
        messages, shown = round_trip(clip, qp=22)
        plain = x265_of_size(clip, sum(len(coded.data) for coded in messages), 28)[1]
        for version in ([decoded.frame.picture for decoded in shown], plain):
            cells.append(f"{psnr(list(map(squared_error, clip, version))):.1f}")
            cells.append(max(int(cv2.absdiff(a.y, b.y).max()) for a, b in zip(clip, version, strict=True)))
        read = "".join(text.text for text in shown[0].texts).replace(" ", "")
        row(path.stem if len(clip) == 1 else path.parent.name, *cells, len(read), read.count("?"))


def picture(_: Path) -> None:
    clip = [frame.picture for frame in Display().frames(FRAMES)]
    messages, shown = round_trip(clip, qp=MAX_QP, keyint=FRAMES)
    size = sum(len(coded.data) for coded in messages)
    plain_size, plain = x265_of_size(clip, size)
    text_messages, text_shown = round_trip(clip, text_only=True)
    text_size = sum(len(coded.data) for coded in text_messages)
    panels = []
    for name, total, last in (
        ("x265", plain_size, plain[-1]),
        ("screen mode", size, shown[-1].frame.picture),
        ("text only", text_size, text_shown[-1].frame.picture),
    ):
        panel = np.pad(to_rgb(last)[:, 500:, ::-1], ((36, 0), (0, 6), (0, 0)), constant_values=255)
        caption = f"{name}, {8 * total * FPS / FRAMES / 1000:.0f} kbit/s"
        panels.append(cv2.putText(np.ascontiguousarray(panel), caption, (4, 25), 0, 0.7, (0, 0, 0), 1, cv2.LINE_AA))
    DOC_IMAGES.mkdir(exist_ok=True)
    cv2.imwrite(str(DOC_IMAGES / "screen.jpg"), np.hstack(panels), [cv2.IMWRITE_JPEG_QUALITY, 92])


def _crowded(random: np.random.Generator) -> Picture:
    luma = np.full((720, 1280), 30, np.uint8)
    for line, digits in enumerate(random.integers(0, 10, (59, 170))):
        coverage = lettering("".join(map(str, digits)), 12)[0][:11, :1270]
        luma[4 + 12 * line :, 4:][: len(coverage), : coverage.shape[1]] += (0.8 * coverage).astype(np.uint8)
    return Picture.from_grey(luma)


def timing(data: Path) -> None:
    head("Clip", "Analysis, ms of CPU a frame", "Whole encoder", "Frames/s by the clock")
    random = np.random.default_rng(0)
    clips = {name: functools.partial(screen_clip, data, name, 72) for name in CLIPS}
    clips["simulated display, 1280x720"] = lambda: [frame.picture for frame in Display(size=(1280, 720)).frames(72)]
    clips["noise, 1280x720"] = lambda: list(map(Picture.from_grey, random.integers(0, 256, (6, 720, 1280), np.uint8)))
    clips["10,000 new digits a frame"] = lambda: [_crowded(random) for _ in range(4)]
    for name, load in clips.items():
        video, frames = as_frames(load(), FPS)
        analyser, encoder = Analyser(open_kernels()), open_mode_encoder(video, Coding(mode="screen", **FAST))
        start = time.process_time()
        for frame in frames:
            analyser.look(frame.picture)
        middle, clock = time.process_time(), time.perf_counter()
        for frame in frames:
            encoder.encode(frame)
        end, clock = time.process_time(), time.perf_counter() - clock
        costs = (f"{1000 * seconds / len(frames):.0f}" for seconds in (middle - start, end - middle))
        row(name, *costs, f"{len(frames) / clock:.1f}")


PARTS = {
    part.__name__: part
    for part in (rates, natural, reading, occlusion, legibility, tables, text_only, stills, picture, timing)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run just these parts")
    parser.add_argument("--timing", dest="only", action="store_const", const=["timing"], help="print only the times")
    args = parser.parse_args()
    for name in args.only:
        PARTS[name](args.data)


if __name__ == "__main__":
    main()
