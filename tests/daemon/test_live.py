"""The live path, from the camera to the decoded picture, while things break."""

import os
import socket
import threading
import time
import tty
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from onboard.coding import Coding
from onboard.daemon import channel, coder, devices
from onboard.daemon.config import Config, LinkConfig, ServiceConfig
from onboard.daemon.effort import Effort
from onboard.daemon.power import PowerSettings
from onboard.daemon.service import Daemon
from onboard.daemon.shedding import Shedder
from onboard.errors import DeviceError, InputError
from onboard.flights import choose_camera
from onboard.ground.station import Station
from onboard.stream.link.envelope import read_key
from tests.daemon.rig import CAMERA, QUICK, Camera, flying, free_port, until
from tests.support import SAMPLES


def coded_as(**settings):
    return (replace(CAMERA, coding=replace(QUICK, **settings)),)


@pytest.mark.parametrize(
    "settings", [{}, {"codec": "h265"}, {"mode": "screen"}, {"mode": "fixed", "keyint": 4}], ids=str
)
def test_each_mode_reaches_the_ground_and_every_frame_is_accounted_for(settings):
    with flying(Camera(), sources=coded_as(**settings), link=LinkConfig(bitrate=600_000)) as rig:
        rig.more_frames(12)
        assert until(lambda: rig.station.status()["air"])["link"]["limit"] == 600_000
        assert 0 <= rig.station.age(rig.frames[0]) <= time.monotonic() - rig.frames[0].frame.time_us / 1e6
    source = rig.source()
    assert source["captured"] == source["coded"] + source["dropped"] >= len(rig.camera.taken) - 1
    assert all(map(rig.camera.is_true, rig.frames))
    assert not rig.daemon.status()["restarts"]


def test_a_stop_sends_what_was_coded_and_leaves_no_thread_or_descriptor():
    before = set(threading.enumerate()), len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with flying(Camera()) as rig:
        rig.more_frames()
        rig.camera.plugged = False
        until(lambda: rig.source()["state"] == "waiting" and len(rig.frames) == rig.source()["coded"])
    until(lambda: set(threading.enumerate()) <= before[0])
    assert len(os.listdir("/proc/self/fd")) <= before[1]  # noqa: PTH208


def test_lost_packets_are_repaired():
    with flying(Camera(fps=40), link=LinkConfig(bitrate=300_000, adapt=False)) as rig:
        rig.radio.loss, rig.radio.two_way = 0.05, False
        until(lambda: rig.station.status()["link"]["repaired"] and len(rig.frames) > 60)
    assert all(map(rig.camera.is_true, rig.frames))


@pytest.mark.parametrize(("two_way", "keyint"), [(True, 100_000), (False, 20)])
def test_the_picture_returns_after_a_blackout_and_is_never_wrong(two_way, keyint):
    with flying(Camera(), sources=coded_as(keyint=keyint)) as rig:
        rig.more_frames()
        rig.radio.two_way, rig.radio.loss, coded = two_way, 1.0, rig.source()["coded"]
        until(lambda: rig.station.status()["link"]["state"] == "lost" and rig.source()["coded"] > coded + 30)
        assert rig.station.status()["channels"][0]["stale"]
        rig.radio.loss = 0.0
        rig.more_frames(10)
        assert rig.station.status()["channels"][0]["lost"] >= 30
    assert all(map(rig.camera.is_true, rig.frames))


def test_with_no_back_channel_dropped_frames_do_not_put_off_the_next_key():
    keys = []

    def slowly(_channel, _frame, pieces):
        keys.extend(coded.key for coded in pieces)
        time.sleep(0.1)

    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        link = LinkConfig(url=f"udp://127.0.0.1:{silent.getsockname()[1]}")
        with Daemon(Config(sources=coded_as(keyint=40), link=link), open_source=Camera(fps=100), on_coded=slowly):
            until(lambda: sum(keys) >= 3)
    assert len(keys) < 60  # Counting only what it coded, it would take 81.


