"""The VCU back end, unchanged, against the stand-in elements; its table against the vendor's; and the doctor."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest

from onboard.avframes import from_av
from onboard.codecs.vcu import encoder as back_end
from onboard.codecs.vcu.selftest import vcu_checks
from onboard.codecs.vcu.table import block_qps, pack_table, table_shape
from onboard.frame import psnr, squared_error
from onboard.modes.receiving import Receiver
from tests.rate.clips import decode, encode, mean_rate, pictures, timed, worst_second
from tests.support import ROOT, assert_refused, footage, needs, overfly
from tools.qp_readback import grainy, read_qp_maps

HAS_GSTREAMER = importlib.util.find_spec("gi") is not None
GSTREAMER_PACKAGES = "libgirepository1.0-dev", "gir1.2-gst-plugins-base-1.0", "gstreamer1.0-plugins-base"


@pytest.fixture
def vcu():
    needs(HAS_GSTREAMER, *GSTREAMER_PACKAGES)
    from tests.rate.stand_in import installed

    with installed() as behaviour:
        yield behaviour
    assert behaviour.complaints == []


def _run(clip, fps=20, before=None, **settings):
    """What was coded, and the encoder's name before each frame."""
    names = []

    def note(encoder, index):
        names.append(encoder.backends()["encoder"])
        if before:
            before(index)

    return encode(*timed(clip, fps, live=True), note, **{"encoder": "vcu"} | settings), names


def _shown(results, mode, codec):
    if mode == "standard":
        return [from_av(frame) for frame in decode(results, codec)]
    return [each.frame.picture for each in Receiver().feed(b"".join(coded.data for coded in results))]


def _worst_psnr(clip, shown):
    return min(psnr([squared_error(a, b)]) for a, b in zip(clip, shown, strict=True))


def _rings(shape):
    y, x = np.indices(shape)
    return 32 - np.minimum(np.minimum.reduce([x, y, shape[1] - 1 - x, shape[0] - 1 - y]), 2)


def _counting(shape):
    return np.arange(shape[0] * shape[1]).reshape(shape)


def _three_blocks(shape):
    marked = np.zeros(shape, bool)
    marked[(0, 1, 3), (4, 7, 1)] = True
    return marked


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("avc_200x120_absolute", lambda shape: pack_table(_counting(shape) % 52, shape)),
        ("hevc_328x200_relative", lambda shape: pack_table((_counting(shape) + 30) % 52 - 30, shape, relative=True)),
        ("hevc_256x128_absolute_intra", lambda shape: pack_table(_rings(shape), shape, intra=_three_blocks(shape))),
        ("avc_256x144_absolute_mv0", lambda shape: pack_table(_rings(shape), shape, zero_vector=True)),
    ],
)
def test_the_packer_gives_the_vendors_bytes(name, pack):
    standard, size, *_ = name.split("_")
    shape = table_shape({"avc": "h264", "hevc": "h265"}[standard], *map(int, size.split("x")))
    assert pack(shape) == footage(f"vcu/{name}.bin").read_bytes()


@pytest.mark.parametrize(
    ("codec", "size", "length"),
    [("h265", (1920, 1080), 2112), ("h264", (1920, 1080), 8256), ("h265", (640, 480), 448), ("h264", (640, 480), 1344)],
)
def test_a_table_has_its_full_padded_length(codec, size, length):
    shape = table_shape(codec, *size)
    assert len(pack_table(np.full(shape, 30), shape)) == length


@pytest.mark.parametrize(
    ("qps", "options"),
    [
        ([[30, 52]], {}),
        ([[-1, 30]], {}),
        ([[30]], {}),
        ([[0, 32]], {"relative": True}),
        ([[30, 30]], {"intra": True, "zero_vector": True}),
    ],
)
def test_a_table_that_a_board_would_misread_is_refused(qps, options):
    with pytest.raises(ValueError, match=r"must hold|cannot be both"):
        pack_table(np.array(qps), (1, 2), **options)


def test_a_large_block_takes_the_finest_qp_in_it():
    qp_map = np.array([[40, 40, 40], [40, 20, 40], [40, 40, 30]], np.uint8)
    assert block_qps(qp_map, "h265").tolist() == [[20, 40], [40, 30]]


