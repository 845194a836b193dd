import contextlib
import random

import numpy as np
import pytest

from onboard.errors import StreamError
from onboard.kernels.native import library
from onboard.modes.screen.payload import Scene, Tables
from onboard.screen.entropy import Coder, Kind, Odds
from onboard.screen.shapes import Paint, Shape
from onboard.screen.strokes import FINE, Path, Stroke
from onboard.screen.text_table import ALPHABET, Caption

NUMBERS = [0, 1, 2, 255, 4096, 70_000, (1 << 24) - 1, *[3] * 40]


def _coded(coder, numbers, masks):
    singly = [coder.number(Kind.LENGTH, number, 1 << 24, -index, index % 3) for index, number in enumerate(numbers)]
    together = coder.numbers(Kind.STEP, np.array(numbers), np.arange(len(numbers)), np.ones(len(numbers))).tolist()
    return singly, together, [coder.mask(mask, depth).tolist() for depth, mask in enumerate(masks, 1)]


def test_c_and_python_write_the_same_bytes_and_read_them_back():
    masks = [np.random.default_rng(depth).integers(0, 1 << depth, (depth + 2, 9), np.uint8) for depth in range(1, 7)]
    writers = [Coder(Odds.even(), native) for native in (library(), None)]
    for writer in writers:
        assert _coded(writer, NUMBERS, masks) == (NUMBERS, NUMBERS, [mask.tolist() for mask in masks])
    assert writers[0].written() == writers[1].written()
    for native in (library(), None):
        reader = Coder(Odds.even(), native, writers[0].written())
        got = _coded(reader, [0] * len(NUMBERS), [np.zeros_like(mask) for mask in masks])
        assert got == (NUMBERS, NUMBERS, [mask.tolist() for mask in masks])


def _scenes(seed, count):
    """Items that come, go, move and change at random."""
    chance, pixels = random.Random(seed), np.random.default_rng(seed)
    shapes = [Shape.from_levels(pixels.integers(0, 16, pixels.integers(1, 9, 2), np.uint8), 4) for _ in range(9)]
    makers = (
        lambda: Paint(chance.choice(shapes), tuple(chance.choices((0, 128, 255), k=3))),
        lambda: Stroke(chance.choice(list(Path)), chance.randrange(FINE), 3, chance.randint(200, 999), 7, 9, 40, 200),
        lambda: Caption("".join(chance.choices(chance.choice(("0189", ALPHABET)), k=chance.randint(1, 3))), 30, 12, 2),
    )
    scene = Scene(set(), set(), set())
    for _ in range(count):
        tables = []
        for items, make in zip(scene, makers, strict=True):
            kept = chance.sample(sorted(items, key=lambda item: item[:2]), len(items) * 4 // 5)
            moved = {(x, y + chance.choice((0, 0, 3)), make() if chance.random() < 0.3 else it) for x, y, it in kept}
            tables.append(moved | {(chance.randrange(300), chance.randrange(300), make()) for _ in range(6)})
        yield (scene := Scene(*tables))


def test_things_at_one_place_give_the_same_bytes_wherever_they_lie_in_memory():
    def written():
        shapes = [Shape.from_levels(np.full((side, 3), 9, np.uint8), 4) for side in range(1, 9)]
        tables, records = Tables(), []
        for y, colour in ((20, 0), (22, 0), (22, 255)):
            paints = {(10, y, Paint(shape, (colour, 128, 128))) for shape in shapes}
            tables, data = tables.write(library(), None, Scene(paints, set(), set()))
            records.append(data)
        return tuple(records), shapes

    runs = [written() for _ in range(8)]  # Kept, so that no two runs' shapes share an address.
    assert len({records for records, _ in runs}) == 1


def _plain(paints):
    return sorted((x, y, paint.shape.coverage.tolist(), paint.colour) for x, y, paint in paints)


@pytest.mark.parametrize("seed", range(6))
def test_tables_come_back_as_they_were_written(seed):
    sender = receiver = Tables()
    for scene in _scenes(seed, 15):
        sender, data = sender.write(library(), None, scene)
        receiver = receiver.read(library(), None, data)
        assert _plain(receiver.paints.items) == _plain(scene.paints)
        assert (set(receiver.strokes.items), set(receiver.texts.items)) == (scene.strokes, scene.texts)


def test_a_table_that_scrolls_or_stands_costs_almost_nothing():
    captions = [Caption(str(1000 + 37 * number), 40, 12, 2) for number in range(40)]
    tables, sizes = Tables(), []
    for shift in (0, 2, 4, 6, 6, 6):
        texts = {(50, 20 * row + shift, caption) for row, caption in enumerate(captions)}
        tables, data = tables.write(library(), None, Scene(set(), set(), texts))
        sizes.append(8 * len(data) / 160)
    assert sizes[0] < 12
    assert max(sizes[1:]) < 0.5


def test_any_bytes_give_tables_or_a_stream_error():
    chance, refused = random.Random(1), 0
    first, second = _scenes(0, 2)
    sender, opening = Tables().write(library(), None, first)
    receiver, data = Tables().read(library(), None, opening), sender.write(library(), None, second)[1]
    for _ in range(300):
        refused += 1
        with contextlib.suppress(StreamError):
            receiver.read(library(), None, data[: chance.randrange(len(data))] + chance.randbytes(chance.randrange(99)))
            refused -= 1
    assert refused > 100