def test_a_camera_that_is_unplugged_is_awaited_and_may_return_at_another_size():
    camera = Camera()
    camera.plugged = False
    with flying(camera) as rig:
        for size in ((128, 96), (160, 64)):
            until(lambda: rig.has_fault("camera: the camera is unplugged"))
            assert rig.source()["state"] == "waiting"
            camera.size, camera.plugged = size, True
            until(lambda size=size: rig.frames and (rig.frames[-1].video.width, rig.frames[-1].video.height) == size)
            assert not rig.has_fault("unplugged")
            camera.plugged = False
    assert all(map(camera.is_true, rig.frames))


def test_a_camera_that_returns_in_a_shape_that_its_file_does_not_fit_goes_on_without_it(tmp_path):
    (lens := tmp_path / "lens.txt").write_text("width = 128\nheight = 96\nfocal = 100\n")
    camera = Camera()

    def opener(config):
        choose_camera((source := camera(config)).video, camera_file=config.camera)
        return source

    with flying(opener, sources=(replace(CAMERA, camera=lens),)) as rig:
        rig.more_frames()
        camera.plugged = False
        until(lambda: rig.has_fault("unplugged"))
        camera.size, camera.plugged = (160, 64), True
        until(lambda: rig.has_fault("going on without the camera file"))
        until(lambda: rig.frames[-1].video.width == 160)


def test_a_camera_is_found_again_under_another_number(tmp_path, monkeypatch):
    (by_id := tmp_path / "by-id").mkdir()
    (by_id / "usb-Acme-video-index0").symlink_to("/dev/video70")
    monkeypatch.setattr(devices, "_STEADY_FOLDERS", [by_id])
    camera, opened = Camera(), []

    def opener(config):
        opened.append(os.path.realpath(config.input.removesuffix("?fps=20")))
        return camera(config)

    with flying(opener, sources=(replace(CAMERA, input="/dev/video70?fps=20"),)) as rig:
        rig.more_frames()
        camera.plugged = False
        (by_id / "usb-Acme-video-index0").unlink()
        (by_id / "usb-Acme-video-index0").symlink_to("/dev/video72")
        until(lambda: opened[-1] == "/dev/video72")
        camera.plugged = True
        rig.more_frames()
    assert opened[0] == "/dev/video70"


def test_with_no_picture_to_send_a_thin_link_still_shows_that_it_is_up():
    camera = Camera()
    camera.plugged = False
    with flying(camera, link=LinkConfig(bitrate=20_000)) as rig:  # Its status goes only every few seconds.
        until(
            lambda: (
                (status := rig.station.status())["air"] and status["air_age"] > 2 and status["link"]["state"] == "up"
            )
        )
        assert rig.station.status()["air"]["sources"][0]["state"] == "waiting"


def test_a_frozen_camera_is_reported_and_reopened_and_its_picture_is_not_passed_off_as_live(monkeypatch):
    monkeypatch.setattr("onboard.daemon.capture._FROZEN_REOPEN_S", 0.3)
    with flying(Camera(), sources=(replace(CAMERA, frozen_s=0.3),)) as rig:
        rig.more_frames()
        rig.camera.frozen = True
        until(lambda: rig.has_fault("frozen") and rig.camera.opened > 2)
        until(lambda: rig.station.status()["air"]["sources"][0]["state"] == "frozen")
        until(lambda: rig.station.status()["channels"][0]["stale"])
        rig.camera.frozen = False
        rig.more_frames()
        assert not rig.has_fault("frozen")


def test_a_still_screen_is_not_frozen():
    camera = Camera()
    camera.frozen = True
    with flying(camera, sources=(replace(coded_as(mode="screen")[0], frozen_s=0.1),)) as rig:
        rig.more_frames(10)
        assert not rig.has_fault("frozen") and camera.opened == 1


