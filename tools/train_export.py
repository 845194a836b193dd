"""Turns float layers into the integer kernel's weights, and those into an ONNX graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from onboard.kernels.lenet import CLASSES, CROP_SIZE, LAYERS, SCORES_PER_NAT, Layer, Weights
from onboard.kernels.lenet_onnx import graph_constants

_SCORE_OF_MEAN_LOGIT = 64  # leaves 48 nats above the mean for the winner


def quantise(floats: Sequence[tuple[np.ndarray, np.ndarray]], peaks: Sequence[np.ndarray]) -> Weights:
    """`floats` holds each layer's taps and bias, and `peaks` the largest output of each of its channels.

    The kernel has one shift for a whole layer. A channel can have a scale of its own all the same, because the next
    layer's taps undo it. So each is scaled until its taps or its outputs fill a byte.
    """
    layers = []
    steps = np.array([1 / 255])  # what one unit of each input channel stands for
    for (taps, bias), peak, shape in zip(floats, peaks, LAYERS, strict=True):
        taps = taps.reshape(shape.taps).astype(np.float64) * steps[None, :, None, None]
        if shape is LAYERS[-1]:
            taps, bias = taps - taps.mean(axis=0), bias - bias.mean() + _SCORE_OF_MEAN_LOGIT / SCORES_PER_NAT
            steps = np.full(CLASSES, 1 / SCORES_PER_NAT)
            shift = math.floor(math.log2(127 / SCORES_PER_NAT / np.abs(taps).max()))
        else:
            tap_steps = np.abs(taps).max(axis=(1, 2, 3)) / 127
            alive = peak > 0
            shift = round(float(np.median(np.log2(peak[alive] / 255 / tap_steps[alive]))))
            steps = np.maximum(peak / 255, tap_steps * 2**shift)
        units = 2**shift / steps
        whole_taps = np.rint(taps * units[:, None, None, None]).astype(np.int8)
        # Half a step in the bias turns the kernel's shift into rounding.
        layers.append(Layer(whole_taps, np.rint(bias * units + 2**shift / 2).astype(np.int32), shift))
    return Weights(tuple(layers))


def _layer_nodes(index: int) -> list[onnx.NodeProto]:
    shape = LAYERS[index]
    steps = [("Conv", [f"taps{index}", f"bias{index}"], {})]
    if not shape.pooled:
        # As one matrix product for the whole batch, a dense layer is several times faster.
        steps = [("Flatten", [], {}), ("Gemm", [f"rows{index}", f"bias{index}"], {"transB": 1})]
    if shape.pooled:
        steps.append(("MaxPool", [], {"kernel_shape": [2, 2], "strides": [2, 2]}))
    steps += [("Mul", [f"scale{index}"], {}), ("Floor", [], {}), ("Clip", ["lowest", "highest"], {})]
    names = [f"maps{index}", *(f"{operator.lower()}{index}" for operator, _, _ in steps[:-1]), f"maps{index + 1}"]
    nodes = [
        helper.make_node(op, [names[n], *more], [names[n + 1]], **keys) for n, (op, more, keys) in enumerate(steps)
    ]
    return nodes if shape.pooled else [helper.make_node("Flatten", [f"taps{index}"], [f"rows{index}"]), *nodes]


def write_onnx(weights: Weights, path: Path) -> None:
    constants = graph_constants(weights)
    limits = {"lowest": np.array(0, np.float32), "highest": np.array(255, np.float32)}
    graph = helper.make_graph(
        [
            helper.make_node("Cast", ["crops"], ["maps0"], to=TensorProto.FLOAT),
            *(node for index in range(len(LAYERS)) for node in _layer_nodes(index)),
            helper.make_node("Cast", [f"maps{len(LAYERS)}"], ["scores"], to=TensorProto.UINT8),
        ],
        "lenet5",
        [
            helper.make_tensor_value_info("crops", TensorProto.UINT8, ["n", 1, CROP_SIZE, CROP_SIZE]),
            *(helper.make_tensor_value_info(name, TensorProto.FLOAT, value.shape) for name, value in constants.items()),
        ],
        [helper.make_tensor_value_info("scores", TensorProto.UINT8, ["n", CLASSES])],
        [numpy_helper.from_array(value, name) for name, value in (constants | limits).items()],
    )
    # Old enough for the oldest onnxruntime that the board may have.
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    onnx.checker.check_model(model, full_check=True)
    onnx.save(model, path)
