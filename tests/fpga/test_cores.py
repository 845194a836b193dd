"""The RTL against numpy, through pynq and the real driver."""

from concurrent.futures import ThreadPoolExecutor

import av
import cv2
import numpy as np
import pytest

from onboard.kernels.fpga import accelerator
from onboard.kernels.fpga.accelerator import Accelerator
from onboard.kernels.fpga.layout import CORES, ID_BASE, VERSION
from onboard.kernels.lenet import CROP_SIZE, LAYERS, MAX_BIAS, MAX_SHIFT, Layer, LenetJob, Weights, load_weights
from onboard.kernels.match import MAX_COORDINATE, MAX_RADIUS, MatchJob
from onboard.kernels.warp import MAX_POSITION, WarpPlane
from onboard.screen.classifier import normalise
from tests.fpga.jobs import RANDOM_JOBS, REFERENCES, assert_same, random_weights, turned_mesh
from tests.support import footage


def check(fpga, kernel, job):
    assert_same(fpga.run(kernel, job), REFERENCES[kernel](job))
    assert fpga.fabric.device.cores[kernel].memory.violations == 0


@pytest.mark.parametrize(
    ("stall_percent", "latency", "open_bursts"), [(0, 60, 8), (0, 0, 64), (70, 3, 2), (10, 400, 64)]
)
@pytest.mark.parametrize("kernel", CORES)
def test_random_jobs_at_any_pace_of_the_memory(simulator, kernel, stall_percent, latency, open_bursts):
    fpga, memory = Accelerator(simulator), simulator.device.cores[kernel].memory
    memory.stall_percent, memory.latency, memory.open_bursts = stall_percent, latency, open_bursts
    random = np.random.default_rng(latency)
    for _ in range(4 if kernel == "lenet" else 25):
        check(fpga, kernel, RANDOM_JOBS[kernel](random))


