import subprocess
import sys

from tests.support import ROOT


def fuzz(runs, sabotage=""):
    script = f"import sys\nfrom tools import fuzz_inputs\n{sabotage}\nsys.exit(fuzz_inputs.main())"
    command = [sys.executable, "-c", script, "--runs", str(runs)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def test_damaged_files_are_read_or_refused_within_the_memory_cap():
    done = fuzz(100)
    assert (done.returncode, done.stdout.strip()) == (0, "1200 files, 0 findings"), done.stderr


def test_the_fuzzer_sees_a_reader_that_takes_too_much():
    done = fuzz(1, "fuzz_inputs.read_tags = lambda path: bytearray(600_000_000)")
    assert done.returncode == 1
    assert "tags, run 0: MemoryError" in done.stdout
