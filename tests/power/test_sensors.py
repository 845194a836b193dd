import time
from itertools import pairwise

import pytest

from onboard.camera import Camera
from onboard.coding import Coding
from onboard.daemon.power import PowerMonitor, PowerSettings
from onboard.daemon.power_ladder import Rung, build_ladder
from onboard.daemon.power_sensors import Sensors
from onboard.errors import InputError
from onboard.frame import Video


def chip(root, place, **files):
    folder = root / ("bus/iio/devices" if place.startswith("iio") else "class/hwmon") / place
    folder.mkdir(parents=True)
    for name, value in files.items():
        (folder / name).write_text(f"{value}\n")
    return folder


def test_a_kria_is_read_by_name_and_a_dead_channel_is_left_out(tmp_path):
    chip(tmp_path, "hwmon0", name="nvme", temp1_input=99000, power1_input=9e6)
    chip(tmp_path, "hwmon3", name="ams", temp1_input=41500, temp2_input=43250, temp3_input=-280226)
    chip(tmp_path, "hwmon7", name="ina260_u14", power1_input=3_710_000)
    sensors = Sensors(tmp_path)
    assert (sensors.watts(), sensors.celsius()) == (3.71, 43.25)


def test_rails_add_up_and_a_part_never_passes_for_the_whole(tmp_path):
    chip(tmp_path, "hwmon0", name="ina226_u76", power1_input=1_000_000)
    rail = chip(tmp_path, "hwmon1", name="ina226_u79", power1_input=2_500_000)
    sensors = Sensors(tmp_path)
    assert (sensors.watts(), Sensors(tmp_path, "ina226_u79").watts()) == (3.5, 2.5)
    (rail / "power1_input").write_bytes(b"\xff\n")
    assert sensors.watts() is None
    with pytest.raises(InputError, match="use one of ina226_u76, ina226_u79"):
        Sensors(tmp_path, "ina260")


def test_iio_counts_become_degrees(tmp_path):
    files = {"raw": 42000, "offset": -36058, "scale": 7.771514892}
    chip(tmp_path, "iio:device0", name="xilinx-ams", **{f"in_temp0_ps_temp_{k}": v for k, v in files.items()})
    assert Sensors(tmp_path).celsius() == pytest.approx(42000 * 509.314 / 65536 - 280.23, abs=0.01)


def test_with_no_sensor_the_draw_is_estimated_from_cpu_time(tmp_path):
    monitor = PowerMonitor(PowerSettings(sensors=tmp_path, idle_w=3, core_w=2), [Coding()])
    assert monitor.update(0).watts == 3
    start = time.process_time()
    while time.process_time() < start + 0.05:
        pass
    status = monitor.update(0.1)
    assert status.watts > 3.49  # The mean of idle and of half a core.
    assert (status.as_json()["estimated"], status.celsius, status.warning) == (True, None, None)


def test_a_sensor_that_stops_is_bridged_then_replaced_then_taken_back(tmp_path):
    reading = chip(tmp_path, "hwmon0", name="ina260", power1_input=5e6) / "power1_input"
    monitor = PowerMonitor(PowerSettings(sensors=tmp_path), [Coding()])
    assert not monitor.update(0).estimated
    reading.unlink()
    assert not monitor.update(0.5).estimated
    assert monitor.update(2).warning == "Power sensor lost: watts are estimated"
    reading.write_text("5000000")
    assert not monitor.update(3).estimated


@pytest.mark.parametrize("settings", [{"budget_w": 0}, {"budget_w": float("nan")}, {"max_celsius": 400}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match="cannot be"):
        PowerSettings(**settings)


def test_each_rung_gives_up_something_and_takes_nothing_back():
    ladder = build_ladder([Coding(preset="slow")], fpga=True, min_archive_share=0.25)
    assert len({rung.name for rung in ladder}) == len(ladder)
    for upper, lower in pairwise(ladder):
        for name in ("cost", "clock_share", "live_share", "live_scale", "archive_share"):
            assert getattr(lower, name) <= getattr(upper, name)
    assert ladder[-1].coding(Coding(preset="slow")) == Coding(preset="ultrafast", kernels="native")
    assert Rung(preset="fast").coding(Coding(preset="veryfast")).preset == "veryfast"


def test_a_screen_is_never_scaled_and_a_camera_scales_with_its_lens():
    assert {rung.live_scale for rung in build_ladder([Coding(mode="screen")], fpga=False, min_archive_share=1)} == {1}
    half = Rung(live_scale=0.5).video(Video(1278, 721, camera=Camera.from_fov(1278, 721, 60)))
    assert (half.width, half.height) == (640, 360)
    assert half.camera.fov()[0] == pytest.approx(60)
    assert Rung(live_scale=0.5).video(Video(160, 120)) == Video(160, 120)
