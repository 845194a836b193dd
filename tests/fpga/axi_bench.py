"""The cocotb side of test_axi.py. cocotbext-axi checks the protocol, and Icarus shows any unknown bit as X."""

import itertools
import os
import random as dice

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, FallingEdge, RisingEdge
from cocotbext.axi import AxiBus, AxiLiteBus, AxiLiteMaster, AxiRam

from onboard.kernels.fpga.jobs import lenet_image, match_image, warp_image
from onboard.kernels.fpga.layout import CORES, ID_BASE, PAGE_BYTES, Control, Register, Status
from tests.fpga.jobs import REFERENCES, assert_same, random_lenet, random_match, random_warp

KERNEL = os.environ["KERNEL"]
FIRST_PAGE, PAGES = 0x80_0003, 32
PAYLOADS = {"ar": ("addr", "len"), "aw": ("addr", "len"), "w": ("data", "last")}


def small_job(random):
    if KERNEL == "lenet":
        job = random_lenet(random, crops=1)
        return lenet_image(job.crops, job.weights), [REFERENCES[KERNEL](job)]
    if KERNEL == "match":
        job = random_match(random, blocks=3, radius=2)
        return match_image(job), [REFERENCES[KERNEL](job)]
    job = random_warp(random, most=26)
    return warp_image(job), REFERENCES[KERNEL](job)


def stalls(seed):
    """Single cycles and long stretches."""
    throws = dice.Random(seed)
    while True:
        yield from itertools.repeat(throws.random() < 0.3, throws.choice([1, 1, 1, 2, 9]))


async def watch(core, channel):
    """Once valid, a transfer must stay as it is until it is taken."""
    valid, ready, *payload = (
        getattr(core, f"m_axi_{channel}{name}") for name in ("valid", "ready", *PAYLOADS[channel])
    )
    while True:
        if not valid.value:
            await RisingEdge(valid)
        await RisingEdge(core.aclk)
        if valid.value and not ready.value:
            offered = [signal.value for signal in payload]
            await FallingEdge(core.aclk)
            assert valid.value and [signal.value for signal in payload] == offered, f"{channel} changed while waiting"


class Bench:
    def __init__(self, core):
        self.core = core
        self.control = AxiLiteMaster(AxiLiteBus.from_prefix(core, "s_axi"), core.aclk, core.aresetn, False)
        self.memory = AxiRam(AxiBus.from_prefix(core, "m_axi"), core.aclk, core.aresetn, False, size=1 << 40)
        seeds = itertools.count()
        for model in (self.control, self.memory):
            for side, channels in ((model.write_if, ("aw", "w", "b")), (model.read_if, ("ar", "r"))):
                side.log.setLevel("WARNING")
                for channel in channels:
                    getattr(side, f"{channel}_channel").set_pause_generator(stalls(next(seeds)))

    async def reset(self):
        self.core.aresetn.value = 0
        Clock(self.core.aclk, 5, "ns").start(start_high=False)
        await ClockCycles(self.core.aclk, 16)
        self.core.aresetn.value = 1
        for channel in PAYLOADS:
            cocotb.start_soon(watch(self.core, channel))
        await self.control.write_dword(Register.FIRST_PAGE, FIRST_PAGE)
        await self.control.write_dword(Register.PAGES, PAGES)

    async def start(self, image):
        buffer = np.zeros(PAGES * PAGE_BYTES, np.uint8)
        image.write(buffer)
        self.memory.write(FIRST_PAGE * PAGE_BYTES, buffer.tobytes())
        await self.control.write_dword(Register.CONTROL, Control.START)

    async def finish(self):
        while (status := await self.control.read_dword(Register.STATUS)) & Status.BUSY:
            await ClockCycles(self.core.aclk, 100)
        return status

    def results(self, image):
        return image.read(np.frombuffer(self.memory.read(FIRST_PAGE * PAGE_BYTES, image.total_bytes), np.uint8))


@cocotb.test(timeout_time=150, timeout_unit="us")
async def jobs_and_aborts_under_stalls(core):
    bench, random = Bench(core), np.random.default_rng(7)
    await bench.reset()
    for _ in range(1 if KERNEL == "lenet" else 3):
        image, expected = small_job(random)
        await bench.start(image)
        await ClockCycles(core.aclk, int(random.integers(1, 120)))
        await bench.control.write_dword(Register.CONTROL, Control.ABORT)
        assert await bench.finish() == Status.DONE | Status.ABORTED

        await bench.start(image)
        # A busy core answers every address, and neither moves its buffer nor starts again.
        assert await bench.control.read_dword(Register.ID) == ID_BASE + CORES.index(KERNEL)
        assert await bench.control.read_dword(0xFFC) == 0
        await bench.control.write_dword(Register.FIRST_PAGE, 0)
        await bench.control.write_dword(Register.CONTROL, Control.START)
        assert await bench.finish() == Status.DONE
        assert_same(bench.results(image), expected)
