"""Compiles LeNet5's weights into the `lenet` core's program.

The core knows one operation: for 16 outputs at once, a sum over a window of 16-byte words. Each layer is brought into
that form by choosing what the bytes of its words stand for, and by putting a zero wherever a byte meets no tap.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.fpga.layout import LENET_LAYER, WORD_BYTES
from onboard.kernels.lenet import CROP_SIZE, LAYERS, Layer, Weights

LANES = WORD_BYTES
_TILE = 4  # a crop's word is a square of this side

Index = NDArray[np.int64]
Place = tuple[Index | int, Index | int, Index | int]  # channel, y, x


class Mapping(NamedTuple):
    """How one layer lies in words. Going to the next x moves both the window and the output on by one word."""

    side: int  # positions each way
    rows: int  # of the window
    cols: int
    groups: int  # words of output for each position
    passes: int  # sums that are pooled into each output
    row_step: int  # words from one row of the input to the next
    y_step: int  # and from one row of positions to the next
    reads: Callable[[Index, Index, Index], Place]  # what a byte of the window stands for, by row, col and byte
    writes: Callable[[Index, Index], Place]  # and a byte of the output, after pooling, by group and lane

    @property
    def tap_rows(self) -> int:
        return self.groups * self.passes * self.rows * self.cols

    @property
    def output_words(self) -> int:
        return self.groups * self.side**2


def _channels(group: Index, lane: Index) -> Place:
    return LANES * group + lane, 0, 0


def _dense(words: int, groups: int) -> Mapping:
    return Mapping(1, 1, words, groups, 1, 0, 0, lambda _, col, byte: _channels(col, byte), _channels)


MAPPINGS = (
    # 8 x 8 px give 2 x 2 pooled outputs. A word of them is two neighbours, each of 6 channels padded to 8.
    Mapping(7, 2, 2, 2, 4, 8, 8, lambda r, c, b: (0, 4 * r + b // 4, 4 * c + b % 4), lambda g, n: (n % 8, g, n // 8)),
    # 6 x 6 of those give one pooled output, whose 16 channels fill a word.
    Mapping(5, 6, 3, 1, 4, 7, 14, lambda r, c, b: (b % 8, r, 2 * c + b // 8), _channels),
    Mapping(1, 5, 5, 8, 1, 5, 0, lambda r, c, b: (b, r, c), _channels),
    _dense(8, 6),
    _dense(6, 5),
)
TAP_ROWS = sum(mapping.tap_rows for mapping in MAPPINGS)
BIAS_ROWS = sum(mapping.groups for mapping in MAPPINGS)


def as_words(crops: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The crops as the first layer reads them."""
    tiles = CROP_SIZE // _TILE
    runs = np.ascontiguousarray(crops, np.uint8).view(np.uint32).reshape(-1, tiles, _TILE, tiles)
    return np.ascontiguousarray(runs.swapaxes(2, 3)).view(np.uint8)


def _looked_up(table: NDArray[np.integer], *indices: Index | int) -> NDArray[np.integer]:
    """The table's entries, or zero where an index falls outside it."""
    padded = np.pad(table, 1)
    return np.asarray(padded[tuple(np.clip(i, -1, size) + 1 for i, size in zip(indices, table.shape, strict=True))])


def _tap_words(layer: Layer, mapping: Mapping) -> NDArray[np.uint8]:
    sizes = mapping.groups, mapping.passes, mapping.rows, mapping.cols, LANES, WORD_BYTES
    group, turn, row, col, lane, byte = np.indices(sizes, sparse=True)
    channel, y, x = mapping.reads(row, col, byte)
    output, pooled_y, pooled_x = mapping.writes(group, lane)
    taps = _looked_up(layer.taps, output, channel, y - 2 * pooled_y - turn // 2, x - 2 * pooled_x - turn % 2)
    return np.ascontiguousarray(np.broadcast_to(taps, sizes)).view(np.uint8).reshape(-1, WORD_BYTES)


def _bias_words(layer: Layer, mapping: Mapping) -> NDArray[np.uint8]:
    group, lane = np.indices((mapping.groups, LANES))
    words = np.zeros((mapping.groups * LANES, WORD_BYTES // 4), np.int32)
    words[:, 0] = _looked_up(layer.bias, mapping.writes(group, lane)[0]).ravel()
    return words.view(np.uint8)


def _layer_word(index: int, shift: int) -> NDArray[np.uint8]:
    mapping, before = MAPPINGS[index], MAPPINGS[:index]
    map_words = [CROP_SIZE**2 // WORD_BYTES, *(each.output_words for each in before)]
    return LENET_LAYER.pack(
        source=sum(map_words[:-1]),
        source_row_step=mapping.row_step,
        source_y_step=mapping.y_step,
        target=sum(map_words),
        target_group_step=mapping.side,
        target_y_step=mapping.side * mapping.groups,
        last_y=mapping.side - 1,
        last_x=mapping.side - 1,
        last_group=mapping.groups - 1,
        last_pass=mapping.passes - 1,
        last_row=mapping.rows - 1,
        last_col=mapping.cols - 1,
        first_taps=sum(each.tap_rows for each in before),
        first_bias=sum(each.groups for each in before),
        shift=shift,
    )


@lru_cache(maxsize=2)
def compiled(weights: Weights) -> NDArray[np.uint8]:
    """The words of the program: all taps, all biases, and then the layers."""
    layers = [_layer_word(index, weights.layers[index].shift) for index in range(len(LAYERS))]
    return np.vstack([*map(_tap_words, weights.layers, MAPPINGS), *map(_bias_words, weights.layers, MAPPINGS), *layers])
