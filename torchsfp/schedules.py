"""Parameters that change with the iteration.

A schedule is any function of k, the number of iterations already done, which arrives as a scalar tensor.
A list of values is one too: its last value holds from there on.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .storable import storable
from .tensors import has_values

Schedule = Callable[[Tensor], Tensor]

__all__ = ["Geometric", "Linear", "Sigmoid"]


@storable
@dataclass(frozen=True)
class Linear:
    """A schedule that moves a layer's parameter in a straight line, and then holds it.

        end + (start − end)·max(1 − k/iterations, 0)

    Attributes:
        start: the value at k = 0.
        end: the value from k = `iterations` on.
        iterations: how many the change takes.

    Returns:
        Called on k, a tensor that counts the iterations already done, it gives the value.

    Example:
        >>> sfp.schedules.Linear(0, 1, iterations=2)(torch.arange(4.0))
        tensor([0.0000, 0.5000, 1.0000, 1.0000])
    """

    start: float
    end: float
    iterations: float

    def __post_init__(self) -> None:
        if not self.iterations > 0:
            raise ValueError(f"iterations must be positive, got {self.iterations}")

    def __call__(self, k: Tensor) -> Tensor:
        return self.end + (self.start - self.end) * (1 - k / self.iterations).relu()


@storable
@dataclass(frozen=True)
class Geometric:
    """A schedule that changes a layer's parameter by a constant factor in each iteration, and then holds it.

        end·(start/end)^max(1 − k/iterations, 0)

    Attributes:
        start: the value at k = 0, which is positive.
        end: the value from k = `iterations` on, which is positive.
        iterations: how many the change takes.

    Returns:
        Called on k, a tensor that counts the iterations already done, it gives the value.

    Example:
        >>> sfp.schedules.Geometric(100, 1, iterations=2)(torch.arange(4.0))
        tensor([100.,  10.,   1.,   1.])
    """

    start: float
    end: float
    iterations: float

    def __post_init__(self) -> None:
        if not min(self.start, self.end, self.iterations) > 0:
            raise ValueError(f"start, end and iterations must be positive, got {self}")

    def __call__(self, k: Tensor) -> Tensor:
        return self.end * (self.start / self.end) ** (1 - k / self.iterations).relu()


@storable
@dataclass(frozen=True)
class Sigmoid:
    """A schedule that rises along an S-shaped curve towards 1 + offset, as for the α of L1 − αL2.

        1/(1 + delay·exp(−rate·k)) + offset

    Attributes:
        rate: how fast it rises.
        delay: sets the start, which is 1/(1 + delay) + offset.
        offset: is added to every value.

    Returns:
        Called on k, a tensor that counts the iterations already done, it gives the value.

    References:
        Lou and Yan (2018), eq. 27.

    Example:
        >>> sfp.schedules.Sigmoid(rate=1.0)(torch.tensor([0.0, 100.0]))
        tensor([0.0500, 1.0000])
    """

    rate: float
    delay: float = 19.0
    offset: float = 0.0

    def __call__(self, k: Tensor) -> Tensor:
        return 1 / (1 + self.delay * torch.exp(-self.rate * k)) + self.offset


@storable
@dataclass(frozen=True)
class Table:
    """The k-th of `values`, or the last."""

    values: tuple[float, ...]

    def __call__(self, k: Tensor) -> Tensor:
        table = (
            _written_on(self.values, k.device, k.dtype) if has_values(k) and not k.is_cpu else k.new_tensor(self.values)
        )
        return table.index_select(0, k.clamp(max=len(self.values) - 1).long().reshape(-1)).reshape(k.shape)


@functools.lru_cache(64)
def _written_on(values: tuple[float, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy from the host would wait for the device."""
    with torch.inference_mode(False):
        return torch.stack([torch.full((), value, dtype=dtype, device=device) for value in values])
