import contextlib
import hashlib
import math
import socket
import threading
import time
from dataclasses import replace

import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.errors import DeviceError, InputError
from onboard.frame import Video
from onboard.telemetry.camera_protocol import CameraStatus, StreamStatus
from onboard.telemetry.node import MavlinkNode
from onboard.telemetry.signing import Signing
from tests.support import SAMPLES
from tests.telemetry.made import heartbeat, packed, pose_messages, truth

ACCEPTED, DENIED, UNSUPPORTED, FAILED = 0, 2, 3, 4
NAN = math.nan


class Actions:
    def __init__(self, url="rtp://10.0.0.2:5600", codec="h264"):
        self.now = CameraStatus((StreamStatus("main", Video(640, 320), url, codec, 300_000),), None, (8 << 30, 2 << 30))
        self.photos = 0
        self.fault = None

    def status(self):
        return self.now

    def set_recording(self, on):
        if self.fault:
            raise DeviceError(self.fault)
        self.now = replace(self.now, recording_s=1.5 if on else None)

    def set_streaming(self, stream, on):
        self.now = replace(self.now, streams=(replace(self.now.streams[0], running=on),))

    def take_photo(self):
        self.photos += 1

    def track(self, box):
        self.now = replace(self.now, tracked=box)


class Station:
    """A ground station made of pymavlink, which with a key also checks the camera's signatures."""

    def __init__(self, signing=None, phrase=None, **stream):
        self.actions, self.seconds = Actions(**stream), 0.0
        self.node = MavlinkNode(self.actions, system=1, signing=signing)
        self.link = mavlink.MAVLink(None, 255, 190)
        if phrase:
            self.link.signing.secret_key = hashlib.sha256(phrase.encode()).digest()
            self.link.signing.sign_outgoing, self.link.signing.timestamp = True, round((time.time() - 1420070400) * 1e5)

    def frame(self, command, *parameters, target=(1, 100)):
        given = [*parameters, *[NAN] * (7 - len(parameters))]
        return bytes(mavlink.MAVLink_command_long_message(*target, command, 0, *given).pack(self.link))

    def listen(self, seconds=0.0):
        heard = []
        for step in range(round(seconds * 10) + 1):
            self.seconds += 0.1 * bool(step)
            heard += [self.link.decode(bytearray(frame)) for frame in self.node.poll(round(self.seconds * 1e6))]
        return [message for message in heard if message.get_type() not in ("HEARTBEAT", "TIMESYNC")]

    def send(self, frame):
        self.node.receive(frame, round(self.seconds * 1e6))
        return self.listen()

    def command(self, *words, **options):
        return self.send(self.frame(*words, **options))


@pytest.mark.parametrize(("kind", "old"), [(259, 521), (260, 522), (261, 525), (262, 527), (269, 2504), (270, 2505)])
def test_old_and_new_requests_get_an_acknowledgement_and_then_the_message(kind, old):
    for words in ((512, kind), (old, 1), (old,)):
        ack, reply, *_ = Station().command(*words)
        assert (ack.command, ack.result, ack.target_system, ack.target_component) == (words[0], ACCEPTED, 255, 190)
        assert (reply.get_msgId(), reply.get_srcComponent()) == (kind, 100)


@pytest.mark.parametrize(
    ("words", "result"),
    [
        ((526, 1, 1), UNSUPPORTED),
        ((531, 2, 50), UNSUPPORTED),
        ((512, 271), UNSUPPORTED),
        ((512, 269, 2), DENIED),
        ((512, 263, 4), DENIED),
        ((2502, 9), DENIED),
        ((530, 0, 7), DENIED),
        ((2000, 0, -1, 1), DENIED),
        ((2004, 1.5, 0.5, 0.1), DENIED),
        ((2005, 0.2, 0.2, 0.2, 0.9), DENIED),
        ((2501,), ACCEPTED),
        ((511, 275, -1), ACCEPTED),
    ],
)
def test_every_command_is_acknowledged_once(words, result):
    acks = [message for message in Station().command(*words) if message.get_type() == "COMMAND_ACK"]
    assert [(ack.command, ack.result) for ack in acks] == [(words[0], result)]


def test_commands_for_others_get_no_answer_and_broadcast_captures_are_obeyed():
    station = Station()
    for command, target in ((2500, (1, 1)), (2500, (2, 100)), (400, (0, 0))):
        assert station.command(command, target=target) == []
    as_int = mavlink.MAVLink_command_int_message(0, 0, 0, 2500, 0, 0, 0, 0, 0, 0, 0, 0, 0)
    assert station.send(packed(as_int))[0].result == ACCEPTED
    assert station.actions.now.recording_s


@pytest.mark.parametrize(
    ("url", "codec", "kind", "uri"),
    [
        ("rtp://127.0.0.1:5601", "h264", 1, "udp://0.0.0.0:5601"),
        ("rtp://ground.local:5600", "h265", 1, "udp265://0.0.0.0:5600"),
        ("udp://10.0.0.2:5700", "h265", 3, "mpegts://0.0.0.0:5700"),
    ],
)
def test_the_address_is_one_that_the_asker_can_open(url, codec, kind, uri):
    stream = Station(url=url, codec=codec).command(512, 269)[1]
    assert (stream.type, stream.uri, stream.encoding) == (kind, uri, 1 + (codec == "h265"))


def test_a_failure_reaches_the_pilot_whole_and_only_once():
    station = Station()
    station.actions.fault = "the card is full; " * 5 + "Zürich :-)"
    heard = station.command(2500)
    texts = [message for message in heard if message.get_type() == "STATUSTEXT"]
    assert heard[-1].result == FAILED
    assert "".join(text.text for text in texts) == station.actions.fault.replace("ü", "?")
    assert [(text.chunk_seq, len(text.text)) for text in texts] == [(0, 50), (1, 50), (2, 0)]
    assert len(station.command(2500)) == 1


