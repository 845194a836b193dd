"""Opens an input, finds its telemetry, and gives each frame its pose."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from onboard.camera import Camera
from onboard.errors import InputError
from onboard.flights.footage import Footage, Pairing, picture_tags
from onboard.flights.pairing import pair
from onboard.frame import Frame, Video
from onboard.pose import Attitude
from onboard.sources import Source, is_live, open_source
from onboard.sources.videofile import VideoFile
from onboard.stream.archive import Recording, list_recordings, list_segments
from onboard.stream.archive.segment import is_segment
from onboard.telemetry.calibration import read_calibration
from onboard.telemetry.exif import focal_from_35
from onboard.telemetry.logs import Log, read_log
from onboard.telemetry.logs.embedded import read_embedded
from onboard.telemetry.track import DOWNWARD

_FOLDER_LOG = "telemetry.csv"


class _Flight(Source):
    def __init__(self, source: Source, video: Video, pairing: Pairing) -> None:
        super().__init__(video, source.count)
        self.files, self.warnings = source.files, source.warnings
        if not source.files:  # Pictures have just been given their rate, by their dates or their log.
            self.period = source.period
        self._source, self._pairing = source, pairing

    def close(self) -> None:
        self._source.close()

    def _frames(self) -> Iterator[Frame]:
        times, pose_of = self._pairing.times_us, self._pairing.pose_of
        count = without = 0
        for count, frame in enumerate(self._source, 1):
            time_us = frame.time_us if times is None else times[count - 1]
            pose = frame.pose if pose_of is None else pose_of(count - 1, time_us / 1e6)
            without += pose is None
            yield replace(frame, time_us=time_us, pose=pose)
        if without and pose_of is not None:
            self.warn(f"{without} of the {count} frames have no pose, as the telemetry does not cover them")


def list_flights(path: Path) -> list[Path]:
    """The recordings in an archive's folder. Anything else is one flight."""
    return list_recordings(path) or [path]


def open_frames(path: Path, frames: int | None = None) -> Source:
    """A recording, a video or pictures, as they are."""
    flights = list_flights(path)
    if len(flights) > 1:
        raise InputError(f"{path} holds {len(flights)} recordings; give one of them, such as {flights[-1]}")
    segments = [path] if is_segment(path) else list_segments(flights[0])
    if not segments:
        return open_source(path, frames=frames)
    recording = Recording(segments)
    recording.limit(frames)
    return recording


def choose_camera(
    video: Video, *, focal: float | None = None, fov: float | None = None, camera_file: Path | None = None
) -> Camera | None:
    """The camera that the user gave, or else the video's own."""
    if sum(given is not None for given in (focal, fov, camera_file)) > 1:
        raise InputError("focal, fov and camera each set the lens; give only one of them")
    if camera_file is not None:
        return read_calibration(camera_file, (video.width, video.height)).camera
    if focal is not None:
        return Camera.from_focal(video.width, video.height, focal)
    return video.camera if fov is None else Camera.from_fov(video.width, video.height, fov)


def _stated_camera(video: Video, log: Log | None, focal: float | None = None) -> Camera | None:
    """The lens that the tags or the log state, unless it is absurd."""
    if log is not None and log.focal_35 and not focal:
        focal = focal_from_35(log.focal_35, video.width, video.height)
    with contextlib.suppress(InputError):
        return choose_camera(video, focal=focal, fov=log.fov if log and not focal else None)
    return None


def _sidecar(path: Path) -> Path | None:
    if path.is_dir():
        found = [each for each in path.iterdir() if each.name.lower() == _FOLDER_LOG]
    else:
        found = [path.with_suffix(suffix) for suffix in (".SRT", ".srt")]
    return next((each for each in found if each.is_file()), None)


def _own_telemetry(path: Path, source: Source, paired: Callable[[Log, Path], Pairing]) -> tuple[Log, Pairing] | None:
    """What a video holds, or else what lies beside it. As nobody asked for it, a fault in it is only a warning."""
    try:
        if isinstance(source, VideoFile) and (log := read_embedded(path, source.start_s)) is not None:
            return log, paired(log, path)
        if (sidecar := _sidecar(path)) is not None:
            log = read_log(sidecar)
            pairing = paired(log, sidecar)
            source.warn(f"the poses come from {sidecar}")
            return log, pairing
    except InputError as error:
        source.warn(f"the telemetry that came with {path} was not used: {error}")
    return None


def _join(path: Path, source: Source, telemetry: Path | None, mount: Attitude, offset: float | None) -> Source:
    tags = picture_tags(source)

    def paired(log: Log, log_path: Path) -> Pairing:
        video = replace(source.video, camera=source.video.camera or _stated_camera(source.video, log, tags.focal))
        return pair(Footage(path, source, video, tags, lambda: open_frames(path)), log, log_path, mount, offset)

    found: tuple[Log | None, Pairing] | None = None
    if telemetry is not None:
        log = read_log(telemetry)
        found = log, paired(log, telemetry)
    elif not tags.poses and not isinstance(source, Recording):
        found = _own_telemetry(path, source, paired)
    used, pairing = found or (None, tags.pairing(mount))
    for line in used.warnings if used else ():
        source.warn(line)
    camera = source.video.camera or _stated_camera(source.video, used, tags.focal)
    return _Flight(source, replace(source.video, camera=camera, fps=pairing.fps() or source.video.fps), pairing)


def open_flight(
    path: str | Path,
    *,
    telemetry: Path | None = None,
    frames: int | None = None,
    focal: float | None = None,
    fov: float | None = None,
    camera_file: Path | None = None,
    offset: float | None = None,
) -> Source:
    """A source whose frames carry poses, and whose video carries a camera, as far as they are known.

    Poses come from `telemetry`, or else from the input itself, or else from NAME.srt beside a video or telemetry.csv
    in a folder. `offset` is how many seconds into the log the first frame was taken; without it, it is found.
    """
    live = is_live(path)
    if live and telemetry is not None:
        raise InputError(f"a log cannot go with the live source {path}; use --mavlink, or record it first")
    source = open_source(path, frames=frames) if live else open_frames(Path(path), frames)
    try:
        camera = choose_camera(source.video, focal=focal, fov=fov, camera_file=camera_file)
        source.video = replace(source.video, camera=camera)
        mount = (
            read_calibration(camera_file, (camera.width, camera.height)).mount if camera_file and camera else DOWNWARD
        )
        return source if live else _join(Path(path), source, telemetry, mount, offset)
    except BaseException:
        source.close()
        raise
