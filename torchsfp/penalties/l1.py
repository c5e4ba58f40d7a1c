"""The L1 norm and the elastic net."""

import math
from typing import Any

import torch
from torch import Tensor

from ..sets import Box, L1Ball, L2Ball, Set, Sparse
from ..tensors import Number, column, inner, like, non_negative, soft_threshold
from .base import Penalty, norm_gap
from .slopes import Slopes, charge, weighted


class L1(Penalty):
    """weight·Σ entry_weightsᵢ·|xᵢ|.

    Args:
        weight: a scalar or one per sample.
        entry_weights: `(..., n)`, all 1 by default. 0 leaves an entry unpenalised, and inf holds it at zero.
    """

    allows_infinity = True
    entry_weights: Tensor | None

    def __init__(self, weight: Any = 1.0, *, entry_weights: Any = None) -> None:
        super().__init__(weight)
        entry_weights = None if entry_weights is None else non_negative(entry_weights, "entry_weights", finite=False)
        self.register_data("entry_weights", entry_weights, dims=1)

    def threshold(self, x: Tensor, step: Number) -> Tensor:
        return weighted(super().threshold(x, step), self.entry_weights)

    def forward(self, x: Tensor) -> Tensor:
        if self.entry_weights is None:
            return like(self.weight, x) * x.abs().sum(-1)
        return charge(self.threshold(x, 1.0), x.abs())

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return soft_threshold(x, self.threshold(x, step))

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, self.entry_weights)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, Box | Sparse) or (isinstance(C, L1Ball | L2Ball) and C.about_origin)

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor:
        bound = self.threshold(x, 1.0)
        pull = -gradient if nonnegative else gradient.abs()
        dual_norm = (pull / bound).amax(-1) if self.entry_weights is not None else pull.amax(-1) / self.weight
        gap = norm_gap(L1.forward(self, x), dual_norm, x, gradient, misfit)
        unpenalised = bound == 0 if bound.ndim == 0 else (bound == 0).any(-1)
        return torch.where(unpenalised, math.nan, gap)


class ElasticNet(Penalty):
    """l1·‖x‖₁ + (l2/2)·‖x‖². Each weight is a scalar or one per sample."""

    l2: Tensor

    def __init__(self, l1: Any, l2: Any) -> None:
        super().__init__(non_negative(l1, "l1"))
        self.register_data("l2", non_negative(l2, "l2"), dims=0)

    @property
    def l1(self) -> Tensor:
        return self.weight

    def forward(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * x.abs().sum(-1) + like(self.l2, x) / 2 * inner(x, x)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return soft_threshold(x, self.threshold(x, step)) / (1 + column(step, x) * column(self.l2, x))

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, ridge=column(self.l2, self.l2))

    has_closed_prox = L1.has_closed_prox

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor:
        # The elastic net is a lasso whose data term includes the quadratic.
        smooth = misfit + self.l2 / 2 * inner(x, x)
        return L1().with_weight(self.weight).gap(x, gradient + column(self.l2, x) * x, smooth, nonnegative)


class Separable(L1):
    """Any convex `Slopes` without groups, as a penalty. A problem with rescaled columns has one."""

    ridge: Tensor

    def __init__(self, weight: Tensor, entry_weights: Tensor, ridge: Tensor) -> None:
        super().__init__()
        self.weight, self.entry_weights = weight, entry_weights
        self.register_data("ridge", ridge, dims=1)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) + inner(self.ridge * x, x) / 2

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return super().prox(x, step) / (1 + column(step, x) * self.ridge)

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, self.entry_weights, self.ridge)

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor:
        return super().gap(x, gradient + self.ridge * x, misfit + inner(self.ridge * x, x) / 2, nonnegative)
