"""A bad radio between the daemon and the ground: a UDP relay that loses and delays packets, both ways."""

from __future__ import annotations

import random
from collections import deque

from onboard.daemon.ports import Port
from onboard.sim.live import Clock
from onboard.sim.worker import Worker

_POLL_S = 0.002


class Radio(Worker):
    """`air` listens for the daemon and `ground` sends to the receiver. `loss` is a share of the packets.

    `offered` has the time and size of each packet that the daemon sent, lost or not.
    """

    def __init__(self, air: Port, ground: Port, clock: Clock) -> None:
        super().__init__("radio", self._relay)
        self.loss = 0.0
        self.delay_s = 0.0
        self.dark_until_s = 0.0
        self.offered: list[tuple[float, int]] = []
        self._air, self._ground, self._clock = air, ground, clock
        self._chance = random.Random(0)
        self._under_way: deque[tuple[float, Port, bytes]] = deque()

    def _relay(self) -> None:
        down, up, now_s = self._air.read(_POLL_S), self._ground.read(0), self._clock()
        self.offered += [(now_s, len(packet)) for packet in down]
        for packets, far_end in ((down, self._ground), (up, self._air)):
            for packet in packets:
                if now_s >= self.dark_until_s and self._chance.random() >= self.loss:
                    self._under_way.append((now_s + self.delay_s, far_end, packet))
        while self._under_way and self._under_way[0][0] <= now_s:
            _, far_end, packet = self._under_way.popleft()
            far_end.write(packet)
