"""The daemon: builds every stage, watches over them, and stops them in the order that loses nothing.

capture -> coder ----> link <-> ground          one capture, coder and recording for each source
    \\---> recording -> disk
autopilot: poses, camera commands, warnings     supervisor: power, rate shares, arming, status
"""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

from onboard.daemon import systemd
from onboard.daemon.address import Address
from onboard.daemon.autopilot import AutopilotLink
from onboard.daemon.camera import CameraPanel
from onboard.daemon.capture import Opener, now_us, open_configured
from onboard.daemon.channel import Channel, CodedHook
from onboard.daemon.commands import Commands
from onboard.daemon.config import MIN_BITRATE, Config
from onboard.daemon.downlink import open_downlink
from onboard.daemon.flightlog import FlightLog
from onboard.daemon.heap import return_free_memory
from onboard.daemon.power import PERIOD_S, PowerMonitor
from onboard.daemon.stages import Notice, Shift, Stage
from onboard.stream.archive import recover
from onboard.stream.link.wire import Topic, pack_note

_STATUS_S = 1.0
_BRIEF_BELOW = 16_000  # On a link thinner than this, the whole status would hold up the picture.
_IDLE_S = 0.6
_PATIENCE_S = 20.0
_FINISH_S = 15.0
_DRAIN_S = 2.0
_TIDY_S = 10.0
_RADIO_FRESH_US = 2_000_000

_log = logging.getLogger(__name__)


