"""Kills a real recorder, damages its files as a power cut would, and checks what is left. For tests and benchmark."""

from __future__ import annotations

import multiprocessing
import os
import re
import shutil
import time
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from onboard.errors import InputError
from onboard.flights import open_flight
from onboard.frame import Frame, Picture, Video
from onboard.pose import Attitude, Pose, Position
from onboard.stream.archive import Policy, Recorder, recover

VIDEO = Video(96, 64, Fraction(30))
POLICY = Policy(reserve_mb=0, segment_s=1.0)
_BITS = 12


def numbered(index, video=VIDEO):
    """A noisy frame whose number can be read from its top rows, with a pose that also tells it."""
    luma = np.random.default_rng(index).integers(100, 140, (video.height, video.width), np.uint8)
    luma[:8, : 8 * _BITS] = np.repeat([30 + 190 * (index >> bit & 1) for bit in range(_BITS)], 8)
    pose = Pose(
        Position(47.25, 8.5), index, 400.5, Attitude(10, -80, 1), Attitude(5, 2, 3), 1_700_000_000_000_000 + index
    )
    return Frame(Picture.from_grey(luma), 7_000_000 + round(index * 1_000_000 / video.fps), pose)


def number_in(luma):
    return sum((int(luma[4, 8 * bit + 4]) > 128) << bit for bit in range(_BITS))


def played(folder):
    """The numbers that FFmpeg shows, playing each segment on its own."""
    numbers = []
    for path in sorted(folder.rglob("*.mkv")):
        try:
            with av.open(str(path)) as container:
                numbers.extend(number_in(frame.to_ndarray()) for frame in container.decode(video=0))
        except (av.FFmpegError, IndexError):
            continue
    return numbers


def _record_until_killed(folder, shared):
    """Notes the frames taken, and each file's size whenever a sync has ended: all that a power cut is sure to spare."""
    fdatasync = os.fdatasync

    def noting(descriptor):
        name, size = Path(f"/proc/self/fd/{descriptor}").resolve(), os.fstat(descriptor).st_size
        fdatasync(descriptor)
        with (folder.parent / "synced.txt").open("a") as notes:
            notes.write(f"{name}\t{size}\n")

    os.fdatasync = noting
    recorder, started = Recorder(folder, VIDEO, policy=POLICY), time.monotonic()
    for index in count():
        time.sleep(max(started + index / VIDEO.fps - time.monotonic(), 0))
        shared.value = index + 1
        recorder.write(numbered(index))


def kill_while_recording(folder, seconds):
    """Gives the number of frames that the recorder had been handed when it was killed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    taken = context.Value("i", 0, lock=False)
    child = context.Process(target=_record_until_killed, args=(folder, taken))
    child.start()
    while not taken.value and child.is_alive():
        time.sleep(0.002)
    time.sleep(seconds)
    child.kill()
    child.join()
    return taken.value


def cut_at_last_sync(folder, killed, rng):
    """Past its last sync each file ends, or goes on as zeros or as rubbish, as file systems differ."""
    notes = killed.parent / "synced.txt"
    synced = dict(line.split("\t") for line in notes.read_text().splitlines()) if notes.exists() else {}
    for path in folder.rglob("*.mkv"):
        data, size = path.read_bytes(), int(synced.get(str((killed / path.relative_to(folder)).resolve()), 0))
        path.write_bytes(data[:size] + rng.choice([b"", bytes(len(data) - size), rng.randbytes(len(data) - size)]))


def cut_at_random(folder, rng):
    """Cuts the last segment at any byte, and gives how many frames lay wholly before it."""
    paths = sorted(folder.rglob("*.mkv"))
    if not paths or not (data := paths[-1].read_bytes()):
        return len(played(folder))
    size = rng.randrange(len(data))
    ends = [found.start() for found in re.finditer(rb"\x1f\x43\xb6\x75|\x1c\x53\xbb\x6b", data)][1:]
    paths[-1].write_bytes(b"")
    earlier = len(played(folder))
    paths[-1].write_bytes(data[:size])
    return earlier + sum(end <= size for end in ends)


class Outcome(NamedTuple):
    lost_s: float
    in_order: bool
    untouched: bool


def restart(folder, frames):
    """Recovers, records a little more, and checks what is left of the `frames` that should be there."""
    unmended = played(folder)
    recover(folder)
    numbers, before = played(folder), {path: path.read_bytes() for path in folder.rglob("*.mkv")}
    in_order = numbers == list(range(len(numbers))) and unmended[: len(numbers)] == numbers
    try:
        if numbers:
            with open_flight(folder) as recording:
                in_order &= [(number_in(frame.picture.y), frame.pose.height) for frame in recording] == [
                    (n, n) for n in numbers
                ]
    except InputError:
        # A cut inside the very first frame's pose leaves a picture for a player, but no whole frame.
        in_order &= not frames and numbers == [0]
    recorder = Recorder(folder, VIDEO, policy=POLICY)
    recorder.write(numbered(4000))
    recorder.stop()
    untouched = all(path.read_bytes() == data for path, data in before.items()) and played(folder) == [*numbers, 4000]
    return Outcome(float(max(frames - len(numbers), 0) / VIDEO.fps), in_order, untouched)


def power_cut(scratch, rng):
    """One kill at a random moment, and the outcome of each way in which the card may come back."""
    killed, at_sync, at_random = (scratch / name for name in ("killed", "at_sync", "at_random"))
    killed.mkdir()
    taken = kill_while_recording(killed, rng.uniform(0, 2.5))
    shutil.copytree(killed, at_sync)
    shutil.copytree(killed, at_random)
    cut_at_last_sync(at_sync, killed, rng)
    return {
        "killed": restart(killed, taken),
        "cut at the last sync": restart(at_sync, taken),
        "cut at a random byte": restart(at_random, cut_at_random(at_random, rng)),
    }
