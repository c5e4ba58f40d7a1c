"""oneDNN's float32 product, which on some processors is twice as fast as torch's default."""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors import has_values

_MINIMUM_ROWS = 32  # with fewer, the cost of repacking the matrix dominates


def onednn_linear(x: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], "")


def onednn_applies(x: Tensor) -> bool:
    return x.ndim == 2 and x.shape[0] >= _MINIMUM_ROWS and x.dtype == torch.float32 and not x.requires_grad


def onednn_is_faster(matrix: Tensor, batch: int) -> bool:
    suitable = matrix.ndim == 2 and matrix.dtype == torch.float32 and matrix.is_cpu and not matrix.requires_grad
    large = batch >= _MINIMUM_ROWS and batch * matrix.numel() > 4e6
    return suitable and large and has_values(matrix) and bool(torch.backends.mkldnn.enabled) and _wins_race()


@functools.cache
def _wins_race() -> bool:
    x, weight = torch.ones(2, 256, 256, dtype=torch.float32, device="cpu")

    def seconds(product: Callable[[Tensor, Tensor], Tensor]) -> float:
        start = time.perf_counter()
        product(x, weight)
        return time.perf_counter() - start

    try:
        rounds = [(seconds(onednn_linear), seconds(torch.nn.functional.linear)) for _ in range(8)]
    except (AttributeError, RuntimeError):  # a build without oneDNN
        return False
    onednn, default = (min(times) for times in zip(*rounds, strict=True))
    return onednn < 0.9 * default
