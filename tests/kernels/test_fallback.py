"""A kernel that is missing, past its limits or broken hands its job on, and the status says why."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from onboard.errors import InputError
from onboard.kernels import Kernels, open_kernels
from onboard.kernels.backend import BackendFaultError, JobLimitError
from tests.kernels.jobs import warp_job
from tests.support import ROOT

JOB = warp_job(np.random.default_rng(0))
WITHOUT_NATIVE = """
import sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
from onboard.errors import DeviceError
from onboard.kernels import open_kernels
print(open_kernels("auto").backends()["warp"])
try:
    open_kernels("native")
except DeviceError as error:
    print(error)
"""


@pytest.mark.parametrize(("error", "tries"), [(JobLimitError("too wide"), 3), (BackendFaultError("it hung"), 1)])
def test_a_refused_job_runs_on_the_next_back_end(error, tries):
    jobs = []

    def refuse(job):
        jobs.append(job)
        raise error

    kernels = Kernels([SimpleNamespace(name="card", kernels={"warp": refuse})])
    assert kernels.backends()["warp"] == "card"
    for _ in range(3):
        np.testing.assert_array_equal(kernels.warp(JOB), Kernels().warp(JOB))
    assert len(jobs) == tries
    assert kernels.backends()["warp"].startswith("numpy (")
    assert str(error) in kernels.backends()["warp"]


def test_an_unknown_choice_names_the_known_ones():
    with pytest.raises(InputError, match="use auto, numpy, native"):
        open_kernels("gpu")


def test_with_no_compiler_it_builds_and_numpy_takes_over_and_says_so(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "onboard", source / "onboard", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    building = [sys.executable, "setup.py", "-q", "build", "--build-lib", tmp_path / "installed"]
    subprocess.run(building, cwd=source, env={**os.environ, "CC": "/no/compiler"}, check=True)
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_NATIVE], cwd=tmp_path / "installed", text=True)
    status, refusal = said.splitlines()
    assert status.startswith("numpy (the native kernels were not built; install a C compiler")
    assert "build-essential" in refusal
