"""Writes a flight as the files that a real one leaves, and the truth beside them."""

from __future__ import annotations

import csv
import struct
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import astuple
from datetime import datetime, timedelta, timezone
from pathlib import Path

from onboard.errors import InputError
from onboard.outputs import check_output, replacing
from onboard.pose import Pose
from onboard.sim.autopilot import LOG_RATES, Autopilot
from onboard.sim.display import Display
from onboard.sim.flight import START_UTC_US, Flight
from onboard.stream import textlog
from onboard.stream.videoout import open_video_out

_LOG_LEAD_S = 2.0  # As in life, the log starts before the video and ends after it.
_LOG_STEP_S = 0.02
_POSE_COLUMNS = (
    *("frame", "time_s", "utc", "lat", "lon", "rel_alt_m", "abs_alt_m"),
    *(f"{part}_{axis}" for part in ("gimbal", "flight") for axis in ("yaw", "pitch", "roll")),
)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)

Writer = Callable[[Path], object]
Progress = Callable[[int, int], None]


def write_flight(
    scene: Flight | Display, folder: Path, frames: int, *, overwrite: bool = False, progress: Progress | None = None
) -> list[Path]:
    """Gives the files that it wrote. If it fails, it leaves the folder's files as they were."""
    writers: dict[str, Writer] = {"video.mkv": lambda path: _write_video(path, scene, frames, progress)}
    if isinstance(scene, Flight):
        writers |= _flight_writers(scene, frames)
    else:
        rows = (textlog.rows(index, scene.texts(index)) for index in range(frames))
        writers["text.csv"] = lambda path: path.write_bytes(textlog.HEADER + b"".join(rows))
    prepare_folder(folder, writers, overwrite=overwrite)
    with ExitStack() as finished:
        for name, write in writers.items():
            write(finished.enter_context(replacing(folder / name)))
    return [folder / name for name in writers]


def prepare_folder(folder: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Makes the folder, and refuses if one of these files may not be written in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder to write into")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        check_output(folder / name, overwrite=overwrite)


def _flight_writers(flight: Flight, frames: int) -> dict[str, Writer]:
    camera = "".join(f"{name} = {getattr(flight.camera, name)}\n" for name in ("width", "height", "focal", "cx", "cy"))
    boxes = ((index, *box) for index in range(frames) for box in flight.vehicle_boxes(index))
    motion_columns = [f"h{row}{column}" for row in "123" for column in "123"]
    truth = (
        [*_pose_row(flight, index, flight.pose), *flight.homography(max(index - 1, 0), index).ravel().tolist()]
        for index in range(frames)
    )
    poses = (_pose_row(flight, index, flight.ins_pose) for index in range(frames))
    return {
        "flight.tlog": lambda path: _write_log(path, flight, flight.seconds(frames)),
        "poses.csv": lambda path: _write_csv(path, _POSE_COLUMNS, poses),
        "camera.txt": lambda path: path.write_text(camera),
        "truth.csv": lambda path: _write_csv(path, [*_POSE_COLUMNS, *motion_columns], truth),
        "vehicles.csv": lambda path: _write_csv(path, ("frame", "x", "y", "w", "h"), boxes),
    }


def _write_video(path: Path, scene: Flight | Display, frames: int, progress: Progress | None) -> None:
    with closing(open_video_out(path, scene.video)) as out:
        for done, frame in enumerate(scene.frames(frames), 1):
            out.write(frame)
            if progress:
                progress(done, frames)


def _write_csv(path: Path, columns: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(rows)


def _pose_row(flight: Flight, index: int, pose_at: Callable[[float], Pose]) -> list[object]:
    seconds = flight.seconds(index)
    position, height, altitude, camera, body, utc_us = astuple(pose_at(seconds))
    utc = (_EPOCH + timedelta(microseconds=utc_us)).isoformat(timespec="microseconds")
    numbers = [*(f"{degrees:.8f}" for degrees in position), *(f"{n:.4f}" for n in (height, altitude, *camera, *body))]
    return [index, f"{seconds:.6f}", utc, *numbers]


def _write_log(path: Path, flight: Flight, seconds: float) -> None:
    autopilot = Autopilot(flight.ins_pose, LOG_RATES)
    with path.open("wb") as file:
        for step in range(round((seconds + 2 * _LOG_LEAD_S) / _LOG_STEP_S) + 1):
            at_s = step * _LOG_STEP_S - _LOG_LEAD_S
            stamp = struct.pack(">Q", START_UTC_US + round(at_s * 1e6))
            file.writelines(stamp + message for message in autopilot.due(at_s))
