import importlib.util
import os
import warnings

import pytest

from onboard.kernels.fpga import host, open_fpga
from tests.support import needs


@pytest.fixture(scope="session")
def shared_fpga():
    needs(host.find_simulator().present, "verilator")
    if not importlib.util.find_spec("pynq") and not os.environ.get("CI"):
        pytest.skip("needs: pip install --no-deps pynq==3.0.1 pynqutils==0.1.3")
    backend = open_fpga(simulated=True)
    backend.close()
    return backend.accelerator


@pytest.fixture
def simulator(shared_fpga):
    """A fabric of the test's own, which it may break."""
    from onboard.kernels.fpga.simulator import Simulator

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Simulator()
