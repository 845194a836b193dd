"""Loads the overlay and tests each core: python -m onboard.kernels.fpga [--sim]"""

import argparse
import sys

from onboard.errors import OverflyError
from onboard.kernels.fpga import open_fpga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sim", action="store_true", help="use the simulated FPGA")
try:
    backend = open_fpga(parser.parse_args().sim)
except OverflyError as error:
    sys.exit(f"overfly: {error}")
checks = backend.self_test()
for check in checks:
    print(f"{check.name}: {check.detail} ({check.cycles} cycles at {backend.clock_mhz:.0f} MHz)")
sys.exit(not all(check.ok for check in checks))
