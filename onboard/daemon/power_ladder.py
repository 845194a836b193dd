"""The steps by which the daemon gives up work to save power, from the least missed to the most."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from onboard.coding import CHOICES, Coding
from onboard.frame import Video

_PRESETS = CHOICES["preset"]
_RATE_STEP = 0.88  # Fine enough that some rung always lies just under a budget.
_SMOOTH_SHARE = 1 / 3  # Below this share of the frames, size is the better thing to give up.
_LEAST_SHARE = 1 / 30
_SCALES = (0.8, 0.64, 0.5)
_LEAST_SIDE = 128  # The VCU takes nothing smaller.
_CLOCK_SHARES = (0.75, 0.5)
_PARKED_CLOCK_SHARE = 0.05
# What a step leaves of the work. These guesses only size the governor's jumps; it measures where it lands.
_CLOCK_COST, _PRESET_COST, _SCALE_COST, _KERNELS_COST, _ARCHIVE_COST = 0.92, 0.88, 0.8, 0.9, 0.8


@dataclass(frozen=True)
class Rung:
    """The shares are of the captured frames, and of the FPGA's rated clock. `cost` is the work left, as a guess."""

    level: int = 0
    cost: float = 1.0
    clock_share: float = 1.0
    preset: str | None = None
    live_share: float = 1.0
    live_scale: float = 1.0
    cpu_kernels: bool = False
    archive_share: float = 1.0

    @property
    def name(self) -> str:
        """What has been given up."""
        given_up = {
            "kernels on the CPU": self.cpu_kernels,
            f"FPGA clock {self.clock_share:.0%}": self.clock_share < 1 and not self.cpu_kernels,
            f"preset {self.preset}": self.preset is not None,
            f"live frames {self.live_share:.0%}": self.live_share < 1,
            f"live size {self.live_scale:.0%}": self.live_scale < 1,
            f"recorded frames {self.archive_share:.0%}": self.archive_share < 1,
        }
        return ", ".join(text for text, holds in given_up.items() if holds) or "full"

    def needs_new_encoder_after(self, last: Rung) -> bool:
        return (self.preset, self.live_scale, self.cpu_kernels) != (last.preset, last.live_scale, last.cpu_kernels)

    def coding(self, coding: Coding) -> Coding:
        """The live encoder's settings on this rung."""
        preset = min(coding.preset, self.preset or coding.preset, key=_PRESETS.index)
        moved = self.cpu_kernels and coding.kernels in ("auto", "fpga", "fpga-sim")
        return replace(coding, preset=preset, kernels="native" if moved else coding.kernels)

    def video(self, video: Video) -> Video:
        """The live picture on this rung."""
        scale = max(self.live_scale, _LEAST_SIDE / min(video.width, video.height))
        if scale >= 1:
            return video
        width, height = (2 * round(side * scale / 2) for side in (video.width, video.height))
        return replace(video, width=width, height=height, camera=video.camera and video.camera.resized(width, height))


def build_ladder(codings: Sequence[Coding], *, fpga: bool, min_archive_share: float) -> list[Rung]:
    """The rungs that can make a difference to these streams."""
    rungs = [Rung()]
    for cost, change in _steps(codings, fpga, min_archive_share):
        rungs.append(replace(rungs[-1], level=len(rungs), cost=rungs[-1].cost * cost, **change))
    return rungs


def _falling(start: float, end: float, step: float) -> Iterator[float]:
    """Even steps of about this ratio, down to `end`."""
    count = math.ceil(math.log(end / start, step))
    return (end * (start / end) ** (left / count) for left in reversed(range(count)))


def _steps(codings: Sequence[Coding], fpga: bool, min_archive_share: float) -> Iterator[tuple[float, dict[str, Any]]]:
    for share in _CLOCK_SHARES if fpga else ():
        yield _CLOCK_COST, {"clock_share": share}
    with_presets = [coding for coding in codings if coding.mode != "fixed" and coding.encoder != "vcu"]
    for preset in reversed(_PRESETS[: max((_PRESETS.index(coding.preset) for coding in with_presets), default=0)]):
        yield _PRESET_COST, {"preset": preset}
    for share in _falling(1, _SMOOTH_SHARE, _RATE_STEP):
        yield _RATE_STEP, {"live_share": share}
    if all(coding.mode != "screen" for coding in codings):  # Scaling a screen would blur what it is filmed for.
        for scale in _SCALES:
            yield _SCALE_COST, {"live_scale": scale}
    if fpga:  # By now so few pixels are left that the fabric's clock costs more than the CPU would.
        yield _KERNELS_COST, {"cpu_kernels": True, "clock_share": _PARKED_CLOCK_SHARE}
    for share in _falling(_SMOOTH_SHARE, _LEAST_SHARE, _RATE_STEP**4):
        yield _RATE_STEP**4, {"live_share": share}
    for share in _falling(1, min_archive_share, _ARCHIVE_COST):
        yield _ARCHIVE_COST, {"archive_share": share}
