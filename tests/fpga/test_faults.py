"""Whatever goes wrong with a core, the job gets its right answer from the CPU and the status says why."""

import numpy as np
import pytest

from onboard.kernels import Kernels
from onboard.kernels.fpga import FpgaBackend, fpga_in_use, open_fpga, set_clock_share
from onboard.kernels.fpga.accelerator import Accelerator
from onboard.kernels.fpga.jobs import warp_image
from onboard.kernels.fpga.layout import CORES, PAGE_BYTES, Control, Register, Status
from onboard.kernels.warp import WarpPlane
from tests.fpga.jobs import RANDOM_JOBS, REFERENCES, assert_same, turned_mesh

SLAVE_ERROR = 2


@pytest.fixture(autouse=True)
def short_deadline(shared_fpga, monkeypatch):
    monkeypatch.setattr("onboard.kernels.fpga.driver.GRACE_CYCLES", 100_000)


def kernels_on(simulator):
    return Kernels([FpgaBackend(Accelerator(simulator))])


def status_after_a_right_answer(kernels, kernel, job=None):
    job = job or RANDOM_JOBS[kernel](np.random.default_rng(3))
    assert_same(getattr(kernels, kernel)(job), REFERENCES[kernel](job))
    return kernels.backends()[kernel]


def assert_only_fallen_back(kernels, broken, reason):
    for kernel in CORES:
        status = status_after_a_right_answer(kernels, kernel)
        assert (status.startswith("numpy") and reason in status) if kernel in broken else status == "fpga-sim", status


@pytest.mark.parametrize("kernel", CORES)
@pytest.mark.parametrize(("channel", "reason"), [("read_response", "on reading"), ("write_response", "on writing")])
def test_a_bus_error_in_flight(simulator, kernel, channel, reason):
    kernels = kernels_on(simulator)
    setattr(simulator.device.cores[kernel].memory, channel, SLAVE_ERROR)
    assert_only_fallen_back(kernels, [kernel], f"a bus error {reason}")


def test_a_memory_that_stops_answering(simulator):
    kernels = kernels_on(simulator)
    simulator.device.cores["match"].memory.stall_percent = 100
    assert_only_fallen_back(kernels, ["match"], "missed its deadline, and could not be aborted")


def test_a_job_that_is_far_too_slow_is_aborted(simulator):
    kernels, memory = kernels_on(simulator), simulator.device.cores["warp"].memory
    memory.latency = 30_000
    assert_only_fallen_back(kernels, ["warp"], "missed its deadline, and was aborted")
    assert simulator.overlay.warp.read(Register.STATUS) == Status.DONE | Status.ABORTED


def test_a_failed_core_gets_no_more_jobs_from_any_user(simulator):
    fpga, memory = Accelerator(simulator), simulator.device.cores["match"].memory
    memory.read_response = SLAVE_ERROR
    status_after_a_right_answer(Kernels([FpgaBackend(fpga)]), "match")
    memory.read_response = memory.words_read = 0
    assert_only_fallen_back(Kernels([FpgaBackend(fpga)]), ["match"], "a bus error")
    assert memory.words_read == 0
    assert [check.ok for check in fpga.self_test()] == [True, False, True]


@pytest.mark.parametrize("forgotten", ["flush", "invalidate"])
def test_a_driver_that_forgets_the_cache_fails_the_self_test(simulator, monkeypatch, forgotten):
    fpga = Accelerator(simulator)
    assert all(check.ok for check in fpga.self_test())
    monkeypatch.setattr(f"pynq.buffer.PynqBuffer.{forgotten}", lambda buffer: None)
    assert [(check.ok, check.detail) for check in fpga.self_test()] == [
        (False, "it gave a wrong answer at the self-test")
    ] * 3


def test_one_wrong_bit_at_the_start(simulator, monkeypatch):
    invalidate = simulator.device.invalidate

    def flipping(bo, offset, pointer, size):
        invalidate(bo, offset, pointer, size)
        bo[0][offset] ^= 1

    monkeypatch.setattr(simulator.device, "invalidate", flipping)
    assert_only_fallen_back(kernels_on(simulator), CORES, "wrong answer at the self-test")