def test_photos_repeat_on_an_interval_but_not_on_a_retry():
    station = Station()
    for number in (7, 7, 0, 0):
        station.command(2000, 0, 0, 1, number)
    assert station.actions.photos == 3
    station.command(2000, 0, 0.5, 4)
    station.listen(5)
    assert station.actions.photos == 7
    station.node.photo_taken("a.jpg", truth(0), 0)
    (captured,) = station.listen()
    assert (captured.file_url, captured.lat, captured.relative_alt) == ("a.jpg", 472_500_000, 40_500)
    assert station.command(512, 263, 0)[1].file_url == "a.jpg"


def test_tracking_is_reported_unasked_and_a_lost_target_is_an_error():
    station = Station()
    station.command(2004, 0.95, 0.5, 0.1)
    assert station.actions.now.tracked == pytest.approx((0.85, 0.3, 1, 0.7))
    assert [message.tracking_status for message in station.listen(1.2)] == [1, 1]
    station.actions.track(None)
    assert station.listen(0.5)[0].tracking_status == 2
    assert station.command(2010)[1].tracking_status == 0
    assert station.listen(2) == []


def test_with_a_key_only_a_fresh_signed_command_is_obeyed():
    station = Station(Signing("open sesame"), "open sesame")
    forger = Station(phrase="guess")
    forger.link.signing.timestamp += 10**9  # Would shut out the real sender, if it were believed.
    for frame in (Station().frame(2000, 0, 0, 1), forger.frame(2000, 0, 0, 1)):
        assert station.send(frame)[0].result == DENIED
    signed = station.frame(2000, 0, 0, 1)
    assert [station.send(signed)[0].result for _ in range(2)] == [ACCEPTED, DENIED]
    assert (station.actions.photos, station.node.state(0).refused) == (1, 3)
    assert station.link.signing.goodsig_count >= 4


def test_a_command_cannot_be_played_back_after_a_restart(tmp_path):
    signing = Signing("open sesame", tmp_path / "state.json")
    before = Station(signing, "open sesame")
    signed = before.frame(2500)
    assert before.send(signed)[0].result == ACCEPTED
    signing.save()
    after = Station(Signing("open sesame", tmp_path / "state.json"), "open sesame")
    assert after.send(signed)[0].result == DENIED
    assert after.command(2500)[0].result == ACCEPTED


def test_the_signing_state_sample_opens_and_a_damaged_one_is_kept(tmp_path):
    assert Signing("x", SAMPLES / "telemetry" / "signing-1.json").next_stamp() == 200_000_000_000_001
    (tmp_path / "state").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        Signing("x", tmp_path / "state")
    assert (tmp_path / "state").read_text() == "{"


def test_once_the_autopilot_signs_nobody_else_can_speak_for_it():
    node, autopilot = MavlinkNode(signing=Signing("k")), Station(phrase="k").link
    autopilot.srcSystem = autopilot.srcComponent = 1
    node.receive(packed(heartbeat(), system=9), 0)
    node.receive(heartbeat(armed=True).pack(autopilot), 0)
    node.receive(b"".join(map(packed, [heartbeat(armed=False), *pose_messages(truth(0), 5)])), 0)
    assert (node.state(0).armed, node.pose_at(0)) == (True, None)


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def serve(node, actions, port, stop):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(0.02)
        reported = 0
        while not stop.is_set():
            now_us = time.monotonic_ns() // 1000
            for index in range(reported, reported := actions.photos):
                node.photo_taken(f"{index}.jpg", truth(0), now_us)
            for frame in node.poll(now_us):
                link.sendto(frame, ("127.0.0.1", port))
            with contextlib.suppress(TimeoutError):
                node.receive(link.recv(4096), time.monotonic_ns() // 1000)


def test_mavsdk_finds_and_drives_the_camera():
    from mavsdk import ComponentType, Configuration, Mavsdk
    from mavsdk.plugins.camera import Camera, Mode

    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    sdk = Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION))
    sdk.add_any_connection(f"udpin://127.0.0.1:{port}")
    actions, stop, captures = Actions(), threading.Event(), []
    thread = threading.Thread(target=serve, args=(MavlinkNode(actions, system=1), actions, port, stop))
    thread.start()
    try:
        camera = Camera(until(sdk.get_systems)[0])
        (found,) = until(lambda: camera.camera_list().cameras)
        assert (found.component_id, found.model_name, found.horizontal_resolution_px) == (100, "Overfly", 640)
        camera.subscribe_capture_info(lambda info, _: captures.append(info))
        camera.take_photo(100)
        assert until(lambda: captures)[0].position.latitude_deg == pytest.approx(47.25)
        camera.set_mode(100, Mode.PHOTO)
        camera.start_video(100)
        camera.stop_video_streaming(100, 1)
        camera.track_rectangle(100, 0.25, 0.25, 0.5, 0.75)
        assert (actions.now.recording_s, actions.now.streams[0].running) == (1.5, False)
        assert actions.now.tracked == (0.25, 0.25, 0.5, 0.75)
        camera.stop_video(100)
        camera.start_video_streaming(100, 1)
        camera.track_point(100, 0.5, 0.5, 0.125)
        assert actions.now.tracked == (0.375, 0.25, 0.625, 0.75)
        camera.track_stop(100)
        assert actions.now == Actions().now
        assert until(lambda: camera.get_video_stream_info(100).settings.uri) == "udp://0.0.0.0:5600"
        assert camera.get_storage(100).available_storage_mib == 2048
    finally:
        stop.set()
        thread.join()
        sdk.destroy()