def test_a_dead_encoder_shows_in_the_status_and_is_restarted():
    broken = threading.Event()

    def fail(*_):
        if broken.is_set():
            raise RuntimeError("a bug")

    with flying(Camera(), on_coded=fail) as rig:
        rig.more_frames()
        broken.set()
        until(lambda: rig.has_fault("camera encoder restarted: RuntimeError: a bug"))
        before = rig.source()
        until(lambda: rig.source()["dropped"] > before["dropped"] + 3)
        assert rig.source()["coded"] == before["coded"]
        broken.clear()
        until(lambda: rig.source()["coded"] > before["coded"] + 5)
        rig.more_frames()
    assert all(map(rig.camera.is_true, rig.frames))


def test_a_hung_encoder_is_replaced(monkeypatch):
    monkeypatch.setattr(channel, "_PATIENCE_S", 1.0)
    hangs, released = [True], threading.Event()
    with flying(Camera(), on_coded=lambda *_: hangs and hangs.pop() and released.wait()) as rig:
        until(lambda: rig.has_fault("encoder restarted: no progress"))
        rig.more_frames()
        released.set()
        rig.more_frames()
    assert all(map(rig.camera.is_true, rig.frames))


def test_a_slow_encoder_drops_frames_and_counts_them():
    with flying(Camera(fps=50), on_coded=lambda *_: time.sleep(0.15)) as rig:
        until(lambda: rig.source()["dropped"] > 20)
    source = rig.source()
    assert source["captured"] == source["coded"] + source["dropped"] and source["coded"] >= 2


def test_an_encoder_that_cannot_keep_up_takes_a_faster_preset_if_it_may(monkeypatch):
    presets, open_encoder = [], coder.open_mode_encoder

    def slow(video, coding):
        encoder = open_encoder(video, coding)
        presets.append(coding.preset)
        encode, encoder.encode = encoder.encode, lambda frame: time.sleep(0.03) or encode(frame)
        return encoder

    monkeypatch.setattr(coder, "open_mode_encoder", slow)
    with flying(Camera(fps=40), sources=(replace(coded_as(preset="fast")[0], keep_up=True),)) as rig:
        until(lambda: len(presets) == 3 and rig.source()["backends"].get("preset") == "ultrafast (to keep up)")
        rig.more_frames()
    assert presets == ["fast", "veryfast", "ultrafast"] and all(map(rig.camera.is_true, rig.frames))


@pytest.mark.parametrize(("adapts", "loads", "changes"), [(False, (2, 2), 0), (True, (1, 0.6), 1), (True, (1, 0.4), 9)])
def test_the_preset_settles_and_a_climb_that_fails_is_tried_ever_more_rarely(adapts, loads, changes):
    effort, presets = Effort(Coding(), adapts=adapts), []
    for tick in range(6000):
        presets.append(effort.coding(Coding()).preset)
        effort.took(loads[presets[-1] != "medium"], tick / 10)
    assert sum(first != second for first, second in pairwise(presets)) == changes


@pytest.mark.parametrize(("loads", "preset"), [([3] * 6, "veryfast"), ([9, 4, 3, 0.8, 3, 3], "medium")])
def test_a_hopeless_preset_is_given_up_at_once_but_not_for_a_few_dear_frames(loads, preset):
    effort = Effort(Coding(), adapts=True)
    for now, load in enumerate(loads):
        effort.took(load, now)
    assert effort.coding(Coding()).preset == preset


def test_an_encoder_far_over_the_rate_sheds_frames_and_the_delay_stays_bounded():
    camera, backlogs = Camera(), []
    camera.noisy = True
    with flying(camera, sources=coded_as(qp=40), link=LinkConfig(bitrate=150_000, adapt=False)) as rig:
        until(lambda: backlogs.append(rig.daemon._link.backlog) or rig.source()["dropped"] > 30)
        status = rig.daemon.status()
    assert 0.3 < max(backlogs) < 1.7
    assert 8 * status["link"]["bytes"] <= 1.1 * 150_000 * (status["uptime"] + 1)


