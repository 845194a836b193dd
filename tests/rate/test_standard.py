"""Standard mode and the relay, as other people's players and KLV readers take them."""

import json
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import av
import klvdata
import numpy as np
import pytest
from stanag4609.player import scan_transport_file
from stanag4609.st0601 import decode_uas_local_set

from onboard.avframes import from_av
from onboard.codecs import nal
from onboard.errors import InputError
from onboard.flights import open_flight
from onboard.frame import psnr, squared_error
from onboard.ground.relay import Relay
from onboard.modes.base import Decoded
from onboard.stream.containers import open_container
from onboard.stream.live import MAX_DATAGRAM, open_packetiser
from tests.daemon.rig import free_port, until
from tests.rate.clips import SIZE, decode, encode, flight, pictures, sizes, timed
from tests.support import needs, overfly

CODECS = pytest.mark.parametrize("codec", ["h264", "h265"])


def flown(count=12):
    made, frames = flight()
    return made.video, frames[:count]


def written(path, video, results, codec):
    with open_container(path, video, codec) as container:
        for coded in results:
            container.write(coded)
    return path


def ffprobe(path):
    """Each stream, after decoding all of it with no complaint."""
    needs(shutil.which("ffprobe"), "ffmpeg")
    command = ["ffprobe", "-v", "error", "-count_frames", "-show_streams", "-of", "json", path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    return json.loads(done.stdout)["streams"]


def played(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def klv_packets(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(container.streams.data[0]) if packet.size]


def quality(frames, shown):
    return min(psnr([squared_error(frame.picture, from_av(each))]) for frame, each in zip(frames, shown, strict=True))


@contextmanager
def listening():
    """A port, and a function that gives the datagrams which have come to it."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as player:
        player.bind(("127.0.0.1", 0))
        player.setblocking(False)
        datagrams = []

        def arrived():
            try:
                while True:
                    datagrams.append(player.recv(65536))
            except BlockingIOError:
                return datagrams

        yield player.getsockname()[1], arrived


def through_gstreamer(datagrams, codec, folder):
    """The luma that QGroundControl's pipeline makes of RTP packets, fed from a file so that none can be lost."""
    needs(shutil.which("gst-launch-1.0"), "gstreamer1.0-tools", "gstreamer1.0-plugins-bad", "gstreamer1.0-libav")
    (folder / "rtp").write_bytes(b"".join(len(each).to_bytes(2, "big") + each for each in datagrams))
    caps = f"application/x-rtp-stream,media=video,clock-rate=90000,encoding-name={codec.upper()}"
    pipeline = f"filesrc location=rtp ! {caps} ! rtpstreamdepay ! rtp{codec}depay ! {codec}parse ! avdec_{codec}"
    command = ["gst-launch-1.0", "-q", *f"{pipeline} ! video/x-raw,format=I420 ! filesink location=yuv".split()]
    subprocess.run(command, cwd=folder, check=True, timeout=300, capture_output=True)
    return np.fromfile(folder / "yuv", np.uint8).reshape(-1, SIZE[1] * 3 // 2, SIZE[0])[:, : SIZE[1]]


@CODECS
def test_every_container_plays_each_frame_at_its_own_time(tmp_path, codec):
    times_ms = [0, 50, 100, 400, 411, 500]
    video, frames = flown(6)
    frames = [replace(frame, time_us=7_000_000 + 1000 * ms) for frame, ms in zip(frames, times_ms, strict=True)]
    results = encode(video, frames, codec=codec, qp=24, keyint=4)
    for suffix in (".ts", ".mp4", ".MKV"):
        path = written(tmp_path / f"out{suffix}", video, results, codec)
        stream, shown = ffprobe(path)[0], played(path)
        assert (stream["width"], stream["nb_read_frames"], stream["color_space"]) == (SIZE[0], "6", "smpte170m")
        assert [round(1000 * (each.time - shown[0].time)) for each in shown] == times_ms
        assert [each.key_frame for each in shown] == [True, False, False, False, True, False]
        assert quality(frames, shown) > 34


@CODECS
def test_every_reader_finds_each_frames_pose_in_the_klv(tmp_path, codec):
    video, frames = flown()
    path = written(tmp_path / "out.ts", video, encode(video, frames, codec=codec), codec)
    assert ffprobe(path)[1]["codec_name"] == "klv"
    assert len(scan_transport_file(path).samples) == len(frames)
    with open_flight(path) as again:
        assert again.video.camera.focal == pytest.approx(video.camera.focal, rel=1e-3)
        for frame, packet, back in zip(frames, klv_packets(path), again, strict=True):
            pose, (loose,) = frame.pose, klvdata.StreamParser(packet)
            values = {field.definition.tag: field.value for field in decode_uas_local_set(packet).fields}
            assert values[2].timestamp() == pytest.approx(pose.utc_us / 1e6, abs=1e-4)
            assert {5, 6, 7, 18, 19, 20, 23, 24, *range(82, 90)} <= values.keys()
            assert [values[13], loose.items[b"\x0d"].value.value] == pytest.approx([pose.position.lat] * 2, abs=1e-7)
            assert pose.position.offset_to(back.pose.position) == pytest.approx((0, 0), abs=0.02)
            assert back.pose.camera.matrix() == pytest.approx(pose.camera.matrix(), abs=1e-3)


def test_the_command_writes_a_stream_that_passes_the_stanag_4609_verifier(tmp_path):
    video, frames = flown()
    source = written(tmp_path / "in.ts", video, encode(video, frames, qp=15), "h264")
    done = overfly(
        "encode", source, "-o", tmp_path / "out.ts", "--codec=h264", "--bitrate=200k", "--roi=auto", "--json"
    )
    assert json.loads(done.stdout)["mode"] == "standard"
    verifier = shutil.which("stanag4609-verify", path=sys.prefix + "/bin")
    report = subprocess.run([verifier, "--profile", "structural", tmp_path / "out.ts"], capture_output=True, text=True)
    assert "Result: PASS" in report.stdout and "12 ST 0601" in report.stdout, report.stdout


@pytest.mark.parametrize(("size", "coded"), [((161, 97), (162, 98)), ((3, 2), (16, 16))])
@CODECS
def test_an_odd_or_tiny_picture_is_extended(codec, size, coded):
    results = encode(
        *timed([picture.fitted(*size) for picture in pictures(3)]), codec=codec, bitrate=90_000, roi=("auto",)
    )
    assert [(frame.width, frame.height) for frame in decode(results, codec)] == [coded] * 3


@CODECS
def test_gstreamer_plays_the_rtp_and_can_join_late(tmp_path, codec):
    video, frames = flown()
    results, packetiser = encode(video, frames, codec=codec, qp=20, keyint=6), open_packetiser("rtp", video, codec)
    sent = [packetiser.packets(coded) for coded in results]
    assert len(sent[0]) > 4 and max(len(each) for packets in sent for each in packets) <= MAX_DATAGRAM
    assert [sum(map(len, packets)) for packets in sent] == [packetiser.size(coded) for coded in results]
    shown = through_gstreamer([each for packets in sent[3:] for each in packets], codec, tmp_path)
    assert np.array_equal(shown[-6:], [from_av(frame).y for frame in decode(results, codec)[6:]])


@CODECS
def test_a_live_transport_stream_is_whole_packets_of_the_size_that_was_counted(tmp_path, codec):
    video, frames = flown()
    packetiser, datagrams = open_packetiser("udp", video, codec), []
    for coded in encode(video, frames, codec=codec, qp=24):
        counted, packets = packetiser.size(coded), packetiser.packets(coded)
        assert sum(map(len, packets)) == counted
        datagrams += packets
    assert {len(each) % 188 for each in datagrams} == {0}
    (tmp_path / "live.ts").write_bytes(b"".join(datagrams))
    assert quality(frames, played(tmp_path / "live.ts")) > 34
    assert len(klv_packets(tmp_path / "live.ts")) == len(frames)


@CODECS
def test_intra_refresh_sends_one_key_and_heals_a_loss_or_a_late_start(codec):
    video, frames = flown(40)
    results = encode(video, frames, codec=codec, qp=28, keyint=10, intra_refresh=True)
    assert [coded.key for coded in results] == [True] + [False] * 39
    assert sizes(results)[1:].max() < 0.6 * sizes(results)[0]
    assert all(any(nal.is_sps(unit, codec) for unit in nal.split(coded.data)) for coded in results[::10])
    shown = decode(results[:3] + results[8:], codec, {"err_detect": "0", "flags": "output_corrupt"})
    assert quality(frames[-5:], shown[-5:]) > 31
    joined_late = decode(results[20:], codec, {"err_detect": "0"})
    assert quality(frames[-5:], joined_late[-5:]) > 31


def _relayed(url, shown):
    with listening() as (port, arrived):
        with Relay(url.format(f"127.0.0.1:{port}")) as relay:
            for count, decoded in enumerate(shown, 1):
                relay.send(decoded)
                until(lambda: arrived() and relay.status()["frames"] == count)  # noqa: B023
        return arrived()


@CODECS
def test_the_relay_sends_rtp_that_gstreamer_plays(tmp_path, codec):
    video, frames = flown(6)
    datagrams = _relayed(f"rtp://{{}}?codec={codec}", [Decoded(0, frame, video) for frame in frames])
    shown = through_gstreamer(datagrams, codec, tmp_path)
    assert np.abs(shown.astype(int) - [frame.picture.y for frame in frames]).mean() < 2


def test_the_relay_runs_on_through_a_restart_of_the_aircraft_at_another_size(tmp_path):
    video, frames = flown(4)
    small = replace(video, width=128, height=72, camera=type(video.camera).from_fov(128, 72, 60))
    again = [Decoded(0, replace(frame, picture=frame.picture.resized(128, 72)), small) for frame in frames]
    datagrams = _relayed("udp://{}", [Decoded(0, frame, video) for frame in frames] + again)
    (tmp_path / "relayed.ts").write_bytes(b"".join(datagrams))
    shown = played(tmp_path / "relayed.ts")
    assert quality([*frames, *(each.frame for each in again)], shown) > 38
    assert np.diff([each.time for each in shown]) == pytest.approx(0.05)
    assert len(klv_packets(tmp_path / "relayed.ts")) == 8


@pytest.mark.parametrize(
    ("url", "phrase"),
    [
        ("tcp://127.0.0.1:5600", "rtp://"),
        ("rtp://127.0.0.1:0", "port"),
        ("rtp://127.0.0.1:5600?qp=3", "no setting 'qp'"),
        ("rtp://127.0.0.1:5600?codec=av1", "no codec"),
        ("udp://127.0.0.1:5600?bitrate=fast", "not a bit rate"),
    ],
)
def test_a_wrong_relay_address_is_refused(url, phrase):
    with pytest.raises(InputError, match=phrase):
        Relay(url)


def test_receive_relays_an_aerial_stream_with_its_klv(tmp_path):
    link, command = f"udp://127.0.0.1:{free_port()}", [sys.executable, "-m", "onboard"]
    video, frames = flown(60)
    source = written(tmp_path / "in.ts", video, encode(video, frames, qp=15), "h264")
    with listening() as (port, arrived):
        words = ["receive", link, "--relay", f"udp://127.0.0.1:{port}"]
        with subprocess.Popen(command + words, stdout=subprocess.PIPE, text=True) as ground:
            try:
                assert "listening" in ground.stdout.readline()
                done = overfly("run", "--source", source, "--link", link, "--codec=h264", "--preset=ultrafast")
                assert done.returncode == 0, done.stderr
                until(arrived)
            finally:
                ground.terminate()
        (tmp_path / "relayed.ts").write_bytes(b"".join(arrived()))
    assert [stream["codec_name"] for stream in ffprobe(tmp_path / "relayed.ts")] == ["h264", "klv"]
    with open_flight(tmp_path / "relayed.ts") as relayed:
        first = next(iter(relayed))
    sent = min(frames, key=lambda frame: np.hypot(*frame.pose.position.offset_to(first.pose.position)))
    assert psnr([squared_error(sent.picture, first.picture)]) > 30
