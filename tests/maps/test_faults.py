"""Missing, wrong and damaged maps, in files and in flight."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from onboard.daemon.capture import now_us
from onboard.frame import psnr, squared_error
from onboard.maps import MapError, atlas, describe, open_map
from onboard.maps.raster import Raster
from onboard.maps.store import Store
from onboard.modes.aerial import AerialEncoder
from onboard.modes.receiving import Receiver
from tests.daemon.rig import CAMERA, QUICK, flying, until
from tests.maps.flights import FIRST, SECOND, Replay, encoded, errors, frames_of, mapped, received, stream
from tests.support import assert_refused


@pytest.fixture(scope="module")
def messages(history):
    return encoded(frames_of(SECOND), map=history, keyint=4)


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    return mapped(tmp_path_factory.mktemp("other"), frames_of(FIRST)[:2]).map.store.folder


def damage_pictures(folder):
    """Flips one bit in every tile and frame."""
    for path in folder.glob("data/*/*"):
        if (data := path.read_bytes()).startswith(b"OFR"):
            path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


def test_decode_names_the_map_that_it_needs(run, messages, history, other, tmp_path):
    (source := tmp_path / "flight.ofly").write_bytes(stream(messages))
    name, words = open_map(history).name[:8], ("decode", source, "-o", tmp_path / "out.y4m")
    assert json.loads(run("info", source, "--json").stdout)["map"] == name
    assert_refused(run(*words), name, "--map")
    assert_refused(run(*words, "--map", other), name, open_map(other).name[:8])
    assert_refused(run(*words, "--map", tmp_path), "is not a map")
    assert list(tmp_path.iterdir()) == [source]
    assert run(*words, "--map", history).returncode == 0


def test_damage_on_the_ground_is_reported_and_shows_nothing(run, messages, own_map, tmp_path):
    damage_pictures(own_map)
    receiver = Receiver(map_folder=own_map)
    assert receiver.feed(stream(messages)) == []
    assert "missing or damaged" in receiver.fault
    (source := tmp_path / "flight.ofly").write_bytes(stream(messages))
    assert_refused(run("decode", source, "-o", tmp_path / "out.y4m", "--map", own_map), "copy the map again")
    assert_refused(run("map", "export", own_map, "-o", tmp_path / "out.tif"), "copy the map again")
    facts = json.loads(run("info", own_map, "--json").stdout)
    assert facts["damaged"] == facts["tiles"] + facts["frames"]
    assert "copy the map again" in run("info", own_map).stdout


def test_the_aircraft_flies_on_without_any_one_file(history, own_map):
    frames, noticed = frames_of(SECOND)[:2], 0
    for path in sorted(own_map.glob("data/*/*")):
        data = path.read_bytes()
        path.unlink()
        opened = open_map(own_map)
        coded = encoded(frames, map=own_map, codec="h264", preset="ultrafast")
        assert errors(frames, received(coded, history)) == [error for each in coded for error in each.errors]
        assert describe(own_map)["damaged"] == 1
        noticed += "flying without" in opened.status()
        del opened
        path.write_bytes(data)
    assert noticed >= 3


def test_the_encoder_reports_damage(own_map):
    damage_pictures(own_map)
    encoder = AerialEncoder(SECOND.video, replace(QUICK, map=own_map))
    encoder.encode(frames_of(SECOND)[0])
    assert "missing or damaged" in encoder.backends()["map"]
    encoder.finish()


def test_a_manifest_that_was_changed_or_is_newer_is_refused(own_map):
    path = own_map / "map.json"
    good = json.loads(text := path.read_text())
    changed = [good | {name: value} for name in good for value in (None, "x", [1], -1.5) if good[name] != value]
    for bad in [*map(json.dumps, changed), text[:100], "", "[]", "[" * 100_000]:
        path.write_text(bad)
        with pytest.raises(MapError, match="damaged"):
            open_map(own_map)
    path.write_text(json.dumps(good | {"version": 2}))
    with pytest.raises(MapError, match="upgrade"):
        open_map(own_map)


def test_rasters_come_back_exactly_and_broken_ones_are_refused():
    rng = np.random.default_rng(0)
    for _ in range(40):
        raster = Raster.unknown(*rng.integers(1, 40, 2).tolist(), colour=bool(rng.integers(2)))
        for plane in raster.planes:
            plane[:] = rng.integers(-30_000, 30_000, plane.shape)
        raster.known[:] = rng.integers(2, size=raster.known.shape)
        back = Raster.from_bytes(data := raster.to_bytes(0))
        assert all(map(np.array_equal, (*back.planes, back.known), (*raster.planes, raster.known)))
        with pytest.raises(ValueError, match="not a raster"):
            Raster.from_bytes(data[: rng.integers(len(data) - 8)])


def test_the_cache_is_bounded(own_map, monkeypatch):
    monkeypatch.setattr(atlas, "_CACHE_BYTES", 600_000)
    opened = open_map(own_map)
    assert sum(tile.nbytes for _, _, tile in opened.tiles(0)) > 600_000
    damage_pictures(own_map)
    with pytest.raises(MapError):
        list(opened.tiles(0))


def test_what_lies_ahead_is_loaded_before_the_encoder_asks(own_map, monkeypatch):
    frames, opened = frames_of(SECOND), open_map(own_map)
    encoder = AerialEncoder(SECOND.video, replace(QUICK, map=own_map))
    encoder.encode(frames[0])
    opened.prefetch(frames[1].pose, frames[0].pose)
    read, get = [], Store.get
    monkeypatch.setattr(Store, "get", lambda store, digest: read.append(digest) or get(store, digest))
    for frame in frames[1:4]:
        encoder.encode(frame)
    assert not read
    for frame in frames[4:]:
        encoder.encode(frame)
    encoder.finish()
    assert read


class Shuttle(Replay):
    """A live camera that flies the second flight forwards and backwards."""

    def __init__(self):
        super().__init__(replace(SECOND.video, fps=SECOND.video.fps * 10), frames_of(SECOND))
        self.count, self.taken = None, {}

    def _frames(self):
        while True:
            for frame in self._kept + self._kept[-2:0:-1]:
                self.taken[at := now_us()] = frame.picture
                yield replace(frame, time_us=at)
                time.sleep(0.1)


@pytest.mark.parametrize("ground_has", ["the map", "none", "another"])
def test_the_daemon_flies_with_a_map(history, other, ground_has):
    camera, sources = Shuttle(), (replace(CAMERA, coding=replace(QUICK, map=history, keyint=5)),)
    station = {"map_folder": {"the map": history, "none": None, "another": other}[ground_has]}
    with flying(lambda _: camera, sources=sources, station=station) as rig:
        if ground_has != "the map":
            (fault,) = until(lambda: [each["fault"] for each in rig.station.status()["channels"] if each["fault"]])
            assert open_map(history).name[:8] in fault
            assert not rig.frames
            return
        rig.more_frames(8)
    assert rig.frames[0].prediction is not None
    for shown in rig.frames:
        assert shown.repeated or psnr([squared_error(camera.taken[shown.frame.time_us], shown.frame.picture)]) > 28
