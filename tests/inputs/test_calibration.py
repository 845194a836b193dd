import json
import re
from dataclasses import astuple

import cv2
import numpy as np
import pytest
from PIL import Image

from onboard.errors import InputError
from onboard.flights import describe
from onboard.pose import Attitude
from onboard.telemetry.calibration import read_calibration
from onboard.telemetry.exif import read_tags

MATRIX = [[500.5, 0, 321.25], [0, 500.5, 238.75], [0, 0, 1]]
DISTORTION = [-0.1, 0.02, 0.003, -0.004, 0.005]
EXPECTED = (640, 480, 500.5, 321.25, 238.75)
PLAIN = "width = 640\nheight = 480\nfocal = 500.5\ncx = 321.25\ncy = 238.75\n"
PLAIN += "k1 = -0.1\nk2 = 0.02\np1 = 0.003\np2 = -0.004\nk3 = 0.005\n"
NAMES, VALUES = zip(*(line.split(" = ") for line in PLAIN.splitlines()), strict=True)
FLAT = [number for row in MATRIX for number in row]
FILES = {
    "plain": PLAIN,
    "typed": "Bench camera, 31 May 2024\n" + PLAIN.upper().replace(" =", ":").replace(".", ","),
    "with units": PLAIN.replace("focal = 500.5", "Focal length (px) = 500.5  # was 498"),
    "two columns": PLAIN.replace(" = ", ","),
    "one row": ",".join(NAMES) + "\n" + ",".join(VALUES),
    "one row, semicolons": ";".join(NAMES) + "\n" + ";".join(VALUES).replace(".", ","),
    "json": json.dumps({"image_size": [640, 480], "camera_matrix": MATRIX, "dist_coeffs": [DISTORTION]}, indent=1),
    "ros": f"""image_width: 640
image_height: 480
camera_name: cam0
camera_matrix:
  rows: 3
  cols: 3
  data: {FLAT}
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: {DISTORTION}
projection_matrix:
  rows: 3
  cols: 4
  data: [1, 0, 2, 0, 0, 1, 3, 0, 0, 0, 1, 0]
""",
    "camera_info": f"height: 480\nwidth: 640\nD: {DISTORTION}\nK: {FLAT}\nroi:\n  height: 0\n  width: 0\n",
    "metashape": "<calibration><projection>frame</projection><width>640</width><height>480</height><f>500.5</f>"
    "<cx>1.75</cx><cy>-0.75</cy><k1>-0.1</k1><k2>0.02</k2><k3>0.005</k3><p1>-0.004</p1><p2>0.003</p2></calibration>",
    "map2dfusion": f"Camera.Paraments={[640, 480, 500.5, 500.5, 321.25, 238.75, *DISTORTION]}",
}


def read(tmp_path, text, size=(640, 480), encoding="utf-8"):
    (tmp_path / "camera").write_bytes(text.encode(encoding))
    return read_calibration(tmp_path / "camera", size)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_layout_gives_the_same_camera(tmp_path, name, encoding, line_end):
    camera = read(tmp_path, FILES[name].replace("\n", line_end), None, encoding).camera
    assert astuple(camera) == (*EXPECTED, tuple(DISTORTION))


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_what_opencv_writes(tmp_path, suffix):
    storage = cv2.FileStorage(str(tmp_path / f"a.{suffix}"), cv2.FILE_STORAGE_WRITE)
    values = {"board_width": 9, "image_width": 640, "image_height": 480, "camera_matrix": np.array(MATRIX)}
    for name, value in (values | {"distortion_coefficients": np.array([DISTORTION]), "rms": 0.3}).items():
        storage.write(name, value)
    storage.release()
    assert astuple(read_calibration(tmp_path / f"a.{suffix}").camera) == (*EXPECTED, tuple(DISTORTION))


@pytest.mark.parametrize(
    "text",
    [
        "500.5 0 321.25\n0 500.5 238.75\n0 0 1\n",
        "500,5\t0\t0\n0\t500,5\t0\n321,25\t238,75\t1\n",
        "cam0:\n  intrinsics: [500.5, 500.5, 321.25, 238.75]\n  resolution: [640, 480]\n",
    ],
)
def test_a_bare_matrix_and_kalibr(tmp_path, text):
    assert astuple(read(tmp_path, text).camera)[:5] == EXPECTED


@pytest.mark.parametrize("name", ["dist_coefs", "dist_coefficients", "D"])
def test_a_rational_model_bends_rays_as_opencv_does(tmp_path, name):
    terms = [2.3, 0.9, 0.001, 0.002, 0.03, 2.4, 1.1, 0.1]
    camera = read(tmp_path, json.dumps({"width": 640, "height": 480, "K": MATRIX, name: terms})).camera
    rays, still = np.random.default_rng(0).uniform((-0.6, -0.45, 1), (0.6, 0.45, 1), (99, 3)), np.zeros(3)
    ours, true = (
        cv2.projectPoints(rays, still, still, camera.matrix(), np.array(d))[0] for d in (camera.distortion, terms)
    )
    assert np.abs(ours - true).max() < 0.2


def test_info_says_what_a_camera_file_lacks(tmp_path):
    (tmp_path / "K.txt").write_text("500 0 320\n0 500 240\n0 0 1\n")
    with pytest.raises(InputError, match="no usable picture size"):
        describe(tmp_path / "K.txt")


@pytest.mark.parametrize(("stated_width", "focal"), [(4000, 230), (400, 231)])
def test_a_shrunk_photo_has_a_shorter_focal_length(tmp_path, stated_width, focal):
    exif = Image.Exif()
    exif[0x8769] = {0xA002: stated_width, 0xA405: 20}
    xmp = b'<rdf:Description drone-dji:CalibratedFocalLength="2300"/>'
    Image.new("RGB", (400, 300)).save(tmp_path / "a.jpg", exif=exif, xmp=xmp)
    assert read_tags(tmp_path / "a.jpg").focal == pytest.approx(focal, abs=0.5)


def test_it_is_scaled_to_the_pictures_and_may_give_the_mount(tmp_path):
    camera, mount = read(tmp_path, "width 1280\nheight 960\nfov 90\nmount_pitch -30\nmount_yaw 180")
    assert (camera.focal, camera.cx, mount) == (pytest.approx(320), 319.5, Attitude(180, -30, 0))


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (PLAIN.replace("480", "360"), "is for 640x360 pictures"),
        (PLAIN.replace("500.5", "3.6"), "give them in pixels"),
        (re.sub("focal.*", "", PLAIN), "no focal length"),
        (FILES["ros"].replace("plumb_bob", "equidistant"), "fisheye"),
        (PLAIN + '\nCamera.type: "KannalaBrandt8"', "fisheye"),
        ("width 640\nheight 480\nfocal 500\ndist: [0, 0, 0, 0, 0, 0, 0, 0, 0.3, 0, 0, 0]", "over five"),
        ("width 1e999\nheight 480\nfocal 500", "no usable picture size"),
        (PLAIN + "\nmount_pitch =\n", "no angle"),
        (PLAIN + "\nmount_pitch = forward\n", "no angle"),
    ],
)
def test_a_file_that_will_not_do_is_refused(tmp_path, text, phrase):
    with pytest.raises(InputError, match=phrase):
        read(tmp_path, text)
