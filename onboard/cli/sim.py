"""`overfly sim`: writes a simulated flight to files, or plays it live."""

from __future__ import annotations

import argparse
import math
import time
from contextlib import ExitStack, closing
from pathlib import Path

from onboard.cli.options import add_force, positive_float, positive_int
from onboard.cli.reporting import ticking
from onboard.errors import InputError
from onboard.sim.autopilot import Autopilot
from onboard.sim.files import write_flight
from onboard.sim.footage import Footage, Replayed, Simulated
from onboard.sim.live import Clock, LiveAutopilot, LiveCamera, open_mavlink, open_video
from onboard.sim.settings import FLIGHT_SETTINGS, make_scene
from onboard.sim.worker import Worker

_DEFAULT_SECONDS = 10
_MOST_FRAMES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="write the video, logs and truth here")
    add_force(parser)
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--seconds", type=positive_float, metavar="N", help="default 10 to files, and endless live")
    length.add_argument("--frames", type=positive_int, metavar="N", help="the length in frames instead")
    live = parser.add_argument_group("live play")
    live.add_argument("--video", metavar="URL", help="send the camera to udp:// or rtp://, or serve it on tcp://")
    live.add_argument("--mavlink", metavar="URL", help="be the autopilot on udp://, tcp://, serial:// or pty")
    live.add_argument("--replay", type=Path, metavar="INPUT", help="play this recorded flight, over and over")
    live.add_argument("--telemetry", type=Path, metavar="FILE", help="the recorded flight's log")
    flight = parser.add_argument_group("flight")
    for name, help_text in FLIGHT_SETTINGS.items():
        flight.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=help_text)


def run(args: argparse.Namespace) -> int:
    settings = {name: value for name in FLIGHT_SETTINGS if (value := getattr(args, name)) is not None}
    if (args.output is None) == (args.video is None and args.mavlink is None):
        raise InputError("give either -o DIR to write files, or --video and --mavlink to play live")
    if args.replay and (settings or args.output):
        raise InputError("--replay plays a recording live as it is; drop -o and the flight's settings")
    if args.replay and not args.video:
        raise InputError("--replay needs somewhere to send its pictures; add --video URL")
    if args.telemetry and not args.replay:
        raise InputError("--telemetry belongs to a recorded flight; add --replay INPUT")
    if args.output is None:
        footage = Replayed(args.replay, args.telemetry) if args.replay else Simulated(make_scene(settings))
        with closing(footage):
            _play(footage, args)
        return 0
    scene = make_scene(settings)
    frames = args.frames or (args.seconds or _DEFAULT_SECONDS) * scene.video.fps
    if frames > _MOST_FRAMES:
        raise InputError(f"a flight can have at most {_MOST_FRAMES} frames; shorten it")
    with ticking() as progress:
        paths = write_flight(scene, args.output, max(round(frames), 1), overwrite=args.force, progress=progress)
    print(*paths, sep="\n")
    return 0


def _play(footage: Footage, args: argparse.Namespace) -> None:
    seconds = args.frames / footage.video.fps if args.frames else args.seconds or math.inf
    with ExitStack() as stack:
        video = args.video and stack.enter_context(closing(open_video(args.video)))
        mavlink = args.mavlink and stack.enter_context(closing(open_mavlink(args.mavlink)))
        flags = {"--source": video and video.address, "--mavlink": mavlink and mavlink.address}
        words = " ".join(f"{flag} '{address}'" for flag, address in flags.items() if address)
        lens = f" --fov {footage.video.camera.fov()[0]:.4g}" if footage.video.camera else ""
        print(f"Playing. Give the daemon: {words}{lens}", flush=True)
        clock = Clock()
        workers: list[Worker] = [LiveCamera(footage, video, clock)] if video else []
        workers += [LiveAutopilot(Autopilot(footage.pose_at), mavlink, clock)] if mavlink else []
        for worker in workers:
            stack.enter_context(worker)
        while clock() < seconds:
            time.sleep(0.05)
            for worker in workers:
                worker.check()
