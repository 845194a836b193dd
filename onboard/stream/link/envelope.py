"""What surrounds every packet: a session and a checksum or, with a shared key, encryption and a replay counter."""

from __future__ import annotations

import os
import zlib
from collections import Counter
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from onboard.errors import InputError
from onboard.textfile import read_text

VERSION = 1
_SEALED = 8
_PLAIN_SESSION, _CHECKSUM = 2, 4
_SEALED_SESSION, _COUNTER, _TAG = 7, 5, 16
_REPLAY_WINDOW = 1024  # Packets by which one may be late and still count as new.
_KEPT_SESSIONS = 1024
_MIN_KEY_CHARACTERS = 32


class Kind(IntEnum):
    BARE = 0  # Data for which no repair will come.
    DATA = 1
    REPAIR = 2
    REPORT = 3


class Packet(NamedTuple):
    session: bytes
    kind: Kind
    body: bytes


def read_key(path: Path) -> bytes:
    """A shared key: the text of a file, less its white space and letter case."""
    key = "".join(read_text(path, "key file", 4096).split()).lower()
    if len(key) < _MIN_KEY_CHARACTERS:
        raise InputError(f"the key in {path} is under {_MIN_KEY_CHARACTERS} characters; use 'openssl rand -hex 32'")
    return key.encode()


def _cipher(key: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(HKDF(SHA256(), 32, salt=None, info=b"overfly link 1").derive(key))


def overhead(*, sealed: bool) -> int:
    return 1 + (_SEALED_SESSION + _COUNTER + _TAG if sealed else _PLAIN_SESSION + _CHECKSUM)


class Wrapper:
    """Wraps one session's packets. The session is random, so no nonce is used twice under a key."""

    def __init__(self, key: bytes | None, session: bytes | None = None) -> None:
        self.session = session or os.urandom(_SEALED_SESSION if key else _PLAIN_SESSION)
        self._cipher = _cipher(key) if key else None
        self._count = 0

    def wrap(self, kind: Kind, body: bytes) -> bytes:
        if self._cipher is None:
            packet = bytes([VERSION << 4 | kind]) + self.session + body
            return packet + zlib.crc32(packet).to_bytes(_CHECKSUM, "big")
        first, nonce = bytes([VERSION << 4 | _SEALED | kind]), self.session + self._count.to_bytes(_COUNTER, "big")
        self._count += 1
        return first + nonce + self._cipher.encrypt(nonce, body, first)


class _RefusedError(Exception):
    """Why a packet cannot be used."""


class Unwrapper:
    """Checks packets. `refused` counts those that fail by reason, and `reason` is the latest."""

    def __init__(self, key: bytes | None) -> None:
        self.refused: Counter[str] = Counter()
        self.reason: str | None = None
        self._cipher = _cipher(key) if key else None
        self._seen: dict[bytes, tuple[int, int]] = {}  # The highest count, and a bit for each one below it.

    def unwrap(self, packet: bytes) -> Packet | None:
        try:
            session, body = self._open(packet)
        except _RefusedError as error:
            self.reason = str(error)
            self.refused[self.reason] += 1
            return None
        kind = packet[0] & 7
        return Packet(session, Kind(kind), body) if kind <= Kind.REPORT else None

    def _open(self, packet: bytes) -> tuple[bytes, bytes]:
        if not packet or packet[0] >> 4 != VERSION or len(packet) < overhead(sealed=bool(packet[0] & _SEALED)):
            raise _RefusedError("packets are not Overfly's, or are from a newer version; check the sender")
        if packet[0] & _SEALED:
            return self._unseal(packet)
        if zlib.crc32(packet[:-_CHECKSUM]).to_bytes(_CHECKSUM, "big") != packet[-_CHECKSUM:]:
            raise _RefusedError("packets arrive damaged; check the radio and its baud rate")
        if self._cipher is not None:
            raise _RefusedError("packets are not encrypted; give the sender the key too")
        return packet[1 : 1 + _PLAIN_SESSION], packet[1 + _PLAIN_SESSION : -_CHECKSUM]

    def _unseal(self, packet: bytes) -> tuple[bytes, bytes]:
        if self._cipher is None:
            raise _RefusedError("packets are encrypted; give the sender's key with --key")
        nonce = packet[1 : 1 + _SEALED_SESSION + _COUNTER]
        try:
            body = self._cipher.decrypt(nonce, packet[1 + len(nonce) :], packet[:1])
        except InvalidTag:
            raise _RefusedError("packets are damaged or use another key; give both ends the same key") from None
        self._admit(nonce[:_SEALED_SESSION], int.from_bytes(nonce[_SEALED_SESSION:], "big"))
        return nonce[:_SEALED_SESSION], body

    def _admit(self, session: bytes, count: int) -> None:
        """Called only for authentic packets, so a forgery cannot move the window."""
        highest, seen = self._seen.get(session, (-1, 0))
        if count > highest:
            highest, seen = count, seen << min(count - highest, _REPLAY_WINDOW)
        if highest - count >= _REPLAY_WINDOW or seen >> highest - count & 1:
            raise _RefusedError("packets are replays of earlier ones")
        self._seen.pop(session, None)
        self._seen[session] = highest, (seen | 1 << highest - count) & (1 << _REPLAY_WINDOW) - 1
        if len(self._seen) > _KEPT_SESSIONS:
            del self._seen[next(iter(self._seen))]
