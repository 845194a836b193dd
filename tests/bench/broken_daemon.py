"""The real daemon with one fault put in: `python broken_daemon.py FAULT --config FILE`."""

import os
import sys
from dataclasses import replace

from onboard.cli.main import main
from onboard.daemon.capture import Capture
from onboard.daemon.commands import Commands
from onboard.daemon.power import PowerMonitor

take = Capture._take


def careless():
    """Tears every third picture, loses the pose, and ignores the ground's bit rate and budget."""

    def torn(self, video, frame):
        luma = frame.picture.y.copy()
        if self.captured % 3 == 2:
            luma[len(luma) // 2 :] = 16
        self._pose_at = lambda _: None
        take(self, video, replace(frame, picture=frame.picture._replace(y=luma)))

    Capture._take = torn
    Commands._set_bitrate = PowerMonitor.set_budget = lambda *_: None


def crashing():
    """Dies when it is given a budget."""
    PowerMonitor.set_budget = lambda *_: (print("out of cheese", flush=True), os._exit(3))


{"careless": careless, "crashing": crashing}[sys.argv[1]]()
sys.exit(main(["run", *sys.argv[2:]]))
