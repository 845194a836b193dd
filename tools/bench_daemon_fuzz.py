"""Mutation fuzzing of the parsers that face the air or a user, under a memory cap. Run it through bench_daemon.py.

Checksums are made good after each mutation, or nearly every case would stop at them.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import random
import resource
import signal
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from onboard.coding import Coding
from onboard.daemon.config import load_config
from onboard.errors import OverflyError
from onboard.ground.standard import StandardReceiver
from onboard.modes.receiving import Receiver
from onboard.modes.registry import open_mode_encoder
from onboard.sim.display import Display
from onboard.sim.flight import Flight
from onboard.stream.link import slip
from onboard.stream.link.envelope import Kind, Unwrapper, Wrapper
from onboard.stream.link.overlay import Overlay
from onboard.stream.link.receiver import LinkReceiver
from onboard.stream.link.wire import Topic, unpack_note
from onboard.stream.live import open_packetiser
from onboard.stream.records import RecordReader, RecordWriter
from tests.link.test_link import messages_of, packets_of
from tests.support import SAMPLES

MEMORY_CAP = 2_000_000_000  # Of writable memory.
HANG_S = 10  # Of CPU time, for one case.
_FLIGHT = Flight(size=(128, 96), height=30)
_WORDS = [b"\0", b"\xff" * 4, b"\x80" * 3, b"\0" * 9, b"9" * 30, b"[", b"{", b'"', b"\n", b"=", b"nan", b"-", b"\\"]

Case = Callable[[random.Random], None]


def mutated(data: bytes, rng: random.Random) -> bytes:
    out = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 8))):
        at = rng.randrange(min(len(out), rng.choice((12, 40, 1 << 30))) + 1)  # Headers have the most to go wrong.
        flipped = bytes([out[at] ^ 1 << rng.randrange(8)]) if at < len(out) else b""
        piece = rng.choice((flipped, flipped, rng.randbytes(rng.randrange(5)), rng.choice(_WORDS), out[at // 2 : at]))
        out[at : at + rng.choice((len(piece), len(piece), 0, rng.randrange(60)))] = piece
    return bytes(out)


def _coded(mode: str, codec: str):
    scene = Display(size=(480, 270)) if mode == "screen" else _FLIGHT
    frames = scene.frames(3) if mode == "screen" else scene.frames(3, pose="ins")
    size = {"ratio": 20} if mode == "fixed" else {"qp": 35}
    encoder = open_mode_encoder(scene.video, Coding(mode=mode, codec=codec, preset="ultrafast", keyint=3, **size))
    return [coded for frame in frames for coded in encoder.encode(frame)] + encoder.finish()


def _bodies(mode: str, codec: str) -> list[tuple[bytes, bool, bool]]:
    """What each record frames, whether it is a key, and whether it has stamps."""
    records = RecordReader().feed(b"".join(coded.data for coded in _coded(mode, codec)))
    writer, bodies = RecordWriter(mode, records[0].video), []
    writer._framed = lambda body, key, stamped: bodies.append((body, key, stamped))
    for record in records:
        writer.write(record.stamps, record.payload, key=record.key)
    return bodies


def records() -> Case:
    streams = [
        _bodies(*kind) for kind in (("aerial", "h264"), ("aerial", "h265"), ("fixed", "h265"), ("screen", "h264"))
    ]

    def case(rng: random.Random) -> None:
        bodies, writer = list(rng.choice(streams)), RecordWriter("aerial", _FLIGHT.video)
        at = rng.randrange(len(bodies))
        bodies[at] = (mutated(bodies[at][0], rng), *bodies[at][1:])
        data = b"".join(writer._framed(*body) for body in bodies)
        receiver = Receiver("native")
        receiver.feed(data if rng.random() < 0.9 else mutated(data, rng))
        receiver.finish()

    return case


def packets() -> Case:
    sample = slip.Deframer().feed((SAMPLES / "link" / "plain-v1.slip").read_bytes())
    streams = [list(map(Unwrapper(None).unwrap, each)) for each in (sample, packets_of(messages_of(20)))]

    def case(rng: random.Random) -> None:
        wrapper, receiver = Wrapper(None), LinkReceiver()
        for now, (_, kind, body) in enumerate(rng.choice(streams)):
            if rng.random() < 0.15:
                kind, body = rng.choice([kind] * 8 + list(Kind)), mutated(body, rng)
            for message in filter(
                None, receiver.feed(wrapper.wrap(kind, body), now / 10) if rng.random() < 0.9 else ()
            ):
                with contextlib.suppress(OverflyError):
                    (Overlay.unpacked if message.topic == Topic.OVERLAY else unpack_note)(message.data)

    return case


def standard() -> Case:
    streams = []
    for scheme, codec in (("udp", "h264"), ("rtp", "h264"), ("rtp", "h265")):
        packetiser = open_packetiser(scheme, _FLIGHT.video, codec)
        streams.append([packet for coded in _coded("standard", codec) for packet in packetiser.packets(coded)])

    def case(rng: random.Random) -> None:
        receiver = StandardReceiver()
        for packet in rng.choice(streams):
            changed = mutated(packet, rng) if rng.random() < 0.3 else packet
            receiver.feed(changed.ljust(len(packet), b"\0")[: len(packet)] if rng.random() < 0.9 else changed)

    return case


def config() -> Case:
    example = Path(__file__).resolve().parent.parent / "onboard" / "daemon" / "deploy" / "overfly.toml"
    texts = (SAMPLES / "daemon" / "config-v1.toml").read_bytes(), example.read_bytes().replace(b"\n#", b"\n", 1000)
    lines = [line.partition(b" #")[0] for line in texts[1].split(b"\n") if line[:1].strip()]

    def case(rng: random.Random) -> None:
        kept = [line for line in lines if line[:1] == b"[" or rng.random() < 0.3]
        with tempfile.NamedTemporaryFile(suffix=".toml") as file:
            file.write(mutated(rng.choice((texts[0], b"\n".join(kept))), rng))
            file.flush()
            load_config(Path(file.name)).check()

    return case


def _fuzz(target: Callable[[], Case], seconds: float, seed: int) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    case, findings, cases, slowest = target(), {}, 0, 0.0
    until = time.process_time() + seconds
    while (started := time.process_time()) < until:
        signal.setitimer(signal.ITIMER_PROF, HANG_S)  # Its signal ends the process, even in native code.
        try:
            with contextlib.suppress(OverflyError):
                case(random.Random(f"{seed} {cases}"))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            findings.setdefault((place.filename, place.lineno), f"case {cases}: {traceback.format_exc(limit=-4)}")
        cases, slowest = cases + 1, max(slowest, time.process_time() - started)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"fuzz {target.__name__}: {cases} cases, {len(findings)} findings; slowest {slowest:.2f} s, {peak_mb:.0f} MB")
    print(*findings.values(), sep="", end="", flush=True)
    raise SystemExit(bool(findings))


def run(seconds: float, seed: int) -> bool:
    """Whether every parser survived."""
    codes = []
    for target in (records, packets, standard, config):
        process = multiprocessing.get_context("spawn").Process(target=_fuzz, args=(target, seconds, seed))
        process.start()
        process.join()
        codes.append(process.exitcode)
        if process.exitcode < 0:
            print(f"fuzz {target.__name__}: crashed or hung (signal {-process.exitcode})")
    return not any(codes)
