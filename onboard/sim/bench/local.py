"""A daemon started on this machine for one scenario, on the simulated board."""

from __future__ import annotations

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from onboard.errors import InputError
from onboard.frame import Video
from onboard.sim.bench.scenario import Scenario
from onboard.sim.board import Board, process_seconds

_STOP_S = 20.0
_KEPT_LOG_BYTES = 20_000


def free_udp_address() -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return f"udp://127.0.0.1:{probe.getsockname()[1]}"


def daemon_config(scenario: Scenario, video: Video, folder: Path, *, source: str, mavlink: str, link: str) -> str:
    coding = {name: getattr(scenario.coding, name) for name in ("mode", "codec", "preset", "keyint")}
    tables: dict[str, dict[str, object]] = {
        "[source]": {"input": source, **coding, **({"fov": video.camera.fov()[0]} if video.camera else {})},
        "mavlink": {"url": mavlink},
        "link": {"url": link, "bitrate": scenario.bitrate, "fec": scenario.fec},
        "power": {"sensors": str(folder / "sys"), "max_celsius": scenario.temperature},
        "archive": {"folder": str(folder / "archive")} if scenario.record else {},
    }
    lines = []
    for table, settings in tables.items():
        lines += [
            f"[{table}]",
            *(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in settings.items()),
        ]
    return "\n".join(lines) + "\n"


class LocalDaemon:
    """`command` is what stands for `overfly run`. Everything that it writes goes into `folder`."""

    def __init__(self, command: Sequence[str], config: str, folder: Path) -> None:
        self.board = Board(folder / "sys")
        self._closed = False
        self._log = folder / "daemon.log"
        (folder / "daemon.toml").write_text(config, "utf-8")
        words = [*command, "--config", str(folder / "daemon.toml")]
        try:
            with self._log.open("wb") as log:
                self._process = subprocess.Popen(
                    words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
        except OSError as error:
            raise InputError(f"cannot start {command[0]}: {error.strerror}; check --daemon") from error

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    @property
    def log(self) -> str:
        return self._log.read_bytes()[-_KEPT_LOG_BYTES:].decode(errors="replace")

    def warm_board(self) -> None:
        self.board.step(time.monotonic(), process_seconds(self._process.pid))

    def close(self) -> None:
        """Asks it to stop, as systemd would, then ends it and whatever it started."""
        if self._closed:
            return
        self._closed = True
        self._process.terminate()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_S)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