def test_a_source_that_overruns_the_link_cannot_starve_one_that_keeps_to_its_share():
    greedy, modest, backlog, sent = Shedder(), Shedder(), 0.0, Counter()
    greedy.share = modest.share = 0.5
    for tick in range(600):
        backlog = max(0.0, backlog - 0.05)
        for shedder, cost in ((greedy, 0.3), (modest, 0.024)):
            if shedder.has_room(backlog, tick * 0.05):
                shedder.sent(cost, tick * 0.05)
                backlog, sent[shedder] = backlog + cost, sent[shedder] + 1
        assert backlog < 1.7
    assert sent[modest] > 570 and 45 < sent[greedy] < 60


def test_a_failed_accelerator_is_explained_and_software_carries_on():
    with flying(Camera(), sources=coded_as(kernels="fpga", encoder="vcu")) as rig:
        rig.more_frames()
        assert rig.has_fault("going on in software")
        assert "x264" in rig.source()["backends"]["encoder"] and "fpga" not in rig.source()["backends"]["warp"][:4]


def test_a_roi_that_does_not_fit_the_camera_is_dropped_in_flight():
    with flying(Camera(), sources=coded_as(roi=("500,500,9,9",))) as rig:
        rig.more_frames()
        assert rig.has_fault("outside the 128x96 picture")


def test_a_roi_comes_back_with_the_cameras_size_and_the_map_stays_meanwhile():
    camera, folder = Camera(), SAMPLES / "maps" / "version1"
    with flying(camera, sources=coded_as(roi=("96,64,32,32",), map=folder), station={"map_folder": folder}) as rig:
        for size, regions in (((64, 64), ()), ((128, 96), ((96, 64, 32, 32),))):
            rig.more_frames()
            camera.plugged = False
            until(lambda: rig.has_fault("unplugged"))
            camera.size, camera.plugged = size, True
            until(lambda size=size: rig.frames[-1].video.width == size[0])
            rig.more_frames(2)
            assert rig.daemon._channels[0].coder.regions == regions and rig.has_fault("no ROI") == (not regions)
            assert "map" in rig.source()["backends"]


def test_sources_share_the_link_by_weight_and_an_idle_one_gives_up_its_part():
    cameras = {"colour": Camera(), "thermal": Camera((64, 64))}
    sources = replace(CAMERA, name="colour", share=3), replace(CAMERA, name="thermal")
    with flying(
        lambda config: cameras[config.name](config), sources=sources, link=LinkConfig(bitrate=400_000, adapt=False)
    ) as rig:
        first, second = (each.coder for each in rig.daemon._channels)
        until(
            lambda: (
                rig.channels.count(0) > 5 and rig.channels.count(1) > 5 and abs(first.bitrate - 3 * second.bitrate) < 5
            )
        )
        shared = first.bitrate
        assert 4 * shared / 3 < 400_000 / 1.25
        cameras["thermal"].plugged = False
        until(lambda: first.bitrate > 1.3 * shared)
    for number, decoded in zip(rig.channels, rig.frames, strict=True):
        assert cameras[sources[number].name].is_true(decoded)


def test_over_its_power_budget_the_live_picture_shrinks_and_keeps_its_roi(tmp_path):
    power = PowerSettings(sensors=tmp_path, budget_w=100)
    with flying(Camera((320, 256)), sources=coded_as(roi=("100,80,60,40",)), power=power) as rig:
        rig.more_frames()
        rig.station.command({"budget": 0.5})
        until(
            lambda: rig.frames[-1].video.width == 160 and rig.daemon._channels[0].coder.regions == ((50, 40, 30, 20),)
        )
        until(lambda: rig.source()["spared"])
        assert rig.daemon.status()["power"]["estimated"]
    assert all(map(rig.camera.is_true, rig.frames))