def test_an_overlay_without_a_core(simulator):
    del simulator.overlay.ip_dict["lenet"]
    del simulator.device.cores["lenet"]  # so that any access raises
    assert_only_fallen_back(kernels_on(simulator), ["lenet"], "the overlay has no lenet core")


def test_an_overlay_with_the_cores_at_other_addresses(simulator):
    cores = simulator.device.cores
    cores["warp"], cores["match"] = cores["match"], cores["warp"]
    assert_only_fallen_back(kernels_on(simulator), ["warp", "match"], "has the ID")


def test_a_bitstream_of_another_version(simulator, monkeypatch):
    monkeypatch.setattr("onboard.kernels.fpga.driver.VERSION", 99)
    assert_only_fallen_back(kernels_on(simulator), CORES, "not 99; build the bitstream again")


def test_too_little_memory_for_one_buffer(simulator):
    simulator.device.allocate(80 << 20, np.uint8)
    assert_only_fallen_back(kernels_on(simulator), ["warp"], "DDR is full")


def test_a_flush_that_fails(simulator, monkeypatch):
    def refuse(*_):
        raise RuntimeError("Flush Failed")

    kernels = kernels_on(simulator)
    monkeypatch.setattr(simulator.device, "flush", refuse)
    assert_only_fallen_back(kernels, CORES, "Flush Failed")


@pytest.mark.parametrize(
    ("shape", "mesh", "reason"),
    [
        ((90, 90), turned_mesh(48, 48, 4) * [4, 1], "a cell of the mesh spans"),
        ((90, 90), turned_mesh(48, 48, 4) * [1, 4], "a cell of the mesh spans"),
        ((2, 16385), turned_mesh(48, 48, 4), "last_x is 16384"),
        ((5300, 5300), turned_mesh(48, 48, 4), "the buffer has"),
    ],
)
def test_a_job_past_the_limits_goes_to_the_cpu_and_the_next_does_not(shared_fpga, shape, mesh, reason):
    kernels = Kernels([FpgaBackend(shared_fpga)])
    source = np.random.default_rng(0).integers(0, 999, shape, np.int16)
    assert reason in status_after_a_right_answer(kernels, "warp", [WarpPlane(source, mesh.astype(np.int32), 48, 48)])
    assert status_after_a_right_answer(kernels, "warp") == "fpga-sim"


@pytest.mark.parametrize("past_inputs", [False, True])
def test_a_core_never_leaves_its_buffer(simulator, past_inputs):
    kernels = kernels_on(simulator)
    job = [WarpPlane(np.ones((96, 96), np.int16), turned_mesh(96, 96, 4), 96, 96)]
    pages = warp_image(job).input_bytes // PAGE_BYTES + (2 if past_inputs else -1)
    core, memory = simulator.overlay.warp, simulator.device.cores["warp"].memory
    core.write(Register.PAGES, pages)
    memory.size = (core.read(Register.FIRST_PAGE) + pages) * PAGE_BYTES - memory.address
    assert "outside its buffer" in status_after_a_right_answer(kernels, "warp", job)
    assert memory.violations == 0


@pytest.mark.parametrize("kernel", CORES)
def test_an_abort_at_any_moment_leaves_nothing_behind(simulator, kernel):
    fpga, random = Accelerator(simulator), np.random.default_rng(5)
    core, rtl = getattr(simulator.overlay, kernel), simulator.device.cores[kernel]
    rtl.memory.stall_percent = 30
    for _ in range(8):
        job = RANDOM_JOBS[kernel](random)
        assert_same(fpga.run(kernel, job), REFERENCES[kernel](job))
        core.write(Register.CONTROL, int(Control.START))
        rtl.run(int(random.integers(core.cycles // 2, core.cycles * 9 // 10)))
        core.write(Register.CONTROL, int(Control.ABORT))
        rtl.run(2000)
        assert core.read(Register.STATUS) & ~Status.ABORTED == Status.DONE
    assert rtl.memory.violations == 0


def test_the_clock_changes_before_the_next_job(shared_fpga):
    backend = open_fpga(simulated=True)
    assert fpga_in_use()
    for share, mhz in ((0.5, 100), (0, 20), (7, 200)):
        set_clock_share(share)
        status_after_a_right_answer(Kernels([backend]), "match")
        assert backend.clock_mhz == mhz
    backend.close()
