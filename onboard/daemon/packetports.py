"""Ports that keep the link's packets whole, whatever carries them."""

from __future__ import annotations

import re
from collections.abc import Hashable

from onboard.daemon.address import Address
from onboard.daemon.ports import Arrival, open_port
from onboard.stream.link import slip

_IP_HEADER, _IP6_HEADER, _UDP_HEADER, _TCP_HEADER = 20, 40, 8, 32
_TS_TABLE = re.compile(rb"\x47\x40\x00.\x00\x00\xb0", re.DOTALL)  # How MPEG-TS opens its list of programs.


def header_bytes(address: Address) -> int:
    """What the network or the framing adds to each packet."""
    if address.scheme == "serial":
        return slip.OVERHEAD
    network = _IP6_HEADER if ":" in address.host else _IP_HEADER
    return network + (_TCP_HEADER + slip.OVERHEAD if address.scheme == "tcp" else _UDP_HEADER)


class PacketPort:
    """`met_ts` is set when a byte stream turns out to carry MPEG-TS, which is not framed."""

    def __init__(self, address: Address, listen: bool) -> None:
        self.port = open_port(address, listen)
        self.met_ts = False
        self._deframer = None if address.scheme in ("udp", "rtp") else slip.Deframer()

    def read(self, timeout: float) -> list[Arrival]:
        arrivals = self.port.read_from(timeout)
        if self._deframer is None:
            return arrivals
        self.met_ts |= any(_TS_TABLE.search(data) for data, _ in arrivals)
        return [(packet, peer) for data, peer in arrivals for packet in self._deframer.feed(data)]

    def write(self, packet: bytes, peer: Hashable = None) -> bool:
        return self.port.write(packet if self._deframer is None else slip.framed(packet), peer)
