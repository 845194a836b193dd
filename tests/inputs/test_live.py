import contextlib
import re
import socket
import threading
import time
from itertools import count, islice, pairwise

import pytest

from onboard.camera import Camera
from onboard.coding import Coding
from onboard.errors import DeviceError, InputError
from onboard.frame import Video
from onboard.modes.standard import StandardEncoder
from onboard.sources import open_source
from onboard.stream.live import open_packetiser
from tools.power_cuts import number_in, numbered

VIDEO = Video(96, 64, camera=Camera.from_fov(96, 64, 50))


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def play(scheme, codec, send, stop, video=VIDEO):
    encoder = StandardEncoder(video, Coding(mode="standard", codec=codec, preset="ultrafast", keyint=10, qp=30))
    packetiser, started = open_packetiser(scheme, video, codec), time.monotonic()
    for index in count():
        if stop.wait(started + index / 30 - time.monotonic()):
            return
        for coded in encoder.encode(numbered(index, video)):
            for packet in packetiser.packets(coded):
                send(packet)


@contextlib.contextmanager
def running(work):
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,))
    thread.start()
    try:
        yield stop
    finally:
        stop.set()
        thread.join()


def take(source):
    frames = list(islice(source, 12))
    numbers = [number_in(frame.picture.y) for frame in frames]
    assert numbers == list(range(numbers[0], numbers[0] + 12))
    assert all(earlier.time_us < later.time_us for earlier, later in pairwise(frames))
    assert 0 < time.monotonic() - frames[-1].time_us / 1e6 < 60
    assert (source.video.width, source.video.fps) == (96, 30)
    return frames


@pytest.mark.parametrize(("scheme", "codec"), [("udp", "h264"), ("udp", "h265"), ("rtp", "h264"), ("rtp", "h265")])
def test_a_pushed_stream_is_joined_midway_and_its_silence_is_noticed(scheme, codec):
    port = free_port()
    with (
        socket.socket(type=socket.SOCK_DGRAM) as out,
        running(lambda stop: play(scheme, codec, lambda data: out.sendto(data, ("127.0.0.1", port)), stop)) as stop,
        open_source(f"{scheme}://127.0.0.1:{port}" + f"?codec={codec}" * (scheme == "rtp"), timeout=2) as source,
    ):
        frames = take(source)
        if scheme == "udp":
            assert [frame.pose.height for frame in frames] == [number_in(frame.picture.y) for frame in frames]
            assert source.video.camera.fov()[0] == pytest.approx(50, abs=0.01)
        if codec == "h264":
            stop.set()
            with pytest.raises(DeviceError, match=f"127.0.0.1:{port}"):
                list(source)


def test_a_stream_that_returns_at_another_size_is_not_scaled_but_opened_again():
    port, out = free_port(), socket.socket(type=socket.SOCK_DGRAM)

    def camera(video):
        return running(
            lambda stop: play("udp", "h264", lambda data: out.sendto(data, ("127.0.0.1", port)), stop, video)
        )

    with out:
        with camera(VIDEO):
            source = open_source(f"udp://127.0.0.1:{port}", timeout=20, frames=600)
        with camera(Video(128, 96)):
            with source, pytest.raises(DeviceError, match="from 96x64 to 128x96"):
                list(source)
            with open_source(f"udp://127.0.0.1:{port}", timeout=20) as source:
                assert next(iter(source)).picture.y.shape == (96, 128)


def serve_rtsp(listener, stop):
    """A camera that offers only RTP inside the RTSP connection."""
    description = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:track\r\n"
    with listener.accept()[0] as link, contextlib.suppress(OSError):
        while request := link.recv(4096).decode():
            status = "461 Unsupported Transport" if "client_port" in request else "200 OK"
            body = description * request.startswith("DESCRIBE")
            fields = [re.search(r"CSeq: \d+", request)[0], "Session: 1", f"Content-Length: {len(body)}"]
            fields += ["Transport: RTP/AVP/TCP;interleaved=0-1"] * ("interleaved" in request)
            link.sendall("\r\n".join([f"RTSP/1.0 {status}", *fields, "", body]).encode())
            if request.startswith("PLAY"):
                play("rtp", "h264", lambda data: link.sendall(b"$\0" + len(data).to_bytes(2, "big") + data), stop)
                return


def test_an_rtsp_camera_is_read_and_its_password_is_never_shown():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        address = f"rtsp://pilot:secret@127.0.0.1:{listener.getsockname()[1]}/live"
        with running(lambda stop: serve_rtsp(listener, stop)) as stop, open_source(address, timeout=20) as source:
            take(source)
            stop.set()
            with pytest.raises(DeviceError, match="/live") as failure:
                list(source)
        assert "secret" not in str(failure.value)
        with pytest.raises(DeviceError, match="nothing arrives") as failure:  # It now accepts, but never answers.
            open_source(address, timeout=0.3)
        assert "secret" not in str(failure.value)


@pytest.mark.parametrize("scheme", ["udp", "rtp"])
def test_a_port_where_nothing_arrives_fails_in_time(scheme):
    with pytest.raises(DeviceError, match="no video from"):
        open_source(f"{scheme}://127.0.0.1:{free_port()}", timeout=0.3)


@pytest.mark.parametrize(
    ("spec", "error", "phrase"),
    [
        ("/dev/v4l/by-id/usb-no-such-camera", DeviceError, "plug it in"),
        ("/dev/video250?size=big", InputError, "no camera setting"),
        ("udp://127.0.0.1", InputError, "no stream address"),
        ("udp://127.0.0.1:99999", InputError, "no stream address"),
        ("nosuch://127.0.0.1:5600", InputError, "no stream address"),
        ("rtp://127.0.0.1:5600?codec=vp8", InputError, "no codec"),
    ],
)
def test_a_bad_live_address_is_refused_before_anything_is_opened(spec, error, phrase):
    with pytest.raises(error, match=phrase):
        open_source(spec)
