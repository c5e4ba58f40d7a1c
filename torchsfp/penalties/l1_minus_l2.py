"""L1 − αL2, with the closed-form prox of Lou and Yan (2018)."""

from typing import Any

import torch
from torch import Tensor

from ..sets import NonNegative, Set
from ..tensors import Number, column, like, non_negative, nonzero, norm, soft_threshold
from .base import Penalty
from .slopes import Slopes


class L1MinusL2(Penalty):
    """weight·(‖x‖₁ − alpha·‖x‖₂). Both are scalars or one per sample.

    It is not convex for alpha > 0, and with alpha > 1 a problem may be unbounded below.
    """

    convex = False
    alpha: Tensor

    def __init__(self, weight: Any = 1.0, alpha: Any = 1.0) -> None:
        super().__init__(weight)
        self.register_data("alpha", non_negative(alpha, "alpha"), dims=0)

    def forward(self, x: Tensor, *, alpha: Number | None = None) -> Tensor:
        alpha = like(self.alpha, x) if alpha is None else alpha
        return like(self.weight, x) * (x.abs().sum(-1) - alpha * norm(x).squeeze(-1))

    def prox(self, x: Tensor, step: Number = 1.0, *, alpha: Number | None = None) -> Tensor:
        threshold = self.threshold(x, step)
        return self._expand(x, soft_threshold(x, threshold), threshold, alpha, signed=True)

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, alpha=self.alpha)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, NonNegative)

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Any) -> Tensor:
        threshold = self.threshold(x, step)
        return self._expand(x, (x - threshold).relu(), threshold, overrides.get("alpha"), signed=False)

    def _expand(self, x: Tensor, shrunk: Tensor, threshold: Tensor, alpha: Number | None, signed: bool) -> Tensor:
        """Lengthen the thresholded vector by αt. If nothing passed the threshold, the largest entry may survive."""
        bonus = column(self.alpha if alpha is None else alpha, x) * threshold
        shrunk = lengthen(shrunk, bonus)
        x = x.expand_as(shrunk)
        position = (x.detach().abs() if signed else x.detach()).max(-1, keepdim=True).indices
        entry = x.gather(-1, position)
        peak = entry.abs() if signed else entry
        survivor = torch.where(peak > threshold, 0, (peak + bonus - threshold).relu())
        return shrunk.scatter_add(-1, position, survivor * nonzero(entry).sgn() if signed else survivor)

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        # The two norms cancel on a 1-sparse x, where the penalty still holds the other entries at zero.
        return step * self.weight

    def concave_slope(self, x: Tensor) -> Tensor:
        """The gradient of weight·alpha·‖x‖₂, taken as zero at x = 0."""
        return column(self.weight, x) * column(self.alpha, x) * x / nonzero(norm(x))


def lengthen(x: Tensor, amount: Tensor) -> Tensor:
    """Each non-zero row, longer by `amount` in the L2 norm."""
    return x * (1 + amount / nonzero(norm(x))).relu()
