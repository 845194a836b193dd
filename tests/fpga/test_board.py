"""Opening a board: its files are laid out in a folder, and the simulated device stands in for pynq's own."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from onboard.errors import DeviceError
from onboard.kernels import open_kernels
from onboard.kernels.fpga import NoBoardError, host, open_fpga, opening, set_clock_share, survey
from tests.fpga.jobs import REFERENCES, assert_same, random_match

PLL_MHZ = 1000


def lay(path, content=b""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "ROOT", tmp_path)
    monkeypatch.setenv(host.BITSTREAM_VARIABLE, str(tmp_path / "overfly.bit"))
    monkeypatch.setattr(opening, "_shared_accelerator", opening._shared_accelerator.__wrapped__)
    return tmp_path


@pytest.fixture
def board(root, simulator, monkeypatch):
    lay(root / "proc/device-tree/compatible", b"xlnx,zynqmp-smk-k26\0xlnx,zynqmp\0")
    lay(root / "run/lock/overfly-fpga")
    for suffix in (".bit", ".dtbo"):
        lay(root / f"overfly{suffix}")
    shutil.copy(simulator.device.folder / "overfly.hwh", root)

    device, seen = simulator.device, SimpleNamespace(overlays=[], mhz={})
    parse = device.get_bitfile_metadata

    def with_clocks(*names):
        parser = parse(*names)
        parser.clock_dict = {1: {"enable": 1, "divisor0": 5, "divisor1": 1}}
        return parser

    def set_pl_clk(index, first, second):
        seen.mhz[index] = PLL_MHZ / first / second

    clocks = SimpleNamespace(set_pl_clk=set_pl_clk, get_pl_clk=seen.mhz.get)
    monkeypatch.setattr(device, "get_bitfile_metadata", with_clocks)
    monkeypatch.setattr(device, "insert_device_tree", seen.overlays.append)
    monkeypatch.setattr("pynq.Device._active_device", device, raising=False)
    monkeypatch.setattr("pynq.Clocks", clocks)
    monkeypatch.setattr("pynq.overlay.Clocks", clocks)

    def sleep(seconds):
        for core in device.cores.values():
            core.run(round(seconds * seen.mhz[1] * 1e6))

    monkeypatch.setattr("onboard.kernels.fpga.board.time", SimpleNamespace(sleep=sleep))
    return seen


def status_of_match(kernels):
    job = random_match(np.random.default_rng(0))
    assert_same(kernels.match(job), REFERENCES["match"](job))
    return kernels.backends()["match"]


def test_a_pc_has_no_fpga_and_auto_does_not_mention_it(root):
    assert "fpga" not in status_of_match(open_kernels("auto"))
    with pytest.raises(NoBoardError, match="fpga-sim"):
        open_kernels("fpga")
    assert {finding.name for finding in survey() if not finding.present} >= {"board", "bitstream"}


def test_auto_loads_the_overlay_and_takes_the_fpga(board, root):
    assert status_of_match(open_kernels("auto")) == "fpga"
    assert board.overlays == [str(root / "overfly.dtbo")]
    assert all(finding.present for finding in survey())


def test_the_clock_is_never_faster_than_asked(board):
    kernels = open_kernels("fpga")
    for share, mhz in ((0.5, 100), (0.9, PLL_MHZ / 6), (1, 200)):
        set_clock_share(share)
        status_of_match(kernels)
        assert board.mhz == {1: mhz}


def test_a_loaded_overlay_is_not_loaded_again_under_a_running_vcu(board, root, simulator):
    lay(root / "proc/device-tree/axi/overfly-kernels/name")
    lay(root / "dev/allegroIP")
    simulator.device.bitfile_name = str(root / "overfly.bit")
    assert status_of_match(open_kernels("auto")) == "fpga"
    assert board.overlays == []


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda root: (root / "overfly.bit").unlink(), "make bitstream"),
        (lambda root: lay(root / "overfly.hwh", b"<EDKSYSTEM"), "pynq could not load the overlay"),
        (lambda root: lay(root / "dev/allegroIP"), "another bitstream with a VCU"),
    ],
)
def test_auto_falls_back_and_says_why_while_fpga_refuses(board, root, damage, reason):
    damage(root)
    assert reason in status_of_match(open_kernels("auto"))
    with pytest.raises(DeviceError, match=reason):
        open_kernels("fpga")
    assert board.overlays == []


def test_the_fabric_has_one_owner(board):
    first = open_fpga(simulated=False)
    assert "another Overfly process" in status_of_match(open_kernels("auto"))
    assert all(check.ok for check in first.self_test())
