"""Operations that some devices lack, or refuse in deterministic mode, in forms that run on all of them."""

import os
import sys

import torch
from torch import Tensor


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, on the CPU for a device without it, such as Apple's MPS. It waits on any device."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except NotImplementedError:
        values, vectors = (part.to(matrix.device) for part in torch.linalg.eigh(matrix.cpu()))
    return values, vectors


def eigvalsh(matrix: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`, likewise."""
    try:
        return torch.linalg.eigvalsh(matrix)
    except NotImplementedError:
        return torch.linalg.eigvalsh(matrix.cpu()).to(matrix.device)


def cumsum(x: Tensor) -> Tensor:
    """Along the last axis. Deterministic mode refuses CUDA's, so there the reach of the sums doubles in each pass."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(-1)
    for level in range((x.shape[-1] - 1).bit_length()):
        x = x + torch.nn.functional.pad(x[..., : -(2**level)], (2**level, 0))
    return x


def median(x: Tensor, dim: int = -1, *, keepdim: bool = False) -> Tensor:
    """The lower median. Deterministic mode refuses CUDA's, which also says where it lies."""
    if x.is_cpu:
        return x.median(dim, keepdim).values
    middle = x.sort(dim).values.narrow(dim, (x.shape[dim] - 1) // 2, 1)
    return middle if keepdim else middle.squeeze(dim)


def jit_is_off() -> bool:
    """Whether Numba is told not to compile. A kernel would then be far slower than a device's torch code."""
    numba = sys.modules.get("numba")
    return bool(numba.config.DISABLE_JIT) if numba else os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("0", "")
