"""Commands from the ground: checked, applied, saved, and only then confirmed."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from onboard.daemon.aiming import Aim
from onboard.daemon.camera import CameraPanel
from onboard.daemon.channel import Channel
from onboard.daemon.config import Config
from onboard.daemon.downlink import Downlink
from onboard.daemon.power import PowerMonitor
from onboard.daemon.saved import SavedSettings
from onboard.daemon.stages import Mailbox, Shift
from onboard.errors import InputError, OverflyError, StreamError
from onboard.stream.link.wire import Report, Topic, pack_note, unpack_note

_MIN_BITRATE = 2400  # Any lower, and the answer to the next command would take seconds.
_KEPT_ANSWERS = 64


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or abs(value) > 1e12:
        raise InputError("that setting needs a number")
    return float(value)


class Commands:
    """The ground repeats a command until it has the answer, so each carries an id and is carried out once."""

    def __init__(
        self, config: Config, channels: Sequence[Channel], link: Downlink, power: PowerMonitor, panel: CameraPanel
    ) -> None:
        self.bitrate_was_set = False
        self._config = config
        self._channels = channels
        self._link = link
        self._power = power
        self._panel = panel
        self._inbox: Mailbox[bytes] = Mailbox(8)
        self._answers: deque[tuple[int, bytes]] = deque(maxlen=_KEPT_ANSWERS)
        self._lasting: dict[str, Callable[[Any], None]] = {"bitrate": self._set_bitrate, "budget": self._set_budget}
        configured = {"bitrate": config.link.bitrate, "budget": config.power.budget_w}
        self.saved = SavedSettings(config.service.state, configured)
        self.saved.restore(lambda name, value: self._lasting[name](value))

    def hear(self, report: Report) -> None:
        for channel in self._channels:
            if report.keys >> channel.number & 1:
                channel.coder.request_key()
        if report.command:
            self._inbox.put(report.command)

    def work(self, shift: Shift) -> None:
        while shift.goes_on():
            if (data := self._inbox.get()) is not None:
                with contextlib.suppress(StreamError):
                    self._answer(unpack_note(data))

    def _answer(self, command: dict[str, Any]) -> None:
        number = command.pop("id", None)
        if not isinstance(number, int):
            return
        if (answer := dict(self._answers).get(number)) is None:
            error = None
            try:
                self._carry_out(command)
            except OverflyError as refusal:
                error = str(refusal)
            answer = pack_note({"id": number, "error": error})
            self._answers.append((number, answer))
        self._link.send_note(Topic.ANSWER, 0, answer)

    def _carry_out(self, command: dict[str, Any]) -> None:
        channel = command.pop("channel", 0)
        name, value = next(iter(command.items())) if len(command) == 1 else ("", None)
        if name in self._lasting:
            self._lasting[name](value)
            self.saved.save(name, value)
        elif name == "roi":
            self._set_roi(channel, value)
        elif name == "record" and isinstance(value, bool):
            self._panel.set_recording(value)
        else:
            raise InputError("give one of bitrate, budget, roi and record (true or false) in each command")

    def _set_bitrate(self, value: Any) -> None:
        ceiling = self._config.link.ceiling
        if not min(_MIN_BITRATE, ceiling) <= _number(value) <= ceiling:
            raise InputError(f"this link takes {_MIN_BITRATE} to {ceiling} bit/s; the rate is unchanged")
        self._link.set_limit(round(value))
        self.bitrate_was_set = True

    def _set_budget(self, value: Any) -> None:
        self._power.set_budget(None if value is None else _number(value))

    def _set_roi(self, number: Any, spellings: Any) -> None:
        if not isinstance(number, int) or not 0 <= number < len(self._channels):
            raise InputError(f"there is no such channel; use 0 to {len(self._channels) - 1}")
        if not isinstance(spellings, list) or not all(isinstance(text, str) for text in spellings):
            raise InputError('the ROI must be a list, such as ["100,80,64,48"]')
        channel = self._channels[number]
        channel.coder.aim = Aim.from_outside(spellings, channel.aimable_video())
