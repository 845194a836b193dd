"""MAVLink 2 signing. pymavlink signs; its check is not used, as one forged frame can make it shut out a sender."""

from __future__ import annotations

import hashlib
import hmac
import json
import re
import time
from pathlib import Path

from onboard.errors import InputError
from onboard.outputs import replacing
from onboard.textfile import read_text

_TICKS_PER_S = 100_000
_EPOCH_S = 1_420_070_400  # 2015
_NEW_STREAM_LAG = 60 * _TICKS_PER_S
_STATE_VERSION = 1


class Signing:
    """A shared secret, and the times already seen. `secret` is 64 hex digits, or a phrase whose SHA-256 is the key.

    `state` is a file that carries the times over a restart, so that old frames cannot be played back after one.
    """

    def __init__(self, secret: str, state: Path | None = None) -> None:
        if not secret:
            raise InputError("the MAVLink signing key is empty; give a passphrase or 64 hex digits")
        is_hex = re.fullmatch(r"[0-9a-fA-F]{64}", secret)
        self.key = bytes.fromhex(secret) if is_hex else hashlib.sha256(secret.encode()).digest()
        self._state = state
        self._newest = 0
        self._streams: dict[str, int] = {}
        self._saved: dict[str, int] = {}
        if state is not None and state.exists():
            self._load(state)

    def _load(self, state: Path) -> None:
        try:
            saved = json.loads(read_text(state, "signing state"))
            if saved["version"] != _STATE_VERSION:
                raise ValueError(saved["version"])
            self._streams = {str(stream): int(stamp) for stream, stamp in saved["streams"].items()}
            self._newest, self._saved = int(saved["newest"]), dict(self._streams)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(f"the signing state {state} is damaged or from a later version; delete it") from error

    def save(self) -> None:
        """Writes the state if it has changed. It waits for the disk, so call it from a thread that may."""
        streams = dict(self._streams)
        if self._state is not None and streams != self._saved:
            with replacing(self._state) as scratch:
                scratch.write_text(json.dumps({"version": _STATE_VERSION, "newest": self._newest, "streams": streams}))
            self._saved = streams

    def next_stamp(self) -> int:
        """A time that rises with every call, even on a board whose clock was never set."""
        self._newest = max(self._newest + 1, round((time.time() - _EPOCH_S) * _TICKS_PER_S))
        return self._newest

    def accepts(self, frame: bytes, sender: tuple[int, int]) -> bool:
        """Whether a signed frame was signed with this key, and has not been seen before."""
        if not hmac.compare_digest(hashlib.sha256(self.key + frame[:-6]).digest()[:6], frame[-6:]):
            return False
        stream, stamp = f"{sender[0]}/{sender[1]}/{frame[-13]}", int.from_bytes(frame[-12:-6], "little")
        if stamp <= self._streams.get(stream, self.next_stamp() - _NEW_STREAM_LAG):
            return False
        self._streams[stream], self._newest = stamp, max(self._newest, stamp)
        return True
