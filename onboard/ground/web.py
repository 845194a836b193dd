"""Serves the ground page: who may ask, and how much a viewer may hold."""

from __future__ import annotations

import contextlib
import hmac
import ipaddress
import re
import secrets
import socket
import threading
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

from onboard.daemon.address import parse_address
from onboard.daemon.ports import bind
from onboard.daemon.stages import POLL_S, Shift, Stage
from onboard.errors import InputError
from onboard.frame import Picture, Video
from onboard.ground.site import Query, Reply, Site, refusal
from onboard.ground.station import Station

MAX_CONNECTIONS = 48
_IDLE_S = 5.0
_MAX_BODY = 16_384
_LOOPBACK_HOST = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_GUARDS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class PageServer:
    """Off loopback every request needs the token, and one is made up if none is given. `url` has it."""

    def __init__(self, station: Station, place: str = "127.0.0.1:8080", token: str | None = None) -> None:
        if token is not None and not re.fullmatch(r"[\w.~-]{16,}", token, re.ASCII):
            raise InputError("the token needs 16 or more letters and digits; make one with 'openssl rand -hex 16'")
        place = place.lower().removeprefix("http://")
        address = parse_address(f"http://{':' * place.isdecimal()}{place}", ["http"])
        self.site = Site(station)
        self._listener = bind(address, socket.SOCK_STREAM)
        host, port = self._listener.getsockname()[:2]
        bound = ipaddress.ip_address(host)
        self.token = token or (None if bound.is_loopback else secrets.token_urlsafe(18))
        self.cookie = f"overfly-{port}"
        shown = replace(address, host=socket.gethostname() if bound.is_unspecified else host, port=port)
        self.url = f"{shown}/" + (f"?token={self.token}" if self.token else "")
        self._viewers: dict[socket.socket, threading.Thread] = {}  # The one served longest ago comes first.
        self._lock = threading.Lock()
        self._stages = [Stage("page", self._accept), Stage("chart", self.site.keep_chart)]

    def __enter__(self) -> PageServer:
        for stage in self._stages:
            stage.start()
        return self

    def __exit__(self, *_: object) -> None:
        for stage in self._stages:
            stage.stop()
            stage.join(_IDLE_S)
        self._listener.close()
        for thread in self._evict(keep=0):
            thread.join(_IDLE_S)

    def compare(self, picture: Picture, video: Video, caption: str) -> None:
        """Shows a second picture beside the live one. Call it for each frame."""
        self.site.compare(picture, video, caption)

    def served(self, connection: socket.socket) -> None:
        with self._lock:
            if connection in self._viewers:
                self._viewers[connection] = self._viewers.pop(connection)

    def _accept(self, shift: Shift) -> None:
        self._listener.settimeout(POLL_S)
        while shift.goes_on():
            with contextlib.suppress(TimeoutError, ConnectionError):
                connection, peer = self._listener.accept()
                self._evict(keep=MAX_CONNECTIONS - 1)
                thread = threading.Thread(target=self._serve, args=(connection, peer), name="viewer", daemon=True)
                with self._lock:
                    self._viewers[connection] = thread
                thread.start()

    def _evict(self, keep: int) -> list[threading.Thread]:
        """Cuts off the idlest viewers, so that stalled ones can never lock out a new one."""
        with self._lock:
            idlest = list(self._viewers)[: max(0, len(self._viewers) - keep)]
            for connection in idlest:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
            return [self._viewers.pop(connection) for connection in idlest]

    def _serve(self, connection: socket.socket, peer: Any) -> None:
        try:
            with contextlib.suppress(OSError):
                _Handler(connection, peer, self)
        finally:
            with self._lock:
                self._viewers.pop(connection, None)
                connection.close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server_version, sys_version = "Overfly", ""
    timeout = _IDLE_S
    disable_nagle_algorithm = True

    def __init__(self, connection: socket.socket, peer: Any, page: PageServer) -> None:
        self._page = page
        super().__init__(connection, peer, page)  # type: ignore[arg-type]  # It never looks at its server.

    def do_GET(self) -> None:
        path, query = self._target()
        if refused := self._check_viewer(query):
            self._reply(refused)
        elif path == "/" and self._page.token and "token" in query:  # The page's own requests then carry the cookie.
            cookie = f"{self._page.cookie}={self._page.token}; Path=/; HttpOnly; SameSite=Strict"
            self._reply(self._page.site.get(path, query)._replace(headers=(("Set-Cookie", cookie),)))
        else:
            self._reply(self._page.site.get(path, query))

    def do_POST(self) -> None:
        path, query = self._target()
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 9 and int(length) <= _MAX_BODY):
            self.close_connection = True
            self._reply(refusal(HTTPStatus.BAD_REQUEST, f"a command needs a length of at most {_MAX_BODY} bytes"))
            return
        body = self.rfile.read(int(length))
        self._reply(self._check_viewer(query) or self._check_origin() or self._page.site.post(path, body))

    def log_message(self, *_: Any) -> None:
        """Requests are not logged: there are dozens a second, and one holds the token."""

    def _target(self) -> tuple[str, Query]:
        path, _, query = self.path.partition("?")
        return path, dict(parse_qsl(query))

    def _check_viewer(self, query: Query) -> Reply | None:
        token = self._page.token
        if token is None:  # Another site's name could be pointed at 127.0.0.1.
            local = _LOOPBACK_HOST.fullmatch(self.headers.get("Host", ""))
            return None if local else refusal(HTTPStatus.FORBIDDEN, "open this page as localhost or 127.0.0.1")
        cookies = dict(part.strip().partition("=")[::2] for part in self.headers.get("Cookie", "").split(";"))
        bearer = self.headers.get("Authorization", "").removeprefix("Bearer ")
        offers = (query.get("token", ""), cookies.get(self._page.cookie, ""), bearer)
        if any(hmac.compare_digest(offer.encode(), token.encode()) for offer in offers):
            return None
        return refusal(HTTPStatus.UNAUTHORIZED, "this page needs its token; open the address that 'receive' printed")

    def _check_origin(self) -> Reply | None:
        host = self.headers.get("Host")
        if self.headers.get("Origin") not in (None, f"http://{host}", f"https://{host}"):
            return refusal(HTTPStatus.FORBIDDEN, "commands are taken only from this page")
        if self.headers.get_content_type() != "application/json":  # Which no other site's form can send.
            return refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send the command as application/json")
        return None

    def _reply(self, reply: Reply) -> None:
        self.send_response(reply.status)
        described = {"Content-Type": reply.kind, "Content-Length": str(len(reply.body))}
        for name, value in (*_GUARDS.items(), *(described.items() if reply.body else ()), *reply.headers):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.body)
        if reply.status < HTTPStatus.BAD_REQUEST:
            self._page.served(self.connection)
