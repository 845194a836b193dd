"""Each core under a second simulator and an independent bus model, with random stalls on all ten AXI channels."""

import shutil

import pytest
from cocotb_tools.runner import get_results, get_runner

from onboard.kernels.fpga.generate import write_sources
from onboard.kernels.fpga.layout import CORES
from tests.support import ROOT, needs


@pytest.mark.parametrize("kernel", CORES)
def test_jobs_and_aborts_under_stalls(kernel, tmp_path, monkeypatch):
    needs(shutil.which("iverilog"), "iverilog")
    monkeypatch.syspath_prepend(ROOT)
    runner, design = get_runner("icarus"), {"hdl_toplevel": "overfly_core", "build_dir": tmp_path}
    parameters = {"KERNEL": CORES.index(kernel)}
    runner.build(sources=write_sources(tmp_path), parameters=parameters, timescale=("1ns", "1ps"), **design)
    results = runner.test("tests.fpga.axi_bench", extra_env={"KERNEL": kernel, "PYTHONWARNINGS": "ignore"}, **design)
    assert get_results(results) == (1, 0)
