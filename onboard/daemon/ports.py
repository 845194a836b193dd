"""UDP, TCP and serial behind one interface. Once open, a port never raises: it reports a fault and heals itself."""

from __future__ import annotations

import contextlib
import ipaddress
import math
import os
import select
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Protocol

import serial

from onboard.daemon.address import Address
from onboard.daemon.devices import steady_name
from onboard.errors import DeviceError

Arrival = tuple[bytes, Hashable]

_RETRY_S = 0.5
_CONNECT_S = 1.0
_PEER_LIFE_S = 10.0
_MAX_PEERS = 8
_READ_BYTES = 65536
_READ_PACKETS = 256
_UDP_BUFFER = 1 << 22
_TCP_PENDING = 1 << 18
_TCP_DEAD_MS = 5000
_TCP_YIELD_S = 1.0  # A listener lets a new caller replace one that has been silent this long.


class Port(ABC):
    """One thread may read while another writes. Keep reading, since that is when a lost port is reopened."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.fault: str | None = None

    def read(self, timeout: float) -> list[bytes]:
        return [data for data, _ in self.read_from(timeout)]

    @abstractmethod
    def read_from(self, timeout: float) -> list[Arrival]:
        """What has arrived, each piece with its sender."""

    @abstractmethod
    def write(self, data: bytes, peer: Hashable = None) -> bool:
        """Sends all of `data` or none, and never waits. With no `peer`, a listener answers all that it heard lately."""

    @abstractmethod
    def close(self) -> None: ...

    def _fail(self, error: Exception) -> None:
        number = getattr(error, "errno", None) or 0
        reason = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or str(error)
        self.fault = f"{self.address}: {reason}; trying again"


def _wait(readers: list[Any], writers: list[Any], timeout: float) -> set[int]:
    """The descriptors that are ready. Unlike `select`, `poll` works past descriptor 1023."""
    poller = select.poll()
    for each in readers:
        poller.register(each, select.POLLIN | (select.POLLOUT if each in writers else 0))
    return {descriptor for descriptor, _ in poller.poll(1000 * max(timeout, 0))}


def resolve(address: Address) -> tuple[socket.AddressFamily, Any]:
    """IPv4 if the host has both kinds of address, so that both ends make the same choice."""
    family, _, _, _, place = min(socket.getaddrinfo(address.host, address.port), key=lambda found: found[0])
    return family, place


def bind(address: Address, kind: socket.SocketKind) -> socket.socket:
    bound = None
    try:
        family, place = resolve(address)
        bound = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(place)
        if family == socket.AF_INET and ipaddress.ip_address(place[0]).is_multicast:
            bound.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(place[0]) + bytes(4))
        if kind == socket.SOCK_STREAM:
            bound.listen(64)
    except OSError as error:
        if bound is not None:
            bound.close()
        remedy = "use an address of this machine, and a port that is free"
        raise DeviceError(f"cannot listen on {address}: {error.strerror}; {remedy}") from error
    return bound


class _Udp(Port):
    def __init__(self, address: Address, listen: bool, patient: bool) -> None:
        super().__init__(address)
        self._socket: socket.socket | None = None
        self._destination: Any = None
        self._peers: dict[Hashable, float] = {}
        self._patient = patient
        self._open = self._listen if listen else self._aim
        self._open()

    def _listen(self) -> None:
        try:
            bound = bind(self.address, socket.SOCK_DGRAM)
        except DeviceError as error:
            if not self._patient:
                raise
            self.fault = f"{error}; trying again"
            return
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
        self._socket, self.address, self.fault = bound, replace(self.address, port=bound.getsockname()[1]), None

    def _aim(self) -> None:
        """The socket is left unconnected, so that it outlives a change of this machine's address."""
        try:
            family, self._destination = resolve(self.address)
            self._socket = socket.socket(family, socket.SOCK_DGRAM)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UDP_BUFFER)
        except OSError as error:
            self._fail(error)

    def read_from(self, timeout: float) -> list[Arrival]:
        if self._socket is None:
            time.sleep(max(timeout, _RETRY_S))
            self._open()
            return []
        arrivals: list[Arrival] = []
        if _wait([self._socket], [], timeout):
            with contextlib.suppress(OSError):
                while len(arrivals) < _READ_PACKETS:
                    arrivals.append(self._socket.recvfrom(_READ_BYTES, socket.MSG_DONTWAIT))
        now = time.monotonic()
        peers = self._peers | {peer: now for _, peer in arrivals}
        self._peers = dict([item for item in peers.items() if now - item[1] < _PEER_LIFE_S][:_MAX_PEERS])
        return arrivals

    def write(self, data: bytes, peer: Hashable = None) -> bool:
        places: list[Any] = [peer or self._destination] if peer or self._destination else list(self._peers)
        sent = False
        for place in places if self._socket is not None else ():
            assert self._socket is not None
            try:
                self._socket.sendto(data, socket.MSG_DONTWAIT, place)
                sent, self.fault = True, None
            except OSError as error:
                self._fail(error)
        return sent

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()


