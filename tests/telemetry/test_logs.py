import struct

import numpy as np
import pytest

from onboard.errors import InputError
from onboard.flights import describe
from onboard.pose import Attitude
from onboard.telemetry.logs import read_log
from tests.support import footage
from tests.telemetry import made


def read(tmp_path, data, name="log"):
    (tmp_path / name).write_bytes(data)
    return read_log(tmp_path / name)


@pytest.mark.parametrize("kind", made.LOGS)
def test_every_format_gives_the_same_flight_whatever_its_name(tmp_path, kind):
    track = read(tmp_path, made.LOGS[kind]()).track
    start = track.position.times[0]
    assert len(track.position) == len(made.TIMES)
    for time in (0, 1.23, 4):
        pose = track.pose_at(start + time)
        made.assert_near(pose, made.truth(time))
        assert pose.utc_us == (None if kind == "srt" else pytest.approx(made.truth(time).utc_us, abs=2))


@pytest.mark.parametrize("kind", ["tlog", "bin", "ulg", "klv", "srt"])
def test_a_log_cut_anywhere_gives_only_true_samples(tmp_path, kind):
    data = made.LOGS[kind]()
    for size in range(len(data) // 2, len(data) // 2 + 130):
        track = read(tmp_path, data[:size]).track
        assert len(track.position) >= 8
        last = len(track.height) - 1
        assert track.height[last][0] == pytest.approx(made.truth(made.TIMES[last]).height, abs=0.01)


@pytest.mark.parametrize("kind", ["tlog", "bin", "ulg", "klv"])
def test_reading_goes_on_after_a_damaged_stretch(tmp_path, kind):
    data = made.LOGS[kind]()
    noise = np.random.default_rng(1).bytes(333)
    track = read(tmp_path, data[: len(data) // 2] + noise + data[len(data) // 2 + 40 :]).track
    assert len(track.position) >= len(made.TIMES) - 2
    made.assert_near(track.pose_at(track.position.times[-1]), made.truth(4))


def test_one_damaged_time_does_not_shut_out_the_rest(tmp_path):
    data = made.dataflash().replace(struct.pack("<BQ", 3, 91_000_000), struct.pack("<BQ", 3, 1 << 50))
    assert len(read(tmp_path, data).track.position) == len(made.TIMES) - 1


def test_a_tlog_of_mavlink_1_and_of_two_vehicles(tmp_path):
    log = read(tmp_path, made.tlog(system=3)[:900] + made.tlog(system=7, version_1=True))
    assert len(log.track.position) == len(made.TIMES)
    assert "system 7" in log.warnings[0]


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (b"", "is empty"),
        (np.random.default_rng(0).bytes(5000), "is not a log"),
        (b"Dear diary,\nwe flew.\n", "is not a log"),
        (made.srt().replace(b"H 40.70", b"H 4\0\0\0\0"), "not text at line 7"),
        (made.ulog()[:200], "holds no position"),
        (b"time,lat,lon\n", "holds no position"),
        (b"time,lat,height\n0,47,3\n", "no lon column"),
    ],
)
def test_what_is_no_log_is_refused(tmp_path, data, phrase):
    with pytest.raises(InputError, match=phrase):
        read(tmp_path, data)


def test_a_missing_log_a_folder_and_a_log_past_the_limit_are_refused(tmp_path):
    with (tmp_path / "huge.bin").open("wb") as file:
        file.truncate(1_000_000_001)
    for name, phrase in (("none.tlog", "does not exist"), (".", "is a folder"), ("huge.bin", "over the limit")):
        with pytest.raises(InputError, match=phrase):
            read_log(tmp_path / name)


@pytest.mark.parametrize(
    ("cue", "expected"),
    [
        ("[latitude: 41.4247] [longitude: 2.2341] [altitude: 117.0] </font>", (41.4247, 2.2341, None, 117)),
        ("[latitude : -20.25] [longtitude : 149.02] [rel_alt: 1.3 abs_alt: 90.5]", (-20.25, 149.02, 1.3, 90.5)),
        ("[LATITUDE: 41,4247] [LONGITUDE: 2,2341] [rel_alt: 1,3 abs_alt: 90,5]", (41.4247, 2.2341, 1.3, 90.5)),
        ("HOME(149.0,-20.0) 2017.08.05 14:11:51\nGPS(149.02,-20.25,16) BAROMETER:1.9", (-20.25, 149.02, 1.9, None)),
        ("GPS(8.5,47.25,16) Hb:1.9 Hs:2.9", (47.25, 8.5, 1.9, None)),
        ("GPS(36.61,-6.11,0.0M) BAROMETER:0.3M", (36.61, -6.11, 0.3, None)),
        ("GPS (8.5, 47.25, 17), D 221.21m, H 100.00ft, H.S 2.0m/s, V.S n/a", (47.25, 8.5, 30.48, None)),
        ("GPS (8.5, 47.25, 17), D 221.21m, H 45.6m,H.S 2.0m/s", (47.25, 8.5, 45.6, None)),
        ("GPS(W: 82.109543, N: 32.5, 174.21m)", (32.5, -82.109543, None, None)),
        ("GPS(33.9S, 18.4E, 12)", (-33.9, 18.4, None, None)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_dji_subtitle_layouts(tmp_path, cue, expected, encoding):
    text = f"1\n00:00:00,000 --> 00:00:01,000\n{cue}\n".replace("\n", "\r\n")
    pose = read(tmp_path, text.encode(encoding)).track.pose_at(0)
    assert (pose.position.lat, pose.position.lon, pose.height, pose.altitude) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "samples", "seconds", "lat", "lon"),
    [
        ("aerial/cuav_2016/flight.tlog", 1098, 128, -35.362, 149.165),
        ("aerial/npu_village/trajectory.txt", 60, 61, 27.083, 112.780),
        ("aerial/thermal_wheat/pass1/telemetry.csv", 68, 134, 46.397, 6.239),
        ("aerial/aphill_klv/aphill_short.ts", 48, 1.6, 38.252, -77.367),
        ("logs/cuav_2018.tlog", 676, 185, -35.362, 149.164),
        ("logs/copter_log171.bin", 1038, 242, -35.362, 149.166),
        ("logs/px4_esc_status_log.ulg", 95, 40, 47.357, 8.519),
        ("logs/srt/air2s.srt", 17, 0.5, 41.425, 2.234),
        ("logs/srt/matrice_300.srt", 381, 380, 36.615, -6.112),
        ("logs/srt/mavic_2_style.SRT", 468, 468, -20.253, 149.025),
        ("logs/srt/mavic_air2.srt", 25, 0.4, 41.421, 2.162),
        ("logs/srt/mavic_mini.SRT", 117, 116, 48.077, -121.746),
        ("logs/srt/mavic_pro.SRT", 468, 467, -20.253, 149.025),
        ("logs/srt/old_format.SRT", 468, 467, -20.253, 149.025),
        ("logs/srt/p4_rtk.SRT", 55, 54, -34.238, -58.852),
        ("logs/srt/p4p_sample.SRT", 5, 4, 47.469, 8.209),
    ],
)
def test_real_logs(name, samples, seconds, lat, lon):
    facts = describe(footage(name))
    assert (facts["samples"], facts["seconds"]) == (samples, pytest.approx(seconds, abs=1))
    assert (facts["first"]["lat"], facts["first"]["lon"]) == pytest.approx((lat, lon), abs=1e-3)


@pytest.mark.parametrize("real", [False, True])
def test_ardupilot_logs_agree_with_pymavlink(tmp_path, real):
    from pymavlink import DFReader

    (tmp_path / "made.bin").write_bytes(made.dataflash())
    path = footage("logs/copter_log171.bin") if real else tmp_path / "made.bin"
    track, reader = read_log(path).track, DFReader.DFReader_binary(str(path))
    theirs = list(iter(lambda: reader.recv_match(type="ATT"), None))
    reader.close()
    assert len(theirs) == len(track.body)
    for time, record in zip(track.body.times, theirs, strict=True):
        ours = track.body.attitude_at(time)
        assert made.degrees_between(ours, Attitude(record.Yaw, record.Pitch, record.Roll)) < 1e-4


@pytest.mark.parametrize("real", [False, True])
def test_px4_logs_agree_with_pyulog(tmp_path, real):
    from pyulog import ULog

    (tmp_path / "made.ulg").write_bytes(made.ulog())
    path = footage("logs/px4_esc_status_log.ulg") if real else tmp_path / "made.ulg"
    track, theirs = read_log(path).track, ULog(str(path))
    for series, topic, names in (
        (track.position, "vehicle_global_position", ["lat", "lon"]),
        (track.body, "vehicle_attitude", ["q[0]", "q[1]", "q[2]", "q[3]"]),
    ):
        data = theirs.get_dataset(topic).data
        assert list(series.times) == pytest.approx(data["timestamp"] / 1e6)
        ours = [list(series[at]) for at in range(len(series))]
        np.testing.assert_allclose(ours, np.transpose([data[name] for name in names]), atol=1e-6)
