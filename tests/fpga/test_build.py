"""The targets of hw/Makefile, as far as they go without Vivado."""

import os
import shutil
import subprocess
import sys

import pytest

from onboard.kernels.fpga.layout import CORES, core_address
from tests.support import ROOT, assert_refused, needs


@pytest.fixture
def make(tmp_path):
    def run(*words, slack="0.2"):
        folders = f"BUILD={tmp_path / 'build'}", f"BITSTREAMS={tmp_path}", f"PYTHON={sys.executable}"
        command = ["make", "--silent", "-C", ROOT / "hw", *folders, *words]
        environment = os.environ | {"SLACK": slack, "MAKEFLAGS": ""}
        return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)

    return run


@pytest.fixture
def vivado():
    needs(shutil.which("tclsh") and shutil.which("dtc"), "tcl", "device-tree-compiler")
    return "VIVADO=tclsh ../tests/fpga/vivado_stand_in.tcl"


def test_the_rtl_is_clean_under_every_warning(make):
    needs(shutil.which("verilator"), "verilator")
    done = make("lint")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(("board", "part"), [("kv260", "xck26"), ("zcu104", "xczu7ev")])
def test_the_build_script_places_the_cores_and_the_vcu(make, vivado, tmp_path, board, part):
    done = make("bitstream", vivado, f"BOARD={board}")
    assert (done.returncode, done.stderr) == (0, "")
    assert f"-part {part}" in done.stdout
    assert ("fan_en_b" in done.stdout) == (board == "kv260")
    assert "xilinx.com:ip:vcu" in done.stdout
    for kernel, core in enumerate(CORES):
        assert f"set_property CONFIG.KERNEL {kernel} {core}\n" in done.stdout
        assert f"-offset {core_address(core):#x} -range 65536 {core}/s_axi\n" in done.stdout
    assert {path.name for path in tmp_path.glob("overfly.*")} == {"overfly.bit", "overfly.hwh", "overfly.dtbo"}
    assert b"al,al5e" in (tmp_path / "overfly.dtbo").read_bytes()


def test_a_design_that_misses_timing_is_not_handed_over(make, vivado, tmp_path):
    done = make("bitstream", vivado, slack="-0.1")
    assert done.returncode
    assert "misses timing" in done.stderr
    assert not list(tmp_path.glob("overfly.*"))


def test_without_vivado_it_says_what_is_missing(make):
    assert_refused(make("bitstream", "VIVADO=no-such-vivado"), "Vivado is not on PATH")
