"""Seeded jobs for the cores."""

import numpy as np

from onboard.kernels.lenet import CROP_SIZE, LAYERS, Layer, LenetJob, Weights, lenet
from onboard.kernels.match import MatchJob, match
from onboard.kernels.warp import POSITION_BITS, WarpPlane, mesh_shape, warp

REFERENCES = {"lenet": lenet, "match": match, "warp": warp}


def assert_same(result, expected):
    pairs = zip(result, expected, strict=True) if isinstance(expected, list) else [(result, expected)]
    for got, wanted in pairs:
        np.testing.assert_array_equal(got, wanted, strict=True)


def turned_mesh(width, height, cell_bits, degrees=0.0, zoom=1.0, shift=(0.0, 0.0)):
    rows, columns, _ = mesh_shape(width, height, cell_bits)
    j, i = np.mgrid[:rows, :columns] << cell_bits
    centre = complex(width, height) / 2
    places = (i + 1j * j - centre) * zoom * np.exp(1j * np.radians(degrees)) + centre + complex(*shift)
    return np.rint(np.stack([places.real, places.imag], axis=-1) * (1 << POSITION_BITS)).astype(np.int32)


def random_plane(random, most=70):
    """Samples that use all 16 bits, under a rough mesh at any angle that often leaves the source."""
    width, height = random.integers(1, most, 2).tolist()
    cell_bits = int(random.integers(3, 5))
    source = random.integers(-32768, 32768, random.integers(1, most, 2), np.int16)
    mesh = turned_mesh(
        width, height, cell_bits, random.uniform(0, 360), random.uniform(0, 1.9), random.normal(0, 12, 2)
    )
    return WarpPlane(source, mesh + random.integers(-700, 700, mesh.shape, np.int32), width, height, cell_bits)


def random_warp(random, most=70):
    return [random_plane(random, most) for _ in range(random.integers(1, 4))]


def random_match(random, blocks=6, radius=9):
    """With few grey levels, many candidates tie."""
    levels = random.choice([2, 256])
    current, reference = (random.integers(0, levels, random.integers(1, 90, 2), np.uint8) for _ in range(2))
    places = random.integers(-25, 90, (random.integers(1, blocks + 1), 4), np.int32)
    return MatchJob(current, reference, places, int(random.integers(0, radius + 1)))


def random_weights(random):
    """With shifts that keep most outputs off the limits of a byte."""
    layers = []
    for shape, shift in zip(LAYERS, (8, 10, 10, 9, 9), strict=True):
        bias = random.integers(-(20 << shift), 60 << shift, shape.outputs, np.int32)
        layers.append(Layer(random.integers(-128, 128, shape.taps, np.int8), bias, shift))
    return Weights(tuple(layers))


def random_lenet(random, crops=3):
    count = random.integers(1, crops + 1)
    return LenetJob(random_weights(random), random.integers(0, 256, (count, CROP_SIZE, CROP_SIZE), np.uint8))


RANDOM_JOBS = {"lenet": random_lenet, "match": random_match, "warp": random_warp}