def test_the_ground_sets_the_rate_and_the_roi_over_an_encrypted_link(tmp_path):
    (key := tmp_path / "link.key").write_text("ab" * 32)
    with flying(Camera(), link=LinkConfig(key=key), station={"key": read_key(key)}) as rig:
        rig.more_frames()
        rig.radio.loss = 0.1
        rig.station.command({"bitrate": 80_000})
        rig.station.command({"roi": ["32,16,48,32"]})
        assert rig.daemon.status()["link"]["limit"] == 80_000
        feed = rig.station.feeds[0]
        overlay = until(lambda: rig.station.want_overlays() or (feed.overlay and feed.overlay.regions and feed.overlay))
        assert overlay.regions == ((32, 16, 48, 32),) and overlay.qp_map[2, 3] < overlay.qp_map[5, 7]


def test_a_refused_setting_keeps_the_old_value_and_the_picture(tmp_path):
    (boxes := tmp_path / "boxes.txt").write_text("1,1,20,20\n")
    refused = [{"bitrate": value} for value in (5, 1e10, "fast", None, True, 10**400)]
    refused += [{"roi": value} for value in (["900,900,5,5"], [str(boxes)], "auto", [3], ["auto"] * 65)]
    refused += [{"roi": [], "channel": 1}, {"budget": -1}, {"record": True}, {"fec": 0}, {}]
    with flying(Camera(), link=LinkConfig(bitrate=200_000)) as rig:
        rig.more_frames()
        for command in refused:
            with pytest.raises(InputError):
                rig.station.command(command)
        rig.more_frames()
        assert rig.daemon.status()["link"]["limit"] == 200_000 and not rig.daemon.status()["restarts"]


def test_a_command_on_a_one_way_link_says_that_it_went_unanswered(monkeypatch):
    monkeypatch.setattr("onboard.ground.station._ANSWER_S", 0.3)
    with flying(Camera()) as rig:
        rig.more_frames()
        rig.radio.two_way = False
        with pytest.raises(DeviceError, match="did not answer"):
            rig.station.command({"bitrate": 50_000})


def test_the_ground_needs_no_settings_and_follows_a_restarted_daemon():
    frames = []
    with Station("udp://127.0.0.1:0", on_frame=lambda _, decoded: frames.append(decoded)) as station:
        for width, settings, link in ((128, {}, {"fec": 0}), (96, {"codec": "h265"}, {"fec": 60, "mtu": 300})):
            config = Config(sources=coded_as(**settings), link=LinkConfig(url=str(station.address), **link))
            with Daemon(config, open_source=Camera((width, 64))):
                until(lambda width=width: sum(decoded.video.width == width for decoded in frames) > 3)


def limit_at_start(folder, bitrate):
    config = Config(sources=(CAMERA,), link=LinkConfig(bitrate=bitrate), service=ServiceConfig(state=folder))
    with Daemon(config, open_source=Camera()) as daemon:
        return daemon.status()["link"]["limit"], daemon.status()["faults"]


def test_a_setting_is_on_disk_before_it_is_confirmed_and_lasts_until_the_config_changes(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.readlink(f"/proc/self/fd/{file}")) or fsync(file))  # noqa: PTH115
    with flying(Camera(), link=LinkConfig(bitrate=200_000), service=ServiceConfig(state=tmp_path)) as rig:
        rig.more_frames()
        rig.station.command({"bitrate": 90_000})
        assert any(".settings" in name for name in synced) and str(tmp_path) in synced
    assert limit_at_start(tmp_path, 200_000) == (90_000, [])
    assert limit_at_start(tmp_path, 250_000) == (250_000, [])


def test_version_1_settings_still_open_and_are_announced(tmp_path, caplog):
    (tmp_path / "settings.json").write_bytes((SAMPLES / "daemon" / "settings-v1.json").read_bytes())
    assert limit_at_start(tmp_path, 500_000) == (120_000, [])
    assert "bitrate is 120000, as the ground set it" in caplog.text


