"""A link in simulated time, with frames of realistic sizes. The daemon's benchmark uses it too."""

import random
from dataclasses import dataclass, field

from onboard.stream.link.pacing import Pacer
from onboard.stream.link.receiver import LinkReceiver
from onboard.stream.link.sender import LinkSender
from onboard.stream.link.wire import Message, Topic

UDP_HEADER = 28
FPS = 30
KEYINT = 60


@dataclass
class Outcome:
    sent: list = field(default_factory=list)
    packets: list = field(default_factory=list)  # Time and size on the wire.
    arrived: dict = field(default_factory=dict)  # Frame number: seconds on the way.

    def take(self, data, now):
        """Checks that what arrived is what was sent. A thin link joins frames."""
        while data:
            number = int.from_bytes(data[:4], "big")
            assert data.startswith(self.sent[number]) and number not in self.arrived
            self.arrived[number], data = now - number / FPS, data[len(self.sent[number]) :]

    def shown(self):
        """The frames that could be decoded: those with no loss since their key."""
        count, whole = 0, False
        for index in range(len(self.sent)):
            whole = index in self.arrived and (whole or index % KEYINT == 0)
            count += whole
        return count


def fly(bitrate, seconds, is_lost, *, fec=25, key=None, mtu=1280, seed=0, sizes=None):
    """`is_lost(time)` decides each packet's fate. `sizes` are the frames' bytes, over and over, if not made up."""
    rng, outcome = random.Random(seed), Outcome()
    sender, receiver = LinkSender(Pacer(bitrate, UDP_HEADER), fec=fec, mtu=mtu, key=key), LinkReceiver(key)
    mean = 0.96 * sender.capacity(bitrate, FPS) / 8 / FPS
    for tick in range((seconds + 3) * FPS * 4):
        now, index = tick / FPS / 4, tick // 4
        if tick % 4 == 0 and index < seconds * FPS:
            size = mean * (4 if index % KEYINT == 0 else 0.95 * rng.uniform(0.6, 1.4))
            size = sizes[index % len(sizes)] if sizes else size
            outcome.sent.append(index.to_bytes(4, "big") + rng.randbytes(max(0, round(size) - 4)))
            sender.send(Message(Topic.RECORDS, 0, outcome.sent[-1]), now)
        packets = sender.due(now)
        outcome.packets += [(now, len(packet) + UDP_HEADER) for packet in packets]
        messages = [message for packet in packets if not is_lost(now) for message in receiver.feed(packet, now)]
        for message in filter(None, messages + receiver.poll(now)):
            outcome.take(message.data, now)
    return outcome


def random_loss(share, seed=0):
    rng = random.Random(seed)
    return lambda _: rng.random() < share
