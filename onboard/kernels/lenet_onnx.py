"""The `lenet` kernel on onnxruntime, with the same bytes as the numpy reference.

The graph carries whole numbers in float32. No sum can reach 2**24, so each is exact in whatever order it is added.
onnxruntime's own 8-bit operators are no substitute: they saturate on some processors and round in their own way.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onboard.kernels.lenet import CLASSES, MODELS, LenetJob, Scores, Weights

_BATCH = 64
_LOG_ERRORS_ONLY = 3


@cache
def _session() -> Any:
    import onnxruntime  # slow to import, and only screens need it

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = _LOG_ERRORS_ONLY
    return onnxruntime.InferenceSession(str(MODELS / "lenet5.onnx"), options, ["CPUExecutionProvider"])


@lru_cache(maxsize=2)
def graph_constants(weights: Weights) -> dict[str, NDArray[np.float32]]:
    """The graph's constants are also optional inputs, so one graph serves any weights."""
    constants = {}
    for index, layer in enumerate(weights.layers):
        constants[f"taps{index}"] = layer.taps.astype(np.float32)
        constants[f"bias{index}"] = layer.bias.astype(np.float32)
        constants[f"scale{index}"] = np.array(0.5**layer.shift, np.float32)
    return constants


def lenet(job: LenetJob) -> Scores:
    scores = np.empty((len(job.crops), CLASSES), np.uint8)
    for first in range(0, len(job.crops), _BATCH):
        crops = np.ascontiguousarray(job.crops[first : first + _BATCH, None])
        scores[first : first + _BATCH] = _session().run(None, {"crops": crops, **graph_constants(job.weights)})[0]
    return scores