def test_each_frame_is_coded_with_its_own_table_and_keys_come_when_forced(vcu):
    def move(encoder, index):
        encoder.set_roi([f"{16 * index},32,64,48"])

    results = encode(*timed(grainy(pictures(10))), move, encoder="auto", qp=26, keyint=4)
    assert "width=(int)256, height=(int)144" in vcu.caps[-1]
    assert [index for index, coded in enumerate(results) if coded.key] == [0, 4, 8]
    assert [np.flatnonzero(coded.qp_map[2] == 14)[0] for coded in results] == list(range(10))
    assert np.array_equal(list(read_qp_maps(coded.data for coded in results)), [coded.qp_map for coded in results])


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_the_rate_is_held_on_the_vcu(vcu, codec):
    results, names = _run(pictures(100), 10, codec=codec, bitrate=80_000, keyint=30, roi=("40,40,70,50",))
    assert set(names) == {"vcu"}
    assert mean_rate(results, 10) == pytest.approx(80_000, rel=0.015)
    assert worst_second(results, 10) <= 1.1 * 80_000


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_aerial_mode_pairs_its_pictures_on_the_vcu(vcu, codec):
    clip = pictures(5)
    results, names = _run(clip, mode="aerial", codec=codec, qp=28)
    assert set(names) == {"vcu (paired)"}
    assert "framerate=(fraction)40/1" in vcu.caps[-1]
    assert _worst_psnr(clip, _shown(results, "aerial", codec)) > 32
    assert max(len(coded.data) for coded in results[1:]) < len(results[0].data) / 3


@pytest.mark.parametrize(
    ("mode", "codec", "fail_at"),
    [
        ("standard", "h264", 3),
        ("standard", "h265", 3),
        ("standard", "h264", 0),
        ("aerial", "h264", 3),
        ("aerial", "h265", 4),
    ],
)
def test_software_takes_over_from_a_failed_vcu_and_no_frame_is_lost(vcu, mode, codec, fail_at):
    vcu.fail_at, clip = fail_at, pictures(6)
    results, names = _run(clip, mode=mode, codec=codec, qp=28)
    assert names[0].startswith("vcu")
    assert names[-1].startswith(f"x{codec[1:]} (the VCU failed: the firmware has stopped)")
    assert _worst_psnr(clip, _shown(results, mode, codec)) > 32


def test_software_takes_over_from_a_stalled_vcu(vcu):
    def lose_patience(index):
        back_end.PATIENCE_S = 0.05 if index == 3 else 120

    vcu.stall_at, clip = 3, pictures(6)
    results, names = _run(clip, before=lose_patience, qp=28)
    assert names[3:5] == ["vcu", "x264 (the VCU failed: it has stalled)"]
    assert [coded.key for coded in results] == [True, False, False, True, False, False]
    assert _worst_psnr(clip, _shown(results, "standard", "h264")) > 32


def test_a_size_that_the_vcu_cannot_take_goes_to_software(vcu):
    clip = [picture.fitted(250, 144) for picture in pictures(1)]
    assert _run(clip, encoder="auto")[1] == ["x264"]
    assert "not 250x144" in _run(clip)[1][0]


@pytest.mark.parametrize(("fault", "failing"), [("ignore_tables", "QP tables"), ("ignore_keys", "forced keys")])
def test_the_self_test_finds_a_vcu_that_disobeys(vcu, fault, failing):
    setattr(vcu, fault, True)
    assert {f"h264 {failing}", f"h265 {failing}"} <= {check.name for check in vcu_checks() if not check.passed}


def test_asking_for_a_vcu_that_is_not_there_is_refused(tmp_path):
    (tmp_path / "clip.y4m").write_bytes(b"YUV4MPEG2 W256 H128 F25:1\nFRAME\n" + bytes(256 * 192))
    done = overfly("encode", tmp_path / "clip.y4m", "-o", tmp_path / "out.ts", "--encoder", "vcu")
    assert_refused(done, "no VCU works here", "--encoder software")
    assert [path.name for path in tmp_path.iterdir()] == ["clip.y4m"]


def test_the_doctor_passes_a_machine_with_no_board_and_says_what_it_lacks(tmp_path):
    done = overfly("doctor", "--root", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for phrase in ("there is no /dev/allegroIP", "xmutil loadapp", "no sensor", "Overfly can run here"):
        assert phrase in done.stdout


def test_the_doctor_tries_a_vcu_and_lists_the_devices(tmp_path):
    needs(HAS_GSTREAMER, *GSTREAMER_PACKAGES)
    (tmp_path / "dev").mkdir()
    (tmp_path / "dev/video0").touch()
    command = [sys.executable, "-m", "tests.rate.stand_in", "doctor", "--json", "--root", tmp_path]
    report = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True, timeout=300).stdout)
    states = {each["name"]: each["state"] for each in report["vcu"] + report["devices"]}
    assert {name for name, state in states.items() if state != "ok"} == {"device", "serial port"}
    assert {"omxh265enc", "h264 QP tables", "h265 paired stream", "camera"} <= states.keys()
