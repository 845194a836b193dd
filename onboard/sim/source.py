"""The simulator as a source of frames, named like `sim`, `sim:screen` or `sim:survey,size=320x256,height=60`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from onboard.frame import Frame, Video
from onboard.sim.flight import Flight
from onboard.sim.settings import make_scene
from onboard.sources import Source


class SimSource(Source):
    """Frames without a pace of their own, like a file's."""

    def __init__(self, video: Video, frames: Iterable[Frame]) -> None:
        super().__init__(video, None)
        self._all = frames

    def close(self) -> None:
        """Nothing is held open."""

    def _frames(self) -> Iterator[Frame]:
        return iter(self._all)


def is_sim(spec: str) -> bool:
    return spec == "sim" or spec.startswith("sim:")


def open_sim_source(spec: str) -> Source:
    """It has no end. A flight's frames carry the pose that its INS gives."""
    words = [word.rpartition("=") for word in spec.partition(":")[2].split(",") if word.strip()]
    scene = make_scene({name or "path": value for name, _, value in words})
    return SimSource(scene.video, scene.frames(pose="ins") if isinstance(scene, Flight) else scene.frames())