@pytest.mark.parametrize("text", ['{"version": 1, "sett', '{"version": 2}', "[]"])
def test_a_bad_settings_file_is_reported_and_kept(tmp_path, text):
    (tmp_path / "settings.json").write_text(text)
    with flying(Camera(), service=ServiceConfig(state=tmp_path)) as rig:
        rig.more_frames(1)
        assert rig.has_fault("settings.json cannot be used")
        rig.station.command({"bitrate": 90_000})
        assert not rig.has_fault("settings.json")
    assert (tmp_path / "settings.bad-1").read_text() == text


def test_over_tcp_either_end_may_start_first_and_the_ground_may_restart():
    url = f"tcp://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    with Daemon(Config(sources=(CAMERA,), link=LinkConfig(url=url)), open_source=(camera := Camera())) as daemon:
        for _ in range(2):
            until(lambda: any(url in fault for fault in daemon.status()["faults"]))
            frames = []
            with Station(url, on_frame=lambda _, decoded, frames=frames: frames.append(decoded)) as station:
                until(lambda frames=frames: len(frames) > 5)
                station.command({"bitrate": 500_000})
            assert all(map(camera.is_true, frames))


class Cable:
    """Two pseudo-terminals joined back to back under steady names, with noise on the line."""

    def __init__(self, *names):
        self._names, self._pairs, self._running = names, [os.openpty() for _ in names], True
        for name, (master, slave) in zip(names, self._pairs, strict=True):
            tty.setraw(slave)
            os.set_blocking(master, False)
            name.symlink_to(os.ttyname(slave))
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self):
        (first, _), (second, _) = self._pairs
        while self._running:
            time.sleep(0.01)
            for source, sink in ((first, second), (second, first)):
                try:
                    data = os.read(source, 4096)
                    os.write(sink, data + b"\x55\xdb" * data.endswith(b"\xc0"))
                except BlockingIOError:
                    pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        for name, pair in zip(self._names, self._pairs, strict=True):
            name.unlink()
            for descriptor in pair:
                os.close(descriptor)


def test_a_serial_radio_may_be_unplugged_and_come_back(tmp_path):
    air, ground, frames, camera = tmp_path / "air", tmp_path / "ground", [], Camera()
    config = Config(sources=(CAMERA,), link=LinkConfig(url=f"serial://{air}?baud=230400"))
    station = Station(f"serial://{ground}?baud=230400", on_frame=lambda _, decoded: frames.append(decoded))
    with station, Daemon(config, open_source=camera) as daemon:
        assert daemon.status()["link"]["limit"] == 172_800
        for _ in range(2):
            until(lambda: daemon.status()["link"]["fault"] and station.status()["link"]["fault"])
            with Cable(air, ground):
                start = len(frames)
                until(lambda start=start: len(frames) > start + 8)
                with pytest.raises(InputError, match="172800"):
                    station.command({"bitrate": 300_000})
    assert all(map(camera.is_true, frames))


@pytest.mark.parametrize(("scheme", "codec"), [("udp", "h264"), ("rtp", "h264"), ("rtp", "h265")])
def test_a_standard_stream_is_received_and_nothing_is_shown_between_a_loss_and_the_next_key(scheme, codec):
    with flying(Camera((256, 192)), sources=coded_as(mode="standard", codec=codec, keyint=12), scheme=scheme) as rig:
        rig.more_frames()
        rig.radio.loss = 0.15
        until(lambda: rig.station.status()["channels"][0]["lost"] > 10)
        rig.radio.loss = 0.0
        rig.more_frames()
    taken = list(rig.camera.taken.values())
    for decoded in rig.frames:
        assert min(abs(picture.y.astype(int) - decoded.frame.picture.y).max() for picture in taken) < 50
