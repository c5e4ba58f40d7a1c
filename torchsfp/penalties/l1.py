"""The L1 norm with a ridge."""

from torch import Tensor

from ..tensors import ArrayLike, Number, column, inner, like, non_negative, soft_threshold
from .base import L1, Penalty
from .slopes import Slopes


class ElasticNet(Penalty):
    """The L1 norm plus a ridge, which tends to keep correlated columns together.

        l1·‖x‖₁ + (l2/2)·‖x‖²

    Args:
        l1: the weight of the L1 norm, a non-negative number or one per sample.
        l2: the weight of the ridge, likewise.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Zou and Hastie (2005).

    Example:
        >>> sfp.ElasticNet(l1=1.0, l2=1.0).prox(torch.tensor([5.0, -3.0, 0.5]))
        tensor([ 2., -1.,  0.])
    """

    non_negative_data = ("weight", "l2")
    l2: Tensor

    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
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

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor | None:
        # The elastic net is a lasso whose data term includes the quadratic.
        smooth = misfit + self.l2 / 2 * inner(x, x)
        return L1().with_weight(self.weight).gap(x, gradient + column(self.l2, x) * x, smooth, nonnegative)


class Separable(L1):
    """A convex `Slopes` without groups, as a penalty. A problem with rescaled columns has one."""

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

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor | None:
        lasso = L1().replace(weight=self.weight, entry_weights=self.entry_weights)
        return lasso.gap(x, gradient + self.ridge * x, misfit + inner(self.ridge * x, x) / 2, nonnegative)
