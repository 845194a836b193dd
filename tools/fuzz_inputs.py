"""Feeds damaged files to the readers of logs, camera files, picture tags, segments and live MAVLink.

python -m tools.fuzz_inputs [--runs N] [--seed N] [--keep DIR]

A reader may refuse a file with `InputError`. Any other exception or warning, 5 CPU seconds on one file, or 500 MB
more data than at the start, is a finding.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import cv2
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.errors import InputError
from onboard.flights import describe, open_flight
from onboard.stream.archive import recover
from onboard.telemetry.calibration import read_calibration
from onboard.telemetry.cues import format_cue
from onboard.telemetry.exif import read_tags
from onboard.telemetry.klv import pack_klv
from onboard.telemetry.node import MavlinkNode
from tests.inputs.clips import write_pictures
from tests.inputs.test_calibration import FILES
from tests.support import SAMPLES
from tests.telemetry import made
from tests.telemetry.test_camera_protocol import Actions

_MEMORY_BYTES = 500_000_000
_CPU_SECONDS = 5
_WORDS = [b"\0" * 8, b"\xff" * 8, b"\x7f\xf0" + bytes(6), b"\0\0\x80\x7f", b"\0\0\xc0\xff", b"\n", b",", b'"', b";"]
_WORDS += [b"1" * 5000, b" " * 5000, b"<" * 5000, b"a-" * 3000, b"(" * 5000, "²٣".encode()]
_NUMBERS = [b"0", b"-1", b"1e308", b"-1e308", b"1e-320", b"nan", b"inf", b"9" * 400, b"99999", b"", b"1e12"]
_FLOATS = [0, 1, -1, 0.5, 2, 259, 263, 269, 275, 1e-38, 3e38, -3e38, float("nan"), float("inf")]
_COMMANDS = [203, 511, 512, 521, 527, 530, 2000, 2001, 2004, 2005, 2010, 2500, 2501, 2502, 2503, 2504, 2505]
_KINDS = [0, 1, 2, 24, 30, 31, 33, 75, 76, 76, 76, 109, 111, 132, 136, 141, 147, 158, 265, 285]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at, length = rng.randrange(len(data) + 1), rng.choice([1, 2, 4, 8, 60])
        number = re.compile(rb"-?\d[\d.]*").search(data, at)
        match rng.randrange(7):
            case 0:
                data[at : at + length] = rng.randbytes(length)
            case 1:
                del data[at : at + rng.choice([length, len(data)])]
            case 2:
                data[at:at] = data[rng.randrange(len(data) + 1) :][: length * 3]
            case 3:
                word = rng.choice(_WORDS)
                data[at : at + len(word)] = word
            case 4:
                data[at:at] = rng.choice(_WORDS)
            case _ if number:
                data[number.start() : number.end()] = rng.choice(_NUMBERS)
    return bytes(data)


def _any_value(kind, rng):
    if kind in ("float", "double"):
        return rng.choice(_FLOATS)
    bits, signed = int(re.search(r"\d+", kind)[0]), kind.startswith("int")
    return rng.choice([0, 1, 3, 25, 100, rng.getrandbits(bits - signed), (1 << bits - signed) - 1, -signed])


def hostile_frames(rng):
    """Frames with a good checksum and any values, which damage alone would never make."""
    frames = [made.packed(made.heartbeat())]
    for _ in range(60):
        kind = mavlink.mavlink_map[rng.choice(_KINDS)]
        lengths, fields = dict(zip(kind.ordered_fieldnames, kind.array_lengths, strict=True)), {}
        for name, of in zip(kind.fieldnames, kind.fieldtypes, strict=True):
            fields[name] = [_any_value(of, rng) for _ in range(lengths[name])] or _any_value(of, rng)
        if "command" in fields:
            fields |= {"command": rng.choice(_COMMANDS), "target_system": 1, "target_component": 100}
        frames.append(made.packed(kind(**fields)))
    return frames


def _use(pose):
    if pose is not None:
        pack_klv(pose, None, 0)
        format_cue(pose)


def _read_log(path):
    json.dumps(describe(path), allow_nan=False)
    with open_flight(path.with_name("pictures"), telemetry=path) as flight:
        for frame in flight:
            _use(frame.pose)


def _read_segment(path):
    with contextlib.suppress(InputError), open_flight(path) as recording:
        for frame in recording:
            _use(frame.pose)
    recover(path.parent.parent)
    json.dumps(describe(path), allow_nan=False)


def _receive(path):
    node, data = MavlinkNode(Actions()), path.read_bytes()
    for at in range(0, len(data), 50):
        node.receive(data[at : at + 50], at * 500)
        node.photo_taken("a.jpg", pose := node.pose_at(at * 500), at * 500)
        node.poll(at * 500)
        _use(pose)


def _hostile_tlog(rng):
    return b"".join(
        (made.START_S * 10**6 + at * 10**5).to_bytes(8, "big") + f for at, f in enumerate(hostile_frames(rng))
    )


def targets():
    """For each, the name that its file takes, what makes the file, and what reads it."""

    def damaged(*seeds):
        return lambda rng: mutated(rng.choice(seeds), rng)

    by_frame = b"frame,date,time,lat,lon,alt,qw,qx,qy,qz\n1,1/2/24,9:05:01 PM,47.1,8.2,30,1,0,0,0\n"
    by_frame += b"9,1/2/24,9:05:02 PM,47N,8E,31,1,0,0,0"
    trajectory = b"1717164207.0 1 2 30 1 0 0 0\n1717164209.0 2 3 30 1 0 0 0\n"
    segments = [path.read_bytes() for path in sorted((SAMPLES / "archive").rglob("*.mkv"))]
    return {kind: ("log", damaged(make()), _read_log) for kind, make in made.LOGS.items()} | {
        "tables": ("log", damaged(by_frame, trajectory), _read_log),
        "hostile tlog": ("log", _hostile_tlog, _read_log),
        "live": ("bytes", lambda rng: mutated(b"".join(hostile_frames(rng)), rng), _receive),
        "camera": ("camera", damaged(*map(str.encode, FILES.values())), lambda path: read_calibration(path, (64, 48))),
        "tags": ("a.jpg", damaged(made.photo()), lambda path: _use(read_tags(path).pose)),
        "segment": ("a-0001/a-0001-0001.mkv", damaged(*segments), _read_segment),
    }


def _limit():
    def too_slow(*_):
        raise RuntimeError(f"over {_CPU_SECONDS} CPU seconds")

    cv2.setNumThreads(0)
    # Not the address space: glibc reserves 64 MB of that for each decoder thread, as their timing happens to fall.
    size = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (size + _MEMORY_BYTES,) * 2)
    signal.signal(signal.SIGVTALRM, too_slow)
    warnings.simplefilter("error", RuntimeWarning)


def fuzz(scratch, runs, seed, keep):
    findings = set()
    write_pictures(scratch / "pictures", [f"{made.START_S + step}.png" for step in range(3)], (16, 16))
    (scratch / "a-0001").mkdir()
    for kind, (name, make, read) in targets().items():
        for run in range(runs):
            (scratch / name).write_bytes(data := make(random.Random(f"{seed} {kind} {run}")))
            signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)
            try:
                with contextlib.suppress(InputError):
                    read(scratch / name)
            except Exception as error:
                place = [step for step in traceback.extract_tb(error.__traceback__) if "onboard" in step.filename][-1:]
                where = "".join(f"{Path(step.filename).name}:{step.lineno}" for step in place)
                if (type(error), where) not in findings:
                    findings.add((type(error), where))
                    print(f"{kind}, run {run}: {error!r:.120} at {where}")
                    if keep:
                        (keep / f"{kind}-{seed}-{run}").write_bytes(data)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{runs * len(targets())} files, {len(findings)} findings")
    return len(findings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="files for each reader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the files that gave findings")
    args = parser.parse_args()
    _limit()
    with tempfile.TemporaryDirectory() as scratch:
        return min(fuzz(Path(scratch), args.runs, args.seed, args.keep), 1)


if __name__ == "__main__":
    sys.exit(main())
