import re

import pytest

from onboard.errors import InputError
from onboard.pose import Attitude
from onboard.telemetry.dates import parse_moment
from onboard.telemetry.logs import read_log
from tests.telemetry import made

CLEAN = made.csv().decode()
SEMICOLONS = re.sub(r"(?<=\d)\.(?=\d)", ",", CLEAN.replace(",", ";"))
HEADER, _, BODY = CLEAN.partition("\n")


def read(tmp_path, text):
    (tmp_path / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_log(tmp_path / "log.csv")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        f"sep=;\n{SEMICOLONS}",
        f"Flug über Zürich, 31 May\n\n{CLEAN}".encode("cp1252"),
        f"{HEADER.upper()}\n{BODY}",
        f"# {CLEAN}",
        f"{HEADER}\ns,,deg,deg,m,m,deg,deg,deg\n{BODY}",
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",-4", ",\u22124"),
        re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"', CLEAN),
        f"{CLEAN}Total,,992.25,178.5\nExported by Logger 2.1\n",
        HEADER + "\n" + "\n".join(reversed(BODY.split())),
        CLEAN + BODY.split()[-1],
    ],
    ids=lambda _: "",
)
def test_a_table_as_people_save_it_gives_the_same_flight(tmp_path, text):
    track = read(tmp_path, text).track
    assert (len(track.position), track.span()) == (len(made.TIMES), (0, 4))
    made.assert_near(track.pose_at(1.23), made.truth(1.23))
    assert track.pose_at(1).utc_us == made.truth(1).utc_us


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        (
            "time(millisecond),latitude,longitude,height_above_takeoff(feet),compass_heading(degrees)",
            "0,47.25,8.5,100,90",
            "200,47.25,8.5,100,90",
        ),
        (
            "OSD.flyTime [s],OSD.latitude,OSD.longitude,OSD.height [ft],OSD.yaw,HOME.latitude",
            "3.0,47.25,8.5,100,90,1",
            "3.2,47.25,8.5,100,90,1",
        ),
        (
            "time_boot_ms,lat,lon,alt,relative_alt,hdg",
            "5000,472500000,85000000,400000,30480,9000",
            "5200,472500000,85000000,400000,30480,9000",
        ),
        (
            "timestamp,Lat,Lng,AGL,yaw_rad",
            "1717164207000,47.25,8.5,30.48,1.5707963",
            "1717164207200,47.25,8.5,30.48,1.5707963",
        ),
        (
            "timestamp,lat,lon,height,heading",
            "5120000000,47.25,8.5,30.48,90",
            "5120200000,47.25,8.5,30.48,90",
        ),
        (
            "Date,Time,GPS Latitude,GPS Longitude,Altitude (m),Heading",
            "12/31/2024,11:59:59.9 PM,47°15'0\"N,8.5 E,30.48,90",
            "1/1/2025,12:00:00.1 AM,47°15'0\"N,8.5 E,30.48,90",
        ),
        ("Time,lat,lon,height,yaw", "23:59:59.9,47.25,8.5,30.48,90", "00:00:00.1,47.25,8.5,30.48,90"),
        ("datetime,lat,lon,height,yaw", "59:59.9,47.25,8.5,30.48,90", "00:00.1,47.25,8.5,30.48,90"),
        ("t,lat,lon,height,qw,qx,qy,qz", "0,47.25,8.5,30.48,.7071,0,0,.7071", ".2,47.25,8.5,30.48,.7071,0,0,.7071"),
    ],
)
def test_the_columns_of_other_programs(tmp_path, header, first, second):
    track = read(tmp_path, f"{header}\n{first}\n{second}\n").track
    start, end = track.span()
    pose = track.pose_at(start)
    found = end - start, pose.position.lat, pose.position.lon, pose.height, pose.body.yaw
    assert found == pytest.approx((0.2, 47.25, 8.5, 30.48, 90), abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "2024-05-31T14:03:27.5Z",
        "2024-05-31 16:03:27,5+02:00",
        "2024/5/31 14:03:27.500 UTC",
        "2024:05:31 14:03:27.5",
        "31.05.2024 14:03:27,5",
        "31/05/24 2:03:27.5 pm",
        "31-May-2024 14:03:27.5",
        "Friday, May 31, 2024 2:03:27.5\u202fPM",
        "20240531T140327.5",
    ],
)
def test_date_spellings(text):
    assert parse_moment(text).seconds == made.START_S + 0.5


def test_a_date_that_reads_two_ways_times_the_rows_but_is_not_taken_for_utc(tmp_path):
    log = read(tmp_path, "utc,lat,lon\n01/02/2024 10:00:00,47,8\n01/02/2024 10:00:01,47,8\n")
    assert (log.track.span(), log.calendar_origin, log.track.pose_at(0).utc_us) == ((0, 1), None, None)
    assert "read two ways" in log.warnings[0]


def test_rows_that_share_a_second_share_it_evenly(tmp_path):
    rows = (f"2024-05-31 10:00:0{step // 4},47.{step + 1},8" for step in range(8))
    assert list(read(tmp_path, "\n".join(["time,lat,lon", *rows])).track.position.times) == [n / 4 for n in range(8)]


def test_rows_without_a_fix_give_no_position(tmp_path):
    log = read(tmp_path, "time,lat,lon,fix_type\n0,0,0,3\n1,47,8,1\n2,47,8,3\n3,,,3\n4,n/a,n/a,3\n")
    assert list(log.track.position.times) == [2]


def test_angles_that_look_down_are_the_cameras_and_a_plain_altitude_is_remarked_on(tmp_path):
    log = read(tmp_path, "time,lat,lon,alt,yaw,pitch,roll\n0,47,8,50,30,-80,0\n")
    pose = log.track.pose_at(0)
    assert made.degrees_between(pose.camera, Attitude(30, -80, 0)) < 1e-4
    assert (pose.body, pose.height) == (None, 50)
    assert "height above the ground" in log.warnings[0]


@pytest.mark.parametrize(
    ("row", "phrase"),
    [("1,47.x,8", "line 3: '47.x'"), ("1,147,8", "line 3: 147, 8 is no latitude"), ("1:xx,47,8", "line 3: '1:xx'")],
)
def test_a_bad_cell_is_named_by_its_line(tmp_path, row, phrase):
    with pytest.raises(InputError, match=phrase):
        read(tmp_path, f"time,lat,lon\n0,47,8\n{row}\n2,47,8\n")


def test_a_slam_trajectory_and_its_site(tmp_path):
    (tmp_path / "config.cfg").write_text("Plane=1 2 -25 0 0 0 1\nGPS.Origin=8.5 47.25 0")
    pose = read(tmp_path, "# timestamp tx ty tz qx qy qz qw\n5.0 0 111.18 75 1 0 0 0\n").track.pose_at(5)
    assert (pose.position.lat, pose.position.lon, pose.height) == pytest.approx((47.251, 8.5, 100))
    assert made.degrees_between(pose.camera, Attitude(0, -90, 0)) < 1e-4
