"""Penalties on a linear transform of x, which have no closed prox."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..sets import Set
from ..tensors import Number, column, length, precision
from .base import Penalty

_WARM_STEPS = 5
_COLD_STEPS = 20_000


class Spectrum(NamedTuple):
    """A filter that bounds DᴴD, on the last `dims` axes of `shape`."""

    response: Tensor
    shape: Sequence[int]
    dims: int


class AnalysisPenalty(Penalty):
    """h(Dx), for a linear D and a simple h. `PrimalDual` splits the two, and other layers iterate on the prox's dual.

    A subclass writes `analyse`, `synthesise`, `cost`, `dual_prox` and `gain`. One that is not convex is a convex h
    less a norm, and also writes `concave_slope`.
    """

    shape: tuple[int, ...]  # of x, which a penalty with a `spectrum` has

    def splits(self, C: Set | None) -> bool:
        return True

    def analyse(self, x: Tensor) -> Tensor:
        """Dx, from flat rows to flat rows."""
        raise NotImplementedError

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        raise NotImplementedError

    def cost(self, coefficients: Tensor) -> Tensor:
        """h, for each row."""
        raise NotImplementedError

    def dual_prox(self, v: Tensor, step: Tensor) -> Tensor:
        """The prox of `step` times the conjugate of h's convex part. The step is a column."""
        raise NotImplementedError

    def gain(self, x: Tensor) -> Tensor:
        """A bound on ‖D‖², a scalar or one per sample."""
        raise NotImplementedError

    def spectrum(self, x: Tensor) -> Spectrum | None:
        """A closer bound than `gain`, if D is a filter."""
        return None

    def concave_slope(self, coefficients: Tensor, previous: Tensor | None) -> Tensor | None:
        """A subgradient of the norm that is subtracted. Where that is not unique, it is `previous`."""
        return None

    def forward(self, x: Tensor) -> Tensor:
        return self.cost(self.analyse(x))

    def _ascend(self, x: Tensor, dual: Tensor, step: Tensor, C: Set | None, factor: float) -> Tensor:
        rate = factor / (step * column(self.gain(x), x))
        coefficients = self.analyse(self._primal(x, dual, step, C))
        ahead, slope = torch.addcmul(dual, rate, coefficients), self.concave_slope(coefficients, None)
        return self.dual_prox(ahead, rate) if slope is None else self.dual_prox(ahead + slope, rate) - slope

    def _primal(self, x: Tensor, dual: Tensor, step: Tensor, C: Set | None) -> Tensor:
        x = x - step * self.synthesise(dual)
        return x if C is None else C.project(x)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        size = column(step, x)
        safe = torch.where(size > 0, size, 1)
        dual = ahead = torch.zeros_like(self.analyse(x))
        for k in range(_COLD_STEPS):
            previous, dual = dual, self._ascend(x, ahead, safe, None, 1.0)
            ahead = dual + k / (k + 4) * (dual - previous)
            moving = k % 20 or length(size * self.synthesise(dual - previous)) > precision(x) ** 0.7 * length(x)
            if isinstance(moving, Tensor) and not moving.any():
                break
        return self._primal(x, dual, size, None)

    def new_memory(self, x: Tensor, C: Set | None) -> Tensor | None:
        return torch.zeros_like(self.analyse(x.detach()))

    def constrained_prox(
        self, x: Tensor, step: Number, C: Set | None, memory: Tensor | None, **overrides: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        assert memory is not None
        size = column(step, x)
        for _ in range(_WARM_STEPS):
            memory = self._ascend(x, memory, size, C, 1.6)
        return self._primal(x, memory, size, C), memory

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        return step * self.weight
