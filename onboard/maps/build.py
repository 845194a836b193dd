"""Makes a map of flights, or adds flights to one."""

from __future__ import annotations

import cmath
import math
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onboard.errors import InputError
from onboard.frame import ToneMap
from onboard.kernels import Kernels
from onboard.maps.adjust import adjust, miss
from onboard.maps.atlas import Map
from onboard.maps.edition import Edition
from onboard.maps.geometry import centre, is_sound, local_scale, similarity
from onboard.maps.mosaic import Mosaic
from onboard.maps.shading import even_out
from onboard.maps.shots import Intake, Progress, Shot
from onboard.maps.store import Entry, Manifest, Origin
from onboard.maps.ties import Link, Linker
from onboard.motion.geometry import project
from onboard.sources import Source

MAX_ENLARGEMENT = 8  # Map pixels to one of a frame. A finer map would be mostly blur, and huge.


@dataclass(frozen=True)
class Built:
    """`frames` were used, of which `tied` met another or the old map, typically to within `miss` pixels."""

    map: Map
    frames: int
    tied: int
    miss: float | None
    warnings: tuple[str, ...]


def build_map(
    flights: Iterable[tuple[str, Source]],
    folder: Path,
    kernels: Kernels,
    *,
    base: Map | None = None,
    resolution: float | None = None,
    keep_frames: bool = True,
    progress: Progress = lambda *_: None,
) -> Built:
    """Writes a new edition in an existing folder, from named flights, on top of `base` if that is given."""
    with tempfile.TemporaryDirectory(prefix=".build-", dir=folder) as scratch:
        tone = ToneMap(*base.manifest.tone) if base and base.manifest.tone else None
        intake = Intake(Path(scratch), kernels, base.manifest.origin if base else None, tone)
        for name, source in flights:
            with source:
                intake.read(name, source, progress)
        manifest = base.manifest if base else _new_manifest(intake, resolution)
        _check_kinds(intake, manifest)
        shots = _within_scale(intake, manifest.resolution)
        links = _place(shots, intake, base, progress)
        even_out(shots, intake.sorties, links, colour=manifest.colour)
        edition = Edition(folder, manifest)
        Mosaic(edition, shots, kernels).paint(progress)
        _list_frames(edition, intake, shots, keep_frames, progress)
        tied = {end for link in links for end in (link.first, link.second) if end is not None}
        if len(tied) < len(shots) > 1:
            intake.warnings.append(
                f"{len(shots) - len(tied)} frames matched no other, and lie where their pose put them"
            )
        misses = [miss(link, shots) * shots[link.first].sortie.lens.radius for link in links]
        typical = float(np.median(misses)) if misses else None
        return Built(edition.publish(), len(shots), len(tied), typical, tuple(intake.warnings))


def _new_manifest(intake: Intake, resolution: float | None) -> Manifest:
    if intake.origin is None:
        raise InputError("there is no flight to make a map of; name at least one")
    resolution = resolution or float(f"{np.median([shot.resolution for shot in intake.shots]):.3g}")
    tone = None if intake.tone is None else [intake.tone.low, intake.tone.high]
    return Manifest(intake.origin.lat, intake.origin.lon, resolution, intake.sorties[0].colour, tone)


def _check_kinds(intake: Intake, manifest: Manifest) -> None:
    for sortie in intake.sorties:
        if sortie.colour != manifest.colour:
            kinds = ("colour", "grey") if sortie.colour else ("grey", "colour")
            raise InputError(f"{sortie.name} is {kinds[0]} and the map is {kinds[1]}; make a map for each camera")


def _within_scale(intake: Intake, resolution: float) -> list[Shot]:
    shots = [shot for shot in intake.shots if shot.resolution <= MAX_ENLARGEMENT * resolution]
    if not shots:
        least = min(shot.resolution for shot in intake.shots)
        raise InputError(
            f"the frames have {least:.3g} m a pixel, too coarse for a map of {resolution:g}; make a coarser one"
        )
    if len(shots) < len(intake.shots):
        intake.warnings.append(f"{len(intake.shots) - len(shots)} frames were left out: too high for the map's scale")
    return shots


def _place(shots: Sequence[Shot], intake: Intake, base: Map | None, progress: Progress) -> list[Link]:
    """Ties shots by their poses, adjusts, and then tries again the pairs that failed, from where they now lie."""
    linker = Linker(shots, base)
    links: list[Link] = []
    for placed in (False, True):
        found = linker.links(links, progress, placed=placed)
        if found:
            links = adjust(shots, intake.sorties, links + found, near=placed)
        for shot in shots:
            if not is_sound(shot.homography, shot.sortie.size) or not 1 / 3 < abs(_correction(shot)) < 3:
                shot.placed = shot.guess
    return links


def _correction(shot: Shot) -> complex:
    """The turn and scaling from where the pose put a shot to where it lies."""
    return local_scale(shot.placed, (1, 1)) / local_scale(shot.guess, (1, 1))  # A size whose centre is (0, 0).


def _list_frames(edition: Edition, intake: Intake, shots: Sequence[Shot], keep: bool, progress: Progress) -> None:
    numbers = {}
    for sortie in intake.sorties:
        count, camera = sum(shot.sortie is sortie for shot in shots), sortie.video.camera
        numbers[id(sortie)] = edition.add_source(
            Origin(sortie.name, count, *sortie.size, camera.focal if camera else None)
        )
    for done, shot in enumerate(shots):
        progress("storing frames", done + 1, len(shots))
        assert shot.pose.position is not None
        to_map = similarity(1 / edition.manifest.resolution) @ shot.homography
        x, y = project(to_map, centre(shot.sortie.size)).tolist()
        scale, turn = cmath.polar(_correction(shot))
        entry = Entry(
            source=numbers[id(shot.sortie)],
            frame=shot.frame,
            lat=shot.pose.position.lat,
            lon=shot.pose.position.lon,
            height=shot.pose.height,
            x=round(x, 2),
            y=round(y, 2),
            homography=(to_map / to_map[2, 2]).ravel().tolist(),
            turn=round(math.degrees(turn), 2),
            scale=round(scale, 4),
            picture=edition.put(shot.raster()) if keep else None,
        )
        edition.add_frame(entry)