class Daemon:
    """Making one checks all that can be checked; entering it starts it.

    `open_source` stands in for the configured inputs. `on_coded` is called on an encoder's thread for each frame.
    """

    def __init__(self, config: Config, *, open_source: Opener | None = None, on_coded: CodedHook | None = None) -> None:
        config.check()
        self._config = config
        self._channels: list[Channel] = []
        self._autopilot: AutopilotLink | None = None
        with contextlib.ExitStack() as opened:
            self._open(opened, open_source or open_configured, on_coded)
            self._opened = opened.pop_all()
        self._flight_log = FlightLog(config.log_folder) if config.log_folder else None
        self._supervisor = Stage("supervisor", self._supervise)
        self._log_stage = Stage("flight log", self._flight_log.work) if self._flight_log else None
        self._services = [
            Stage("link", self._link.work, _PATIENCE_S),
            Stage("back channel", self._link.listen),
            Stage("commands", self._commands.work),
            Stage("recovery", self._recover),
            Stage("memory", _tidy),
        ]
        if self._autopilot is not None:
            self._services.append(Stage("MAVLink", self._autopilot.work, _PATIENCE_S))
            self._services.append(Stage("signing", self._autopilot.keep_signing_state))
        self._producers = [stage for channel in self._channels for stage in channel.producers]
        self._consumers = [stage for channel in self._channels for stage in channel.consumers]
        self._stages = [*self._services, *self._consumers, *self._producers, self._supervisor]
        self._stages += [self._log_stage] if self._log_stage else []
        self._started_at = self._logged_at = self._note_at = time.monotonic()
        self._power_status = self._power.update(self._started_at)
        self._recovered = Notice()
        self._armed: bool | None = None
        self._announced: list[str] = []

    def _open(self, opened: contextlib.ExitStack, opener: Opener, on_coded: CodedHook | None) -> None:
        config = self._config
        self._link = open_downlink(config)
        opened.callback(self._link.close)
        self._panel = CameraPanel(self._channels, self._link, config)
        if config.mavlink.url is not None:
            records = config.archive.folder is not None  # Then a busy port must not keep it from starting.
            self._autopilot = AutopilotLink(config.mavlink, self._panel, config.service.state, patient=records)
            opened.callback(self._autopilot.port.close)
        for number in range(len(config.sources)):
            self._channels.append(Channel(number, config, self._link, self._autopilot, opener, on_coded))
            opened.callback(self._channels[-1].capture.close)
        self._power = PowerMonitor(config.power, [source.coding for source in config.sources])
        opened.callback(self._power.close)
        self._commands = Commands(config, self._channels, self._link, self._power, self._panel)
        self._link.on_report = self._commands.hear
        if config.archive.folder is not None:
            self._panel.set_recording(config.archive.record == "always")
        self._share_rate()
        for channel in self._channels:
            if channel.capture.video is not None and channel.needs_coder:
                channel.coder.prepare(channel.capture.video)

    def __enter__(self) -> Daemon:
        self._started_at = time.monotonic()
        for stage in self._stages:
            stage.start()
        systemd.notify("READY=1")
        return self

    def __exit__(self, *_: object) -> None:
        systemd.notify("STOPPING=1")
        _stop(self._producers, 1.0)  # A silent camera is not waited for.
        for channel in self._channels:
            channel.close_queues()
        _join(self._consumers, _FINISH_S)
        self._link.drain(_DRAIN_S + max(channel.coder.group_seconds for channel in self._channels))
        _stop([self._supervisor, *self._services, *self._consumers], 2.0)
        if self._flight_log is not None and self._log_stage is not None:
            self._flight_log.inbox.put(self.status())
            self._flight_log.inbox.close()
            self._log_stage.join(2.0)
        self._opened.close()

    @property
    def mavlink_address(self) -> Address | None:
        return self._autopilot.port.address if self._autopilot else None

    def wait(self, seconds: float | None = None, until: Callable[[], bool] = lambda: False) -> None:
        """Returns after this long, or sooner if every source has ended or `until` says so."""
        started = time.monotonic()
        while not until() and not all(channel.capture.ended for channel in self._channels):
            left = PERIOD_S if seconds is None else started + seconds - time.monotonic()
            if left <= 0:
                return
            time.sleep(min(left, PERIOD_S))

    def status(self) -> dict[str, Any]:
        """Described in docs/daemon.md. It counts what was really sent and written."""
        vehicle = self._autopilot and self._autopilot.state
        rates = [channel.coder.bitrate for channel in self._channels]
        return {
            "uptime": round(time.monotonic() - self._started_at, 1),
            "link": self._link.status()
            | {"ceiling": self._config.link.ceiling, "video_bitrate": sum(filter(None, rates)) or None},
            "sources": [channel.status() for channel in self._channels],
            "power": self._power_status.as_json(),
            "mavlink": vehicle and {"connected": vehicle.connected, "armed": vehicle.armed},
            "restarts": sum(stage.restarts for stage in self._stages),
            "faults": self._faults(),
        }

    def _faults(self) -> list[str]:
        faults = [self._link.fault, self._power_status.warning, self._commands.saved.fault, self._recovered.text]
        faults += [self._autopilot.port.fault] if self._autopilot else []
        faults += [self._flight_log.fault] if self._flight_log else []
        faults += [fault for channel in self._channels for fault in channel.faults()]
        return [fault for fault in faults + [stage.notice.text for stage in self._stages] if fault]

    def _recover(self, _: Shift) -> None:
        """Finishes what a power cut left open, while the new recording is already running."""
        if self._config.archive.folder is not None and (lines := recover(self._config.archive.folder)):
            self._recovered.post("; ".join(lines))

    def _supervise(self, shift: Shift) -> None:
        while shift.goes_on(PERIOD_S):
            now = time.monotonic()
            healthy = all([stage.check() for stage in self._stages])  # noqa: C419 (every stage must be checked)
            self._follow_vehicle(now)
            self._share_rate()
            self._announce()
            if now >= self._note_at:
                self._send_status(now)
            elif self._link.is_idle(_IDLE_S):  # So that the ground can tell a dead camera from a dead link.
                self._link.send_note(Topic.STATUS, 0, pack_note({"clock_us": now_us()}))
            if now - self._logged_at >= _STATUS_S:
                self._logged_at = now
                self._report(healthy)

    def _follow_vehicle(self, now: float) -> None:
        vehicle = self._autopilot and self._autopilot.state
        battery, radio = (vehicle.battery, vehicle.radio) if vehicle else (None, None)
        self._power_status = self._power.update(now, battery and battery.percent)
        self._link.adapt(now, radio.txbuf if radio and now_us() - radio.time_us < _RADIO_FRESH_US else None)
        for channel in self._channels:
            channel.apply(self._power_status.rung)
        # Only a change counts: a lost autopilot stops no recording, and the pilot's own start or stop stands.
        if vehicle and vehicle.armed is not None and vehicle.armed != self._armed:
            if self._config.archive.record == "armed" and (vehicle.armed or self._armed):
                self._panel.set_recording(vehicle.armed)
            self._armed = vehicle.armed

    def _share_rate(self) -> None:
        """Parts the link among the sources that are sending. One with a QP or ratio of its own is not steered."""
        sending = [channel for channel in self._channels if channel.is_sending] or self._channels
        total = self._link.video_bitrate(sum(channel.messages_a_second for channel in sending))
        for channel in self._channels:
            weights = sum(each.config.share for each in {*sending, channel})
            share = channel.coder.shedder.share = channel.config.share / weights
            coding = channel.config.coding
            if total is not None and (self._commands.bitrate_was_set or (coding.qp is None and coding.ratio is None)):
                channel.coder.bitrate = max(MIN_BITRATE, round(total * share))

    def _announce(self) -> None:
        faults = self._faults()
        for fault in faults:
            if fault not in self._announced:
                _log.warning("%s", fault)
                if self._autopilot is not None:
                    self._autopilot.warn(fault)
        self._announced = faults

    def _send_status(self, now: float) -> None:
        note: dict[str, Any] = {"clock_us": now_us()}
        if (self._link.target or _BRIEF_BELOW) >= _BRIEF_BELOW:
            note["status"] = self.status()
        self._note_at = now + max(_STATUS_S, self._link.send_note(Topic.STATUS, 0, pack_note(note)))

    def _report(self, healthy: bool) -> None:
        status = self.status()
        if self._flight_log is not None:
            self._flight_log.inbox.put(status)
        states = ", ".join(f"{source['name']} {source['state']}" for source in status["sources"])
        systemd.notify(f"STATUS={'; '.join([states, *status['faults']])}", *["WATCHDOG=1"] * healthy)


def _tidy(shift: Shift) -> None:
    while shift.goes_on(_TIDY_S):
        return_free_memory()


def _join(stages: list[Stage], seconds: float) -> None:
    until = time.monotonic() + seconds
    for stage in stages:
        stage.join(max(0.0, until - time.monotonic()))


def _stop(stages: list[Stage], seconds: float) -> None:
    for stage in stages:
        stage.stop()
    _join(stages, seconds)
