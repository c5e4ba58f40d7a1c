"""L1 − αL2, with the closed-form prox of Lou and Yan (2018)."""

import torch
from torch import Tensor

from ..sets import NonNegative, Set
from ..tensors import ArrayLike, Number, column, has_values, like, non_negative, nonzero, norm
from .base import Penalty
from .slopes import Slopes


class L1MinusL2(Penalty):
    """The L1 norm minus a multiple of the L2 norm, which favours sparsity with less shrinkage than L1.

        weight·(‖x‖₁ − alpha·‖x‖₂)

    Its prox has a closed form. It is not convex for alpha > 0, and with alpha > 1 a problem may be unbounded below.

    Args:
        weight: γ, a non-negative number or one per sample.
        alpha: α, a non-negative number or one per sample. At 1, a vector with one non-zero costs nothing.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Lou and Yan (2018).

    Example:
        >>> sfp.L1MinusL2(1.0).prox(torch.tensor([4.0, -5.0, 0.5]))  # L1 would give 3, −4 and 0
        tensor([ 3.6000, -4.8000,  0.0000])
    """

    non_negative_data = ("weight", "alpha")
    convex = False
    alpha: Tensor

    def __init__(self, weight: ArrayLike = 1.0, alpha: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self.register_data("alpha", non_negative(alpha, "alpha"), dims=0)

    def forward(self, x: Tensor, *, alpha: Number | None = None) -> Tensor:
        alpha = like(self.alpha, x) if alpha is None else alpha
        return like(self.weight, x) * (x.abs().sum(-1) - alpha * norm(x).squeeze(-1))

    def prox(self, x: Tensor, step: Number = 1.0, *, alpha: Number | None = None) -> Tensor:
        threshold = self.threshold(x, step)
        sizes = shrink_and_lengthen(x.abs() - threshold, column(self.alpha if alpha is None else alpha, x), threshold)
        if x.is_complex():
            return sizes * nonzero(x).sgn()
        if not has_values(x):  # ONNX has no copysign
            return torch.where(x < 0, -sizes, sizes)
        return sizes.copysign(x) if not sizes.requires_grad else sizes * torch.ones_like(x).copysign(x.detach())

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, alpha=self.alpha)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, NonNegative)

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Tensor) -> Tensor:
        threshold = self.threshold(x, step)
        alpha = overrides.get("alpha")
        return shrink_and_lengthen(x - threshold, column(self.alpha if alpha is None else alpha, x), threshold)

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        # The two norms cancel on a 1-sparse x, where the penalty still holds the other entries at zero.
        return step * self.weight

    def concave_slope(self, x: Tensor) -> Tensor:
        """The gradient of weight·alpha·‖x‖₂, taken as zero at x = 0."""
        return column(self.weight, x) * column(self.alpha, x) * x / nonzero(norm(x))


def shrink_and_lengthen(margins: Tensor, alpha: Tensor, threshold: Tensor) -> Tensor:
    """The sizes after the prox, from each size's margin over its threshold: the positive margins, longer by αt.

    If none is positive, the first largest entry alone may survive.
    """
    best, position = margins.max(-1, keepdim=True)
    heading = margins.relu().scatter(-1, position, torch.threshold(best, 0, 1))
    size = norm(heading)
    return heading * (torch.addcmul(torch.where(best > 0, size, best), alpha, threshold).relu() / size)
