"""OSCAR (Bondell and Reich, 2008), a sorted L1 norm that pulls entries to equal sizes."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..limits import KERNEL_SORTED_ENTRIES
from ..portable import cumsum, jit_is_off
from ..sets import L1Ball, L2Ball, NonNegative, Set, Simplex
from ..tensors import ArrayLike, Number, column, is_readable, like, non_negative, nonzero
from .base import Penalty, largest_share


class OSCAR(Penalty):
    """A sorted L1 norm that favours sparsity and pulls entries to equal sizes.

        l1·‖x‖₁ + pairwise·Σ_{i<j} max(|xᵢ|, |xⱼ|)

    Args:
        l1: the weight of the L1 norm, a non-negative number or one per sample.
        pairwise: the weight of the larger entry of each pair, likewise.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Bondell and Reich (2008).

    Example:
        >>> sfp.OSCAR(l1=0.0, pairwise=1.0).prox(torch.tensor([5.25, -4.75, 1.0]))
        tensor([ 3.5000, -3.5000,  1.0000])
    """

    non_negative_data = ("weight", "pairwise")
    pairwise: Tensor

    def __init__(self, l1: ArrayLike, pairwise: ArrayLike) -> None:
        super().__init__(non_negative(l1, "l1"))
        self.register_data("pairwise", non_negative(pairwise, "pairwise"), dims=0)

    @property
    def l1(self) -> Tensor:
        return self.weight

    def rank_weights(self, x: Tensor) -> Tensor:
        smaller = torch.arange(x.shape[-1] - 1, -1, -1, device=x.device)
        return column(self.weight, x) + column(self.pairwise, x) * smaller

    def forward(self, x: Tensor) -> Tensor:
        return (self.rank_weights(x) * x.abs().sort(-1, descending=True).values).sum(-1)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        sizes, order = x.abs().sort(-1, descending=True)
        shrunk = _decreasing_fit(sizes - column(step, x) * self.rank_weights(x)).relu()
        return x / nonzero(x.abs()) * torch.zeros_like(shrunk).scatter(-1, order.expand_as(shrunk), shrunk)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, NonNegative | Simplex) or (isinstance(C, L1Ball | L2Ball) and C.about_origin)

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Tensor) -> Tensor:
        if isinstance(C, Simplex):  # adding a constant moves nothing there, and this one keeps every entry above zero
            x = x - x.amin(-1, keepdim=True) + column(step, x) * self.rank_weights(x)[..., :1]
        return C.project(self.prox(x.relu() if isinstance(C, NonNegative) else x, step))

    def scaled(self, factor: Tensor) -> Self:
        return super().scaled(factor).replace(pairwise=like(self.pairwise, factor) * factor)

    def dual_norm(self, gradient: Tensor, nonnegative: bool) -> Tensor:
        sizes = (-gradient).relu() if nonnegative else gradient.abs()
        return largest_share(cumsum(sizes.sort(-1, descending=True).values), cumsum(self.rank_weights(gradient)))


def _decreasing_fit(values: Tensor) -> Tensor:
    """Isotonic regression, as the means of the blocks that it pools."""
    n, fit = values.shape[-1], values.detach()
    if (
        type(fit) is Tensor
        and fit.is_cpu
        and is_readable(fit)
        and fit.numel() >= KERNEL_SORTED_ENTRIES
        and not jit_is_off()
    ):
        from ..kernels.sorted_l1 import pool_rows

        fit = fit.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
        pool_rows(fit.numpy().reshape(-1, n), np.empty((2, n)))
        if not values.requires_grad:
            return fit.to(values.dtype)
    else:
        levels = (n - 1).bit_length()
        fit = torch.cat([fit, fit.amin(-1, keepdim=True).expand(*fit.shape[:-1], 2**levels - n)], -1)
        for level in range(levels):
            fit = _merged(fit.unflatten(-1, (-1, 2, 2**level))).flatten(-3)
    block = torch.nn.functional.pad(fit[..., :n].diff(dim=-1) != 0, (1, 0)).cumsum(-1)
    empty = torch.zeros_like(values)
    counts = empty.scatter_add(-1, block, torch.ones_like(values))
    return (empty.scatter_add(-1, block, values) / nonzero(counts)).gather(-1, block)


def _merged(pairs: Tensor) -> Tensor:
    """Two falling runs `(..., 2, size)` as one, in a fixed number of steps.

    The first run's entries below a level v rise to it, and the second's above v fall to it, by equal totals.
    """
    size = pairs.shape[-1]
    first, second = pairs.unbind(-2)
    ordered, origin = pairs.flatten(-2).sort(descending=True)
    # Between neighbours in that order, the entries that move are the same, and so v is their mean.
    signs = 2 * (origin >= size) - 1
    sums, counts = first.sum(-1, keepdim=True) + cumsum(signs * ordered), size + signs.cumsum(-1)
    above = ((counts * ordered > sums).sum(-1, keepdim=True) - 1).clamp(min=0)
    level = (sums.gather(-1, above) / counts.gather(-1, above).clamp(min=1)).clamp(first[..., -1:], second[..., :1])
    return torch.stack([first.maximum(level), second.minimum(level)], -2)
