"""Standard streams into the ground's receiver, with no socket and no clock."""

from dataclasses import replace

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
