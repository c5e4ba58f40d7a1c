"""Keeping autocast and TF32 away from a solve, whose certificate needs every bit of the tensors' own precision."""

import os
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


if hasattr(os, "register_at_fork"):  # the thread that held the lock does not exist in the child
    os.register_at_fork(after_in_child=lambda: setattr(_Shortcuts, "lock", threading.Lock()))


def _switch_off() -> Callable[[], None]:
    """Returns what switches them on again.

    torch's newer settings form a tree, in which one that was never set follows its parent, and cannot be unset again.
    So they are changed from the root down, and only where a change above has not reached them.
    """
    backends, changed = torch.backends, list[tuple[Any, str, Any]]()
    products = "highest"
    with suppress(RuntimeError):  # torch refuses to read the older setting once the newer ones are in use
        products = torch.get_float32_matmul_precision()
    if products != "highest":
        torch.set_float32_matmul_precision("highest")
    if hasattr(backends, "fp32_precision"):
        libraries = backends.cudnn, backends.mkldnn
        leaves = [getattr(library, name, None) for library in libraries for name in ("conv", "rnn", "matmul")]
        settings = [
            (owner, "fp32_precision", "ieee") for owner in (backends, *libraries, *leaves, backends.cuda.matmul)
        ]
    else:
        settings = [(backends.cudnn, "allow_tf32", False)]  # type: ignore[list-item]
    for owner, name, wanted in settings:
        if (value := getattr(owner, name, wanted)) != wanted:
            changed.append((owner, name, value))
            setattr(owner, name, wanted)

    def restore() -> None:
        for owner, name, value in reversed(changed):
            setattr(owner, name, value)
        if products != "highest":
            torch.set_float32_matmul_precision(products)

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