def test_every_phase_saturates_as_numpy_does(shared_fpga):
    checks = np.where(np.indices((40, 40)).sum(axis=0) // 2 % 2, 32767, -32768).astype(np.int16)
    check(shared_fpga, "warp", [WarpPlane(checks, turned_mesh(64, 64, 4, zoom=17 / 64), 64, 64)])


@pytest.mark.parametrize("x", [-MAX_POSITION, -1, 0, 2, 253, 254, MAX_POSITION])
@pytest.mark.parametrize("y", [-MAX_POSITION, 1, MAX_POSITION])
def test_a_mesh_at_its_limits_and_on_the_edge_of_rounding(shared_fpga, x, y):
    source = np.random.default_rng(0).integers(-999, 999, (9, 17), np.int16)
    check(shared_fpga, "warp", [WarpPlane(source, np.full((2, 2, 2), (x, y), np.int32), 8, 8, 3)])


@pytest.mark.parametrize("offset", range(8))
def test_the_largest_cell_that_is_promised(shared_fpga, offset):
    source = np.random.default_rng(offset).integers(-999, 999, (70, 70), np.int16)
    mesh = np.stack(np.meshgrid([0, 49 * 256], [0, 49 * 256]), axis=-1).astype(np.int32) + 256 * offset + 253
    check(shared_fpga, "warp", [WarpPlane(source, mesh, 16, 16)])


@pytest.mark.parametrize("shape", [(3, 16384), (16384, 3)])
def test_the_far_end_of_the_longest_plane(shared_fpga, shape):
    source = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    x, y = max(shape[1] - 20, 0), max(shape[0] - 20, 0)
    check(shared_fpga, "warp", [WarpPlane(source.astype(np.int16), turned_mesh(16, 16, 4, shift=(x, y)), 16, 16)])
    check(shared_fpga, "match", MatchJob(source, source, np.array([[x, y, x + 2, y + 1]], np.int32), 6))


def test_the_widest_search_and_the_farthest_blocks(shared_fpga):
    plane, far = np.random.default_rng(0).integers(0, 256, (150, 150), np.uint8), MAX_COORDINATE
    blocks = np.array([[47, 47, 79, 15], [47, 47, 15, 79], [far, -far, -far, far], [-far, far, far, -far]], np.int32)
    check(shared_fpga, "match", MatchJob(plane, plane, blocks, MAX_RADIUS))


def test_the_largest_sum_of_differences(shared_fpga):
    white, black = np.full((16, 16), 255, np.uint8), np.zeros((16, 16), np.uint8)
    assert shared_fpga.run("match", MatchJob(white, black, np.zeros((1, 4), np.int32), 2)).tolist() == [[0, 0, 65280]]


@pytest.mark.parametrize(("tap", "bias", "shift"), [(127, MAX_BIAS, MAX_SHIFT), (-128, -MAX_BIAS, 0), (127, 0, 0)])
def test_the_largest_sums_of_lenet(shared_fpga, tap, bias, shift):
    def layer(shape, tap, bias, shift):
        return Layer(np.full(shape.taps, tap, np.int8), np.full(shape.outputs, bias, np.int32), shift)

    saturating = [layer(shape, 127, 0, 0) for shape in LAYERS[:2]]
    weights = Weights((*saturating, layer(LAYERS[2], tap, bias, shift), *(layer(each, 1, 0, 7) for each in LAYERS[3:])))
    check(shared_fpga, "lenet", LenetJob(weights, np.full((1, CROP_SIZE, CROP_SIZE), 255, np.uint8)))


def test_weights_are_loaded_only_when_they_change_and_a_long_batch_is_split(simulator, monkeypatch):
    monkeypatch.setattr(accelerator, "_CROPS_A_JOB", 2)
    fpga, memory, random = Accelerator(simulator), simulator.device.cores["lenet"].memory, np.random.default_rng(0)
    first, second = random_weights(random), random_weights(random)
    crops = random.integers(0, 256, (5, CROP_SIZE, CROP_SIZE), np.uint8)
    loaded = []
    for weights in (first, first, second, first):
        memory.words_read = 0
        check(fpga, "lenet", LenetJob(weights, crops))
        loaded.append(memory.words_read * 16 > 2 * crops.nbytes)
    assert loaded == [True, False, True, True]


def test_jobs_with_nothing_to_do(shared_fpga):
    plane = np.zeros((4, 4), np.uint8)
    check(shared_fpga, "match", MatchJob(plane, plane, np.empty((0, 4), np.int32), 3))
    check(shared_fpga, "lenet", LenetJob(load_weights(), np.empty((0, CROP_SIZE, CROP_SIZE), np.uint8)))


def test_threads_share_the_cores(shared_fpga):
    random = np.random.default_rng(1)
    jobs = [(kernel, RANDOM_JOBS[kernel](random)) for _ in range(3) for kernel in CORES]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: check(shared_fpga, *job), jobs))


def test_the_handoff_file_names_the_registers_that_the_rtl_has(simulator):
    registers = simulator.overlay.match.register_map
    assert (int(registers.ID), int(registers.VERSION)) == (ID_BASE + CORES.index("match"), VERSION)


def first_frames(folder, count):
    clip = next(path for path in sorted(footage(folder).iterdir()) if path.suffix in (".mp4", ".mkv", ".avi", ".mov"))
    with av.open(str(clip)) as container:
        frames = zip(range(count), container.decode(video=0), strict=False)
        return [frame.to_ndarray(format="gray") for _, frame in frames]


def test_real_frames(shared_fpga):
    reference, current = (frame[:240, :320] for frame in first_frames("aerial/village_480p", 2))
    corners = np.mgrid[0:300:40, 0:220:40].reshape(2, -1).T
    check(shared_fpga, "match", MatchJob(current, reference, np.tile(corners, 2).astype(np.int32), 7))
    check(shared_fpga, "warp", [WarpPlane(reference.astype(np.int16) << 6, turned_mesh(320, 240, 4, 10), 320, 240)])


def test_real_glyphs(shared_fpga):
    [screen] = first_frames("screens/qpfd_dark_720x576", 1)
    boxes = cv2.connectedComponentsWithStats((screen > 128).astype(np.uint8))[2][1:41, :4]
    crops = np.stack([normalise(screen[y : y + height, x : x + width]) for x, y, width, height in boxes])
    check(shared_fpga, "lenet", LenetJob(load_weights(), crops))
