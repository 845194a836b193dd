"""The model and the RTL lie outside the package, which links to them. An installed copy must have them all the same."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from onboard.kernels.fpga.generate import HW, written_rtl
from tests.support import ROOT


@pytest.mark.parametrize("how", [["--wheel"], []], ids=["from the checkout", "from an sdist"])
def test_a_wheel_holds_the_model_and_the_rtl(tmp_path, how):
    for folder in ("onboard", "models", "hw", "bitstreams"):
        shutil.copytree(ROOT / folder, tmp_path / folder, True, shutil.ignore_patterns("__pycache__", "*.so"))
    for file in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / file, tmp_path)
    (tmp_path / "bitstreams" / "overfly.bit").write_bytes(b"built by the user")
    command = [sys.executable, "-m", "build", "--no-isolation", *how]
    no_compiler = os.environ | {"CC": "false"}  # the native kernels are optional, and slow to build
    done = subprocess.run(command, cwd=tmp_path, env=no_compiler, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

    rtl = [f"hw/{path.relative_to(HW)}" for path in written_rtl()]
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        for name in ("models/lenet5.npz", "models/lenet5.onnx", "bitstreams/overfly.bit", "hw/sim/bench.cpp", *rtl):
            assert wheel.read(f"onboard/{name}") == (tmp_path / name).read_bytes()
