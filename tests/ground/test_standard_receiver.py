"""Standard streams into the ground's receiver, with no socket and no clock."""

from dataclasses import replace

import pytest

from onboard.codecs.decoder import VideoDecoder
from onboard.ground.standard import StandardReceiver
from onboard.pose import Pose, Position
from onboard.stream.live import open_packetiser
from tests.rate.clips import encode, pictures, timed


def sent(count, scheme="udp", posed=(), **settings):
    """Each frame's datagrams, and the picture that a decoder makes of it when nothing is lost."""
    video, frames = timed(pictures(count), live=True)
    for index in posed:
        frames[index] = replace(frames[index], pose=Pose(Position(47, 8), height=10.0 + index))
    results, codec = encode(video, frames, **{"qp": 30} | settings), settings.get("codec", "h264")
    packetiser, decoder = open_packetiser(scheme, video, codec), VideoDecoder(codec)
    return [packetiser.packets(coded) for coded in results], [whole(decoder.decode(coded.data)) for coded in results]


def whole(picture):
    return b"".join(plane.tobytes() for plane in picture)


def received(groups, receiver=None):
    receiver = receiver or StandardReceiver()
    return [decoded.frame for group in groups for datagram in group for decoded in receiver.feed(datagram)]


def test_each_picture_has_its_own_pose_or_none():
    groups, _ = sent(9, posed=(0, 1, 2, 5))
    heights = [frame.pose and round(frame.pose.height) for frame in received(groups)]
    assert heights == [10, 11, 12, None, None, 15, None, None]


def cut(groups, start, count):
    """Single packets, less a run of them that begins at the `start`th of the video and holds `count` of those."""
    stream = b"".join(datagram for group in groups for datagram in group)
    packets = [stream[at : at + 188] for at in range(0, len(stream), 188)]
    video = [at for at, packet in enumerate(packets) if (packet[1] & 31, packet[2]) == (1, 0)]
    return [packets[: video[start]] + packets[video[start + count] :]] if start + count < len(video) else None


@pytest.mark.parametrize(("codec", "qp"), [("h264", 44), ("h265", 44), ("h265", 26)])
def test_a_loss_that_the_video_counter_misses_shows_no_wrong_picture(codec, qp):
    groups, right = sent(40, codec=codec, qp=qp, keyint=1000)
    streams = list(filter(None, (cut(groups, start, 16) for start in range(60))))
    assert len(streams) > 20
    for stream in streams:
        shown = [whole(frame.picture) for frame in received(stream)]
        assert shown == right[: len(shown)] and len(shown) < 39


def test_with_no_check_the_lengths_and_the_other_counters_show_such_a_loss(monkeypatch):
    monkeypatch.setattr("onboard.stream.mpegts.pes_crc", lambda _: b"")
    groups, right = sent(14, posed=range(14), codec="h265", qp=22, keyint=1000)
    for stream in filter(None, (cut(groups, start, 16) for start in range(0, 90, 2))):
        shown = [whole(frame.picture) for frame in received(stream)]
        assert shown == right[: len(shown)]


def test_the_key_that_follows_a_loss_is_shown():
    groups, right = sent(16, posed=range(16), keyint=5)
    shown = [whole(frame.picture) for frame in received(groups[:4] + groups[10:])]
    assert shown == right[:3] + right[10:15]


@pytest.mark.parametrize("scheme", ["udp", "rtp"])
def test_h264_intra_refresh_is_joined_late_and_heals_to_the_exact_picture(scheme):
    groups, right = sent(60, scheme, keyint=10, intra_refresh=True)
    shown = [whole(frame.picture) for frame in received(groups[3:25] + groups[26:34] + groups[35:])]
    held = scheme == "udp"  # A transport stream's picture waits for the next.
    assert shown == right[19 : 25 - held] + right[49 : 60 - held]


def test_h265_intra_refresh_cannot_be_joined_late_and_the_fault_says_why():
    groups, _ = sent(25, "rtp", codec="h265", keyint=5, intra_refresh=True)
    assert not received(groups[3:], receiver := StandardReceiver())
    assert receiver.needs_key and "--codec h264, or without --intra-refresh" in receiver.fault
