"""What tests in every folder share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "tests" / "samples"


def footage(relative):
    """A path in the folder of real footage and logs, which is not part of the repository. Skips if it is absent."""
    path = Path(os.environ.get("OVERFLY_DATA", ROOT.parent / "shared" / "data")) / relative
    if not path.exists():
        pytest.skip(f"needs the real data file {relative}; set OVERFLY_DATA to the folder that holds it")
    return path


def needs(present, *packages):
    """Skips, naming the command, unless something from these Debian packages is present. In CI it fails instead."""
    if not present:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"needs: sudo apt-get install {' '.join(packages)}")


def overfly(*words, timeout=300, **options):
    """Runs the real command, and gives the finished process with its text."""
    command = [sys.executable, "-m", "onboard", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


def assert_refused(done, *phrases):
    """The command failed with one line that has these phrases."""
    assert done.returncode != 0, done.stdout
    assert len(done.stderr.strip().splitlines()) == 1, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr, done.stderr
