"""The addresses of links and autopilots."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from onboard.errors import InputError

SCHEMES = ("udp", "tcp", "serial")
DEFAULT_BAUD = 57600
_BAUDS = range(1200, 12_000_001)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str = ""
    port: int = 0
    device: str = ""
    baud: int = DEFAULT_BAUD

    def __str__(self) -> str:
        if self.scheme == "serial":
            return f"serial://{self.device}?baud={self.baud}"
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def _serial(text: str, rest: str) -> Address:
    found = re.fullmatch(r"(/[^?\0]+)(?:\?baud=([0-9]{1,9}))?", rest, re.IGNORECASE)
    if not found or int(found[2] or DEFAULT_BAUD) not in _BAUDS:
        raise InputError(f"{text!r} is not a serial port; write serial:///dev/ttyUSB0?baud=57600 (1200 baud or more)")
    return Address("serial", device=found[1], baud=int(found[2] or DEFAULT_BAUD))


def _network(text: str, scheme: str, rest: str) -> Address:
    try:
        parts = urlsplit(f"//{rest}")
        host, port = (parts.hostname or "127.0.0.1").encode("idna").decode(), parts.port
        if port is not None and parts.netloc == rest.rstrip("/") and re.fullmatch(r"[\w.:%-]+", host):
            return Address(scheme, host, port)
    except ValueError:
        pass
    raise InputError(f"{text!r} needs a host and a port up to 65535; write such as {scheme}://127.0.0.1:5600")


def parse_address(text: str, schemes: Sequence[str] = SCHEMES) -> Address:
    """A host that is left out is loopback."""
    scheme, slashes, rest = text.strip().partition("://")
    scheme = scheme.lower()
    if not slashes or scheme not in schemes:
        forms = ("serial:///dev/ttyX?baud=N" if each == "serial" else f"{each}://HOST:PORT" for each in schemes)
        raise InputError(f"{text!r} is not an address that works here; use {' or '.join(forms)}")
    return _serial(text, rest) if scheme == "serial" else _network(text, scheme, rest)
