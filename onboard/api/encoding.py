"""A video file or a folder of pictures in, a compressed file out."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path

from onboard.api.overlap import read_ahead
from onboard.coding import Coding
from onboard.errors import InputError
from onboard.flights import open_flight
from onboard.frame import Frame, Video, psnr
from onboard.modes.base import Coded, Encoder
from onboard.modes.registry import open_mode_encoder
from onboard.modes.standard import StandardEncoder
from onboard.outputs import check_output, replacing
from onboard.roi.ground import GroundRegion
from onboard.roi.spelling import GroundPoint, parse_roi
from onboard.sources import Source, is_live
from onboard.stream import containers
from onboard.stream.streamfile import SUFFIX

Progress = Callable[[int, int | None], None]
"""Called after each frame with the number done, and the number expected if that is known."""


@dataclass(frozen=True)
class EncodeSummary:
    """`bitrate` counts every byte of the file. `psnr` is in dB, or None where the mode gives no picture to measure."""

    mode: str
    frames: int
    width: int
    height: int
    seconds: float
    bytes: int
    bitrate: float
    psnr: float | None
    frames_per_second: float
    backends: dict[str, str]
    warnings: tuple[str, ...]


class _Tally:
    """`sent` counts the frames that were not skipped."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self.frames = self.sent = 0
        self.span_us = 0
        self._map_unplaced = coding.map is not None
        regions = {text: parse_roi(text, video) for text in coding.roi}
        self._unseen = {text: GroundRegion(roi, video) for text, roi in regions.items() if isinstance(roi, GroundPoint)}
        self._error = 0.0
        self._measured = 0

    def see(self, frame: Frame) -> None:
        self._map_unplaced &= frame.pose is None or frame.pose.position is None
        self._unseen = {text: region for text, region in self._unseen.items() if not region.find(frame)}

    def count(self, coded: Coded) -> None:
        self._error += sum(coded.errors)
        self._measured += len(coded.errors)
        self.sent += len(coded.stamps) - coded.skipped

    def warnings(self) -> Iterator[str]:
        if skipped := self.frames - self.sent:
            were = "was" if skipped == 1 else "were"
            yield f"{skipped} of the {self.frames} frames {were} skipped to hold the rate; a higher one keeps more"
        if self._map_unplaced:
            yield "the map was not used, as no frame has a position; give the flight's log with --telemetry"
        for text, region in self._unseen.items():
            remedy = "give --telemetry with position, height and attitude" if region.blind else "check the place"
            yield f"the ROI {text!r} was never in view; {remedy}"

    def psnr(self) -> float | None:
        return psnr([self._error / self._measured]) if self._measured else None


def encode(
    source: str | Path,
    output: str | Path,
    coding: Coding | None = None,
    *,
    telemetry: str | Path | None = None,
    offset: float | None = None,
    frames: int | None = None,
    focal: float | None = None,
    fov: float | None = None,
    camera: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> EncodeSummary:
    """Does what `overfly encode` does. The output appears only once it is whole."""
    started = time.perf_counter()
    output = Path(output)
    log, lens = (None if path is None else Path(path) for path in (telemetry, camera))
    _check_types(coding, frames, offset=offset, focal=focal, fov=fov)
    coding = coding or Coding()
    coding = replace(coding, mode=mode_for(output, None if coding.mode == Coding.mode else coding.mode))
    if is_live(source):
        raise InputError(f"{source} is a live source; use 'overfly run' for it")
    if frames is not None and frames < 1:
        raise InputError(f"cannot code {frames} frames; ask for 1 or more")
    check_output(output, [Path(source), log, lens], overwrite=overwrite)
    lens_of = {"focal": focal, "fov": fov}
    with open_flight(Path(source), telemetry=log, frames=frames, camera_file=lens, offset=offset, **lens_of) as flight:
        video = replace(flight.video, frames=flight.count)
        encoder = open_mode_encoder(video, coding)
        tally = _Tally(video, coding)
        with replacing(output) as scratch, _open_sink(scratch, video, coding, encoder) as write:
            _run(flight, encoder, write, tally, progress)
    size, seconds = output.stat().st_size, tally.span_us / 1e6 + float(1 / video.fps)
    speed = tally.frames / (time.perf_counter() - started)
    shape = coding.mode, tally.frames, video.width, video.height, seconds
    backends, warnings = encoder.backends(), (*flight.warnings, *tally.warnings())
    if "rate" in backends:  # The encoder reports on its latest frames alone.
        backends["rate"] += " at the end"
    return EncodeSummary(*shape, size, 8 * size / seconds, tally.psnr(), speed, backends, warnings)


def _check_types(coding: object, frames: object, **numbers: object) -> None:
    if not isinstance(coding, Coding | None):
        raise InputError(f"the coding cannot be {coding!r}; give such as Coding(qp=30)")
    if not isinstance(frames, Integral | None):
        raise InputError(f"frames cannot be {frames!r}; give a whole number")
    for name, value in numbers.items():
        if not isinstance(value, Real | None):
            raise InputError(f"{name} cannot be {value!r}; give a number")


def mode_for(output: Path, asked: str | None) -> str:
    """The mode that writes this output, or a refusal if that is not the mode that was asked for."""
    suffix = output.suffix.lower()
    if suffix in containers.SUFFIXES:
        if asked not in (None, "standard"):
            raise InputError(f"{asked} mode cannot write {suffix}; end the output's name in {SUFFIX}, or drop --mode")
        return "standard"
    if suffix != SUFFIX:
        raise InputError(f"cannot tell what to write to {output}; end its name in {SUFFIX}, .ts, .mp4 or .mkv")
    if asked == "standard":
        raise InputError(f"standard mode cannot write {SUFFIX}; end the output's name in .ts, .mp4 or .mkv")
    return asked or Coding.mode


@contextmanager
def _open_sink(path: Path, video: Video, coding: Coding, encoder: Encoder) -> Iterator[Callable[[Coded], object]]:
    if isinstance(encoder, StandardEncoder):
        with containers.open_container(path, video, coding.codec) as container:
            encoder.count_as(container.size)
            encoder.measure_errors()
            yield lambda coded: container.write(coded) if coded.data else None
    else:
        with path.open("wb") as file:
            yield lambda coded: file.write(coded.data)


def _run(
    flight: Source, encoder: Encoder, write: Callable[[Coded], object], tally: _Tally, progress: Progress | None
) -> None:
    first_us = None

    def store(messages: Sequence[Coded]) -> None:
        for coded in messages:
            write(coded)
            tally.count(coded)

    with read_ahead(flight) as frames:
        for frame in frames:
            store(encoder.encode(frame))
            tally.see(frame)
            first_us = frame.time_us if first_us is None else first_us
            tally.frames, tally.span_us = tally.frames + 1, frame.time_us - first_us
            if progress:
                progress(tally.frames, flight.count)
    store(encoder.finish())