class _Connection(Protocol):
    def fileno(self) -> int: ...

    def close(self) -> None: ...


class _Stream(Port):
    """A TCP connection or a serial port."""

    def __init__(self, address: Address, listen: bool) -> None:
        super().__init__(address)
        self._lock = threading.Lock()
        self._connection: _Connection | None = None
        self._pending = bytearray()
        self._device = address.device
        self._room = _TCP_PENDING if address.scheme == "tcp" else address.baud // 20  # Half a second.
        self._tried_at = self._heard_at = -math.inf
        self._listener = bind(address, socket.SOCK_STREAM) if listen and address.scheme == "tcp" else None
        if self._listener is None:
            self._reopen()
        else:
            self._listener.setblocking(False)
            self.address = replace(address, port=self._listener.getsockname()[1])

    def _reopen(self) -> None:
        self._tried_at = time.monotonic()
        try:
            if self._listener is not None:
                self._adopt(_tuned(self._listener.accept()[0]))
            elif self.address.scheme == "tcp":
                self._adopt(_tuned(socket.create_connection((self.address.host, self.address.port), _CONNECT_S)))
            else:
                self._device = steady_name(self._device)
                self._adopt(serial.Serial(self._device, self.address.baud, timeout=0, exclusive=True))
            self.fault, self._heard_at = None, time.monotonic()
        except (OSError, ValueError) as error:  # pyserial refuses a baud rate with ValueError.
            self._fail(error)

    def _adopt(self, connection: _Connection | None) -> None:
        with self._lock:
            old, self._connection = self._connection, connection
            self._pending.clear()
        if old is not None:
            with contextlib.suppress(OSError):
                old.close()

    def read_from(self, timeout: float) -> list[Arrival]:
        now = time.monotonic()
        if self._connection is None and self._listener is None and now - self._tried_at >= _RETRY_S:
            self._reopen()
        connection = self._connection
        listener = self._listener if connection is None or now - self._heard_at > _TCP_YIELD_S else None
        waiting = [each for each in (connection, listener) if each is not None]
        ready = _wait(waiting, [connection] if self._pending else [], timeout)
        if connection is not None and connection.fileno() in ready:
            return self._exchange(connection)
        if ready:
            self._reopen()
        return []

    def _exchange(self, connection: _Connection) -> list[Arrival]:
        try:
            with self._lock:
                self._flush(connection)
            if not _wait([connection], [], 0):
                return []
            if not (data := os.read(connection.fileno(), _READ_BYTES)):
                raise ConnectionError("the other end has gone")
        except BlockingIOError:
            return []
        except OSError as error:
            self._fail(error)
            self._adopt(None)
            return []
        self._heard_at = time.monotonic()
        return [(data, None)]

    def _flush(self, connection: _Connection) -> None:
        with contextlib.suppress(BlockingIOError):
            if self._pending:
                del self._pending[: os.write(connection.fileno(), self._pending)]

    def write(self, data: bytes, peer: Hashable = None) -> bool:
        with self._lock:
            if self._connection is None:
                return False
            fits = len(self._pending) <= self._room
            if fits:
                self._pending += data
            try:
                self._flush(self._connection)
            except OSError:  # The reader meets the same fault, and reopens.
                return False
            return fits

    def close(self) -> None:
        self._adopt(None)
        if self._listener is not None:
            self._listener.close()


def _tuned(connection: socket.socket) -> socket.socket:
    connection.setblocking(False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # Without it, Linux waits a quarter of an hour for a peer that has gone.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _TCP_DEAD_MS)
    return connection


def open_port(address: Address, listen: bool, *, patient: bool = False) -> Port:
    """Raises `DeviceError` only if it cannot listen. A peer or a serial port that is absent may yet appear.

    A `patient` UDP listener waits for its port in the same way.
    """
    return _Udp(address, listen, patient) if address.scheme in ("udp", "rtp") else _Stream(address, listen)
