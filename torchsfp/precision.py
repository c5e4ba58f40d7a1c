"""Keeping autocast and TF32 away from a solve, whose certificate needs every bit of the tensors' own precision."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from .tensors import without_autocast


class _Shortcuts:
    """TF32 and its relatives are settings of the whole process, so the last solve to end restores them."""

    lock = threading.Lock()
    users = 0
    restore: Callable[[], None] | None = None


def _switch_off() -> Callable[[], None]:
    """Returns what switches them on again. torch has old and new settings, and refuses to read a mixture of them."""
    backends = torch.backends
    owners: list[Any] = [
        getattr(backend, name, None) for backend in (backends.cudnn, backends.mkldnn) for name in ("conv", "rnn")
    ]
    owners += [backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)]
    modes = [(owner, mode) for owner in owners if (mode := getattr(owner, "fp32_precision", None)) is not None]
    products = convolutions = None
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = backends.cudnn.allow_tf32
    if products is not None:
        torch.set_float32_matmul_precision("highest")
    if convolutions:
        backends.cudnn.allow_tf32 = False
    for owner, _ in modes:
        if owner.fp32_precision not in ("none", "ieee"):
            owner.fp32_precision = "ieee"

    def restore() -> None:
        if products is not None:
            torch.set_float32_matmul_precision(products)
        if convolutions:
            backends.cudnn.allow_tf32 = True
        for owner, mode in modes:
            if owner.fp32_precision != mode:
                owner.fp32_precision = mode

    return restore


@contextmanager
def full_precision(x: Tensor) -> Iterator[None]:
    """Products on x's device round no more than x's dtype does."""
    if x.dtype in (torch.float64, torch.complex128):
        with without_autocast(x):
            yield
        return
    with _Shortcuts.lock:
        _Shortcuts.restore = _Shortcuts.restore or _switch_off()
        _Shortcuts.users += 1
    try:
        with without_autocast(x):
            yield
    finally:
        with _Shortcuts.lock:
            _Shortcuts.users -= 1
            if not _Shortcuts.users and _Shortcuts.restore is not None:
                _Shortcuts.restore()
                _Shortcuts.restore = None
