"""Overfly as a component on a vehicle's MAVLink network: bytes go in, poses and frames to send come out."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

from onboard.pose import Attitude, Pose
from onboard.telemetry.camera_protocol import CameraActions, CameraProtocol
from onboard.telemetry.framing import Framer, Message, is_signed, mavlink, sender
from onboard.telemetry.rates import RateRequests
from onboard.telemetry.signing import Signing
from onboard.telemetry.track import DOWNWARD
from onboard.telemetry.vehicle import Vehicle

_BEAT_S = 1.0
_LISTEN_S = 1.5  # How long to wait for the vehicle's system id before taking 1.
_SILENCE_S = 5.0
_HISTORY_S = 30.0
_REPEAT_S = 30.0  # The pilot hears the same warning no more often.
_TEXT_BYTES, _TEXT_CHUNKS = 50, 4
_MAX_PEERS, _MAX_WAITING = 16, 256
_NO_VOLTAGE = 65535
_NOT_AIRCRAFT = (
    mavlink.MAV_TYPE_GCS,
    mavlink.MAV_TYPE_ANTENNA_TRACKER,
    mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
    mavlink.MAV_TYPE_GIMBAL,
    mavlink.MAV_TYPE_ADSB,
    mavlink.MAV_TYPE_CAMERA,
)


class Battery(NamedTuple):
    volts: float | None
    amps: float | None
    percent: float | None


class Radio(NamedTuple):
    """The last RADIO_STATUS. `txbuf` is the percentage of the radio's buffer that is free."""

    txbuf: int
    rssi: int
    remote_rssi: int
    errors: int
    time_us: int


@dataclass(frozen=True)
class VehicleState:
    """`armed` keeps its last value while the autopilot is silent. `refused` counts frames that failed signing."""

    connected: bool = False
    armed: bool | None = None
    battery: Battery | None = None
    radio: Radio | None = None
    reboots: int = 0
    noise_bytes: int = 0
    refused: int = 0


def _battery(millivolts: list[int], message: Message) -> Battery:
    known = [part for part in millivolts if part != _NO_VOLTAGE]
    amps = None if message.current_battery == -1 else message.current_battery / 100
    percent = message.battery_remaining if 0 <= message.battery_remaining <= 100 else None
    return Battery(sum(known) / 1000 or None, amps, percent if sum(known) else None)


def _is_autopilot(message: Message) -> bool:
    is_beat = message.get_msgId() == mavlink.MAVLINK_MSG_ID_HEARTBEAT
    return is_beat and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID and message.type not in _NOT_AIRCRAFT


