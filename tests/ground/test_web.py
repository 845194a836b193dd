"""The page's server: who may ask, what a stalled viewer can hold, and the status formats."""

import http.client
import json
import re
import socket
import threading
from urllib.parse import urlsplit

import cv2
import numpy as np
import pytest

from onboard.daemon.config import LinkConfig
from onboard.errors import InputError
from onboard.ground import web
from onboard.ground.metrics import prometheus
from onboard.ground.station import Station
from onboard.ground.web import PageServer
from tests.daemon.rig import Camera, flying, until

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def rig():
    with flying(Camera(), link=LinkConfig(bitrate=200_000)) as rig, PageServer(rig.station, "127.0.0.1:0") as rig.page:
        rig.more_frames()
        yield rig


def ask(page, path, body=None, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(page.url).port, timeout=60)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        reply = connection.getresponse()
        reply.body = reply.read()
        return reply
    finally:
        connection.close()


def test_status_is_there_as_json_and_as_prometheus_metrics(rig):
    until(lambda: rig.station.status()["air"] and rig.station.status()["link"]["state"] == "up")
    frames = json.loads(ask(rig.page, "/status.json").body)["channels"][0]["frames"]
    lines = ask(rig.page, "/metrics").body.decode().splitlines()
    samples = dict(line.split() for line in lines if not line.startswith("#"))
    assert float(samples['overfly_frames_decoded_total{channel="0"}']) >= frames >= 5
    assert 0 < float(samples["overfly_air_target_bits_per_second"]) <= 200_000
    for name in samples:
        assert any(re.fullmatch(rf"# TYPE {name.partition('{')[0]} (gauge|counter)", line) for line in lines)


def test_metrics_leave_out_whatever_is_not_a_number():
    air = {"link": 3, "sources": [{"psnr": "1\nforged 1", "captured": 10**400}, None], "power": {"watts": 4.5}}
    text = prometheus({"link": {"state": "lost"}, "air": air})
    assert [line for line in text.splitlines() if line[0] != "#"] == [
        "overfly_link_up 0",
        "overfly_air_power_watts 4.5",
    ]


def test_the_picture_is_the_decoded_one(rig):
    reply = until(lambda: (reply := ask(rig.page, "/picture.jpg")).status == 200 and reply)
    grey = cv2.imdecode(np.frombuffer(reply.body, np.uint8), cv2.IMREAD_GRAYSCALE)
    luma = rig.frames[int(reply.headers["X-Serial"]) - 1].frame.picture.y
    assert np.abs(grey * (219 / 255) + 16 - luma).mean() < 2


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        (JSON | {"Origin": "http://elsewhere.example"}, 403),
        (JSON | {"Origin": "http://127.0.0.1:1"}, 403),
        (JSON | {"Origin": "null"}, 403),
        (JSON | {"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({}, 415),
    ],
)
def test_no_command_is_taken_from_another_origin(rig, headers, status):
    assert ask(rig.page, "/command", b'{"bitrate": 55000}', headers).status == status
    assert rig.daemon.status()["link"]["limit"] == 200_000


def test_a_script_on_this_machine_may_command_and_is_told_of_mistakes(rig):
    assert ask(rig.page, "/command", b'{"bitrate": 200000}', JSON).status == 204
    for body in (b"", b"[1]", b"\xff", b"[" * 10_000, b'{"bitrate": NaN}', b'{"roi": ["x"]}'):
        assert ask(rig.page, "/command", body, JSON).status == 400
    assert ask(rig.page, "/command", b"", JSON | {"Content-Length": "99999999"}).status == 400


def test_only_the_pages_own_files_are_served_and_only_under_a_local_name(rig):
    assert "default-src 'self'" in ask(rig.page, "/").headers["Content-Security-Policy"]
    assert {ask(rig.page, path).status for path in ("/../web.py", "/%2e%2e/web.py", "/page/main.js")} == {404}
    assert ask(rig.page, "/status.json", headers={"Host": "127.0.0.1.rebound.example"}).status == 403


def test_off_loopback_everything_needs_the_token():
    with Station("udp://127.0.0.1:0") as station, PageServer(station, "0.0.0.0:0") as page:
        assert len(page.token) >= 20 and page.url.endswith(f"/?token={page.token}")
        for path in ("/", "/status.json", "/metrics", "/picture.jpg", "/seen.png?token=wrong", "/?token=%C3%A9"):
            assert ask(page, path).status == 401
        assert ask(page, "/command", b"{}", JSON).status == 401
        cookie = ask(page, f"/?token={page.token}").headers["Set-Cookie"]
        assert "HttpOnly" in cookie and "SameSite=Strict" in cookie
        for headers in ({"Cookie": f"a=b; {cookie.split(';')[0]}"}, {"Authorization": f"Bearer {page.token}"}):
            assert ask(page, "/metrics", headers=headers).status == 200
        with pytest.raises(InputError, match="16 or more"):
            PageServer(station, "127.0.0.1:0", "short")


def test_stalled_viewers_harm_no_one_and_are_freed(rig, monkeypatch):
    monkeypatch.setattr(web._Handler, "timeout", 2)

    def viewers():
        return sum(thread.name == "viewer" for thread in threading.enumerate())

    stalled = [socket.create_connection(("127.0.0.1", urlsplit(rig.page.url).port)) for _ in range(60)]
    for at, connection in enumerate(stalled[20:]):  # Some ask for much and never read, and some never finish asking.
        connection.sendall(b"GET /main.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1500 if at < 2 else b"GET /sta")
    assert ask(rig.page, "/status.json").status == 200
    assert len(rig.page._viewers) <= web.MAX_CONNECTIONS
    rig.more_frames()
    until(lambda: viewers() == 0)
    for connection in stalled:
        connection.close()


def test_overlays_stop_using_the_link_when_the_viewer_has_gone(rig):
    until(lambda: json.loads(ask(rig.page, "/overlay.json").body))
    until(lambda: not rig.daemon._link.wants_overlays)
