"""From files and option values to matrices, signals, devices and classes."""

import math
from collections.abc import Mapping
from typing import Literal, TypeVar

import torch
from torch import Tensor

from ..devices import accelerator
from ..io import load
from ..io.arrays import read_array
from ..io.tables import Layout
from ..nets import Recoverer
from ..operators.convert import is_scipy_sparse
from ..tensors import HostMatrix, as_tensor, widest

Orientation = Literal["rows", "columns"]


Choice = TypeVar("Choice")


def read_matrix(source: str, layout: Layout) -> HostMatrix:
    matrix = read_array(source, layout)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise ValueError(f"{source} must hold a matrix, got shape {matrix.shape}")
    return matrix


def read_signals(source: str, shape: tuple[int, ...], layout: Layout, signals: Orientation | None) -> Tensor:
    """One signal, or a batch of them with the batch first, whichever way the file has them."""
    array = read_array(source, layout)
    data = as_tensor(array.toarray() if is_scipy_sparse(array) else array, source)
    size, found = math.prod(shape), tuple(data.shape)
    if len(shape) == 1 and data.ndim <= 2 and data.numel() == size == max(found, default=1):
        return data.reshape(shape)
    if len(shape) == 1 and data.ndim == 2:
        if signals is None and found == (size, size):
            raise ValueError(
                f"{source} is square, so a signal may be a row or a column: pass --signals rows or columns"
            )
        if signals == "columns" or (signals is None and found[0] == size):
            data = data.T.contiguous()
    if tuple(data.shape[-len(shape) :]) != shape:
        each = f"each of its {signals}" if signals and len(found) == 2 else "each signal"
        raise ValueError(f"{source} has shape {found}, but {each} must have {' × '.join(map(str, shape))} entries")
    return data


def read_network(source: str, user: str) -> Recoverer:
    net = load(source)
    if not isinstance(net, Recoverer):
        raise ValueError(f"{source} holds a bare stack without A, but {user} needs a network from b to x")
    return net


def as_device(name: str, dtype: torch.dtype | None = None) -> torch.device:
    """For "auto": the accelerator, if there is one and it has the data's precision."""
    if name == "auto":
        found = accelerator()
        double = dtype in (torch.float64, torch.complex128)
        usable = found is not None and not (double and widest(torch.empty(0, device=found)) != torch.float64)
        name = str(found) if usable else "cpu"
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"the device {name!r} is not available: {str(error).partition('.')[0][:100]}") from None


def by_name(kind: str, name: str, choices: Mapping[str, Choice]) -> Choice:
    """The choice with that name, whatever its case and its dashes."""
    for known, choice in choices.items():
        if known.lower() == name.lower().replace("-", "").replace("_", ""):
            return choice
    raise ValueError(f"{kind} must be one of {', '.join(choices)}, got {name!r}")