class MavlinkNode:
    """Follows one autopilot: that of `system`, or else the first one heard. Times are microseconds on any steady clock.

    It has no thread or lock, so its caller must make one call at a time.
    """

    def __init__(
        self,
        camera: CameraActions | None = None,
        *,
        system: int | None = None,
        component: int = 100,
        mount: Attitude = DOWNWARD,
        signing: Signing | None = None,
    ) -> None:
        self._system, self._mount, self._signing = system, mount, signing
        self._packer = mavlink.MAVLink(None, system or 1, component)
        self._waiting: deque[Message] = deque(maxlen=_MAX_WAITING)
        self._camera = None if camera is None else CameraProtocol(camera, self._waiting.append, self._warn)
        self._framers: dict[Hashable, Framer] = {}
        self._state = VehicleState()
        self._vehicle: Vehicle | None = None
        self._rates: RateRequests | None = None
        self._vehicle_signs = False
        self._heard_at = -math.inf
        self._started_at: float | None = None
        self._next_beat = -math.inf
        self._pings: deque[int] = deque(maxlen=4)
        self._warned: dict[str, float] = {}
        self._text_id = 0

    def receive(self, data: bytes, now_us: int, peer: Hashable = None) -> None:
        """Takes bytes as they arrive. Give each sender on a shared port its own `peer`."""
        framer = self._framers[peer] = self._framers.pop(peer, Framer())
        if len(self._framers) > _MAX_PEERS:
            del self._framers[next(iter(self._framers))]
        skipped = framer.skipped
        for message in framer.feed(data):
            self._take(message, now_us / 1e6)
        if framer.skipped > skipped:
            self._state = replace(self._state, noise_bytes=self._state.noise_bytes + framer.skipped - skipped)

    def poll(self, now_us: int) -> list[bytes]:
        """The frames to send now. Call it after each `receive`, and ten times a second."""
        now = now_us / 1e6
        self._started_at = now if self._started_at is None else self._started_at
        if not (self._system or self._vehicle) and now - self._started_at < _LISTEN_S:
            return []
        if now >= self._next_beat:
            self._beat(now)
        if self._rates is not None and now - self._heard_at < _SILENCE_S:
            self._waiting.extend(self._rates.due(now))
        if self._camera is not None:
            self._camera.poll(now)
        return [self._packed(self._waiting.popleft()) for _ in range(len(self._waiting))]

    def pose_at(self, time_us: int) -> Pose | None:
        return None if self._vehicle is None else self._vehicle.track.pose_at(time_us / 1e6, self._mount)

    def state(self, now_us: int) -> VehicleState:
        connected = now_us / 1e6 - self._heard_at < _SILENCE_S
        return replace(self._state, connected=connected, battery=self._state.battery if connected else None)

    def warn(self, text: str, now_us: int) -> None:
        """Tells the pilot, unless the same was said in the last half minute."""
        self._warn(text, now_us / 1e6)

    def photo_taken(self, name: str | None, pose: Pose | None, now_us: int) -> None:
        """Reports the end of a `take_photo`: the file's name, or None if it failed."""
        if self._camera is not None:
            self._camera.photo_taken(name, pose, now_us / 1e6)

    def _warn(self, text: str, now: float) -> None:
        self._warned = {said: at for said, at in self._warned.items() if now - at < _REPEAT_S}
        if text in self._warned:
            return
        self._warned[text] = now
        data = " ".join(text.split()).encode("ascii", "replace")[: _TEXT_BYTES * _TEXT_CHUNKS - 1]
        self._text_id = self._text_id % 65535 + 1
        # A chunk that is not full marks the end of a long text.
        starts = range(0, len(data) + 1, _TEXT_BYTES) if len(data) > _TEXT_BYTES else [0]
        for index, start in enumerate(starts):
            chunk, text_id = data[start : start + _TEXT_BYTES], self._text_id if len(starts) > 1 else 0
            self._waiting.append(
                mavlink.MAVLink_statustext_message(mavlink.MAV_SEVERITY_WARNING, chunk, text_id, index)
            )

    def _packed(self, message: Message) -> bytes:
        packer = self._packer
        if self._signing is not None:
            packer.signing.secret_key, packer.signing.sign_outgoing = self._signing.key, True
            packer.signing.timestamp = self._signing.next_stamp()
        frame = bytes(message.pack(packer))
        packer.seq = (packer.seq + 1) % 256
        return frame

    def _beat(self, now: float) -> None:
        self._next_beat = now + _BEAT_S
        kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER if self._camera is None else mavlink.MAV_TYPE_CAMERA
        beat = mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, mavlink.MAV_STATE_ACTIVE, 3)
        self._waiting.appendleft(beat)  # Autopilots route replies only to an address that they have heard.
        if self._vehicle is not None:
            self._pings.append(round(now * 1e9))
            self._waiting.append(mavlink.MAVLink_timesync_message(0, self._pings[-1]))
            self._vehicle.track.forget(now - _HISTORY_S)

    def _take(self, message: Message, now: float) -> None:
        frame, kind = bytes(message.get_msgbuf()), message.get_msgId()
        verified = self._signing is not None and is_signed(frame) and self._signing.accepts(frame, sender(message))
        trusted = verified or self._signing is None
        if kind in (mavlink.MAVLINK_MSG_ID_COMMAND_LONG, mavlink.MAVLINK_MSG_ID_COMMAND_INT):
            self._command(message, trusted, now)
        elif kind == mavlink.MAVLINK_MSG_ID_RADIO_STATUS:  # Radios add it themselves, and have no key.
            radio = Radio(message.txbuf, message.rssi, message.remrssi, message.rxerrors, round(now * 1e6))
            self._state = replace(self._state, radio=radio)
        elif trusted or not (is_signed(frame) or self._vehicle_signs):
            if _is_autopilot(message):
                self._meet(sender(message), verified, now)
            if self._vehicle is not None and sender(message)[0] == self._vehicle.address[0]:
                self._telemetry(self._vehicle, message, now)
        else:
            self._state = replace(self._state, refused=self._state.refused + 1)

    def _command(self, message: Message, trusted: bool, now: float) -> None:
        packer = self._packer
        ours = message.target_system in (0, packer.srcSystem) and message.target_component in (0, packer.srcComponent)
        if self._camera is not None and ours:
            self._state = replace(self._state, refused=self._state.refused + (not trusted))
            self._camera.command(message, trusted, now)

    def _meet(self, address: tuple[int, int], verified: bool, now: float) -> None:
        """Locks on to an autopilot. One that signs takes the place of one that does not."""
        if self._system not in (None, address[0]):
            return
        if self._vehicle is None or (verified and not self._vehicle_signs and address != self._vehicle.address):
            self._vehicle, self._packer.srcSystem = Vehicle(address), address[0]
            self._heard_at = -math.inf
        if address == self._vehicle.address:
            self._vehicle_signs |= verified
            if now - self._heard_at >= _SILENCE_S:
                self._rates, self._next_beat = RateRequests(address, now), now
            self._heard_at = now

    def _telemetry(self, vehicle: Vehicle, message: Message, now: float) -> None:
        vehicle.take(message, now)
        if vehicle.clock.reboots != self._state.reboots:
            self._state = replace(self._state, reboots=vehicle.clock.reboots)
            self._rates = RateRequests(vehicle.address, now)
        if self._rates is not None:
            self._rates.heard(message.get_msgId())
        if sender(message) == vehicle.address:
            self._from_autopilot(vehicle, message, now)

    def _from_autopilot(self, vehicle: Vehicle, message: Message, now: float) -> None:
        kind = message.get_msgId()
        if kind == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
            self._state = replace(self._state, armed=bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED))
        elif kind == mavlink.MAVLINK_MSG_ID_SYS_STATUS:
            self._state = replace(self._state, battery=_battery([message.voltage_battery], message))
        elif kind == mavlink.MAVLINK_MSG_ID_BATTERY_STATUS and message.id == 0:
            self._state = replace(self._state, battery=_battery(message.voltages, message))
        elif kind == mavlink.MAVLINK_MSG_ID_TIMESYNC and message.tc1 == 0:
            self._waiting.append(mavlink.MAVLink_timesync_message(round(now * 1e9), message.ts1))
        elif kind == mavlink.MAVLINK_MSG_ID_TIMESYNC and message.ts1 in self._pings:
            vehicle.clock.round_trip(message.ts1 / 1e9, message.tc1 / 1e9, now)
