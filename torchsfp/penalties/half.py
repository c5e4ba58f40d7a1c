"""The L½ quasi-norm, with the half thresholding of Xu et al. (2012)."""

import math

import torch
from torch import Tensor

from ..tensors import Number, like, nonzero
from .base import Penalty


class LHalf(Penalty):
    """The L½ penalty, which is not convex and shrinks large entries less than L1 does.

        weight·Σ|xᵢ|^½

    Its prox is half thresholding, which zeroes the entries of modulus up to 1.5·(step·weight)^⅔.

    Args:
        weight: γ, a non-negative number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Xu et al. (2012).

    Example:
        >>> sfp.LHalf(1.0).prox(torch.tensor([4.25, 1.4])).round(decimals=3)
        tensor([4., 0.])
    """

    convex = False

    def forward(self, x: Tensor) -> Tensor:
        modulus = x.abs()
        return like(self.weight, x) * (nonzero(modulus).sqrt() * (modulus != 0)).sum(-1)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        threshold, modulus = self.threshold(x, step), x.abs()
        kept = modulus > 1.5 * threshold.detach() ** (2 / 3)
        cosine = kept * threshold / 4 * (torch.where(kept, modulus, 1) / 3) ** -1.5
        return x * kept * (2 / 3) * (1 + torch.cos(2 / 3 * (math.pi - torch.acos(cosine))))
