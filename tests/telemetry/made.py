"""Small logs of one known flight, in every format. The aircraft flies north-east, climbing and turning."""

import io
import math
import struct

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from onboard.camera import Camera
from onboard.pose import Attitude, Pose, Position
from onboard.telemetry.klv import pack_klv

START_S = 1_717_164_207  # 2024-05-31 14:03:27 UTC
TIMES = [step / 5 for step in range(21)]


def truth(seconds):
    body = Attitude(30 + 10 * seconds, 2.5, -4.5)
    place = Position(47.25 + 1e-4 * seconds, 8.5 + 2e-4 * seconds)
    return Pose(place, 40.5 + seconds, 440.5 + seconds, None, body, round((START_S + seconds) * 1e6))


def degrees_between(first, second):
    return math.degrees(2 * math.acos(min(abs(first.quaternion() @ second.quaternion()), 1)))


def assert_near(pose, expected, metres=0.05, degrees=0.02):
    assert math.hypot(*pose.position.offset_to(expected.position)) < metres
    assert abs(pose.height - expected.height) < metres
    assert degrees_between(pose.body, expected.body) < degrees


def packed(message, system=1, component=1, **options):
    return bytes(message.pack(mavlink.MAVLink(None, system, component), **options))


def heartbeat(armed=False, kind=mavlink.MAV_TYPE_QUADROTOR, autopilot=mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA):
    return mavlink.MAVLink_heartbeat_message(kind, autopilot, 128 * armed, 0, 4, 3)


def gps(fix):
    return mavlink.MAVLink_gps_raw_int_message(0, fix, 0, 0, 0, 100, 100, 0, 0, 12)


def pose_messages(pose, boot_ms):
    angles = map(math.radians, (pose.body.roll, pose.body.pitch, pose.body.yaw))
    place = round(pose.position.lat * 1e7), round(pose.position.lon * 1e7)
    heights = round(pose.altitude * 1000), round(pose.height * 1000)
    return [
        mavlink.MAVLink_attitude_message(boot_ms, *angles, 0, 0, 0.17),
        mavlink.MAVLink_global_position_int_message(boot_ms, *place, *heights, 1110, 1510, -100, 0),
    ]


def tlog(system=1, version_1=False):
    return b"".join(
        struct.pack(">Q", truth(time).utc_us) + packed(message, system, force_mavlink1=version_1)
        for time in TIMES
        for message in (heartbeat(), *pose_messages(truth(time), round(90_000 + 1000 * time)))
    )


def dataflash():
    formats = {
        128: ("FMT", "BBnNZ", "Type,Length,Name,Format,Columns", "BB4s16s64s"),
        1: ("ATT", "QccC", "TimeUS,Roll,Pitch,Yaw", "QhhH"),
        2: ("GPS", "QBBIHLLe", "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt", "QBBIHiii"),
        3: ("POS", "QLLff", "TimeUS,Lat,Lng,Alt,RelHomeAlt", "Qiiff"),
    }

    def record(kind, *values):
        return b"\xa3\x95" + struct.pack("<B" + formats[kind][3], kind, *values)

    records = [
        record(128, kind, 3 + struct.calcsize("<" + layout), name.encode(), codes.encode(), columns.encode())
        for kind, (name, codes, columns, layout) in formats.items()
    ]
    for time in TIMES:
        pose, boot_us = truth(time), round((90 + time) * 1e6)
        week, in_week = divmod(round((START_S + time + 18 - 315_964_800) * 1000), 604_800_000)
        place = round(pose.position.lat * 1e7), round(pose.position.lon * 1e7)
        records.append(record(1, boot_us, *(round(100 * a) for a in (pose.body.roll, pose.body.pitch, pose.body.yaw))))
        records.append(record(2, boot_us, 0, 3, in_week, week, place[0] + 500, place[1], 0))
        records.append(record(2, boot_us, 1, 1, 0, 0, 0, 0, 0))
        records.append(record(3, boot_us, *place, pose.altitude, pose.height))
    return b"".join(records)


def ulog():
    topics = {
        "home_position": ("float alt;uint8_t[4] _padding0;", "f"),
        "vehicle_attitude": ("float[4] q;", "4f"),
        "vehicle_global_position": ("double lat;double lon;float alt;uint8_t[4] _padding0;", "ddf"),
        "vehicle_gps_position": ("uint64_t time_utc_usec;uint8_t fix_type;uint8_t[7] _padding0;", "QB"),
    }

    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    def data(topic, time, *values):
        layout = "<HQ" + topics[topic][1]
        return message(b"D", struct.pack(layout, list(topics).index(topic), round((90 + time) * 1e6), *values))

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [message(b"F", f"{name}:uint64_t timestamp;{fields}".encode()) for name, (fields, _) in topics.items()]
    parts += [message(b"A", struct.pack("<BH", 0, at) + name.encode()) for at, name in enumerate(topics)]
    parts.append(data("home_position", -60, 400))
    for time in TIMES:
        pose = truth(time)
        parts.append(data("vehicle_attitude", time, *pose.body.quaternion()))
        parts.append(data("vehicle_global_position", time, pose.position.lat, pose.position.lon, pose.altitude))
        parts.append(data("vehicle_gps_position", time, pose.utc_us, 3))
    return b"".join(parts)


def klv():
    return b"".join(pack_klv(truth(time), Camera.from_fov(640, 480, 60), 0) for time in TIMES)


def csv():
    lines = ["time_s,datetime,lat,lon,rel_alt_m,abs_alt_m,yaw,pitch,roll"]
    for time in TIMES:
        pose = truth(time)
        numbers = pose.position.lat, pose.position.lon, pose.height, pose.altitude, pose.body.yaw, 2.5, -4.5
        lines.append(f"{time:.1f},2024-05-31T14:03:{27 + time:04.1f}Z," + ",".join(f"{n:.5f}" for n in numbers))
    return "\n".join([*lines, ""]).encode()


def srt():
    cues = []
    for number, time in enumerate(TIMES, 1):
        pose, code = truth(time), f"00:00:{time:06.3f}".replace(".", ",")
        place = f"GPS ({pose.position.lon:.6f}, {pose.position.lat:.6f}, 15), H {pose.height:.2f}m"
        cues.append(f"{number}\n{code} --> {code}\nF/5.6, {place}, F.PRY (2.5°, -4.5°, {pose.body.yaw:.1f}°)\n")
    return "\n".join(cues).encode()


def photo():
    from PIL import Image

    from onboard.telemetry.exif import exif_for, xmp_for

    out = io.BytesIO()
    Image.new("RGB", (32, 24)).save(out, "JPEG", exif=exif_for(truth(0)), xmp=xmp_for(truth(0), None))
    return out.getvalue()


LOGS = {"tlog": tlog, "bin": dataflash, "ulg": ulog, "klv": klv, "csv": csv, "srt": srt}
