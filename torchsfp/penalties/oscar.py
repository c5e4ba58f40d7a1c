"""OSCAR (Bondell and Reich, 2008), a sorted L1 norm that pulls entries to equal sizes."""

import math
from typing import Any

import torch
from torch import Tensor

from ..sets import NonNegative, Set
from ..tensors import Number, column, non_negative, nonzero
from .base import Penalty, norm_gap


class OSCAR(Penalty):
    """l1·‖x‖₁ + pairwise·Σ_{i<j} max(|xᵢ|, |xⱼ|). Each weight is a scalar or one per sample."""

    pairwise: Tensor

    def __init__(self, l1: Any, pairwise: Any) -> None:
        super().__init__(non_negative(l1, "l1"))
        self.register_data("pairwise", non_negative(pairwise, "pairwise"), dims=0)

    def _rank_weights(self, x: Tensor) -> Tensor:
        smaller = torch.arange(x.shape[-1] - 1, -1, -1, device=x.device)
        return column(self.weight, x) + column(self.pairwise, x) * smaller

    def forward(self, x: Tensor) -> Tensor:
        return (self._rank_weights(x) * x.abs().sort(-1, descending=True).values).sum(-1)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        sizes, order = x.abs().sort(-1, descending=True)
        shrunk = _decreasing_fit(sizes - column(step, x) * self._rank_weights(x)).relu()
        return x / nonzero(x.abs()) * torch.zeros_like(shrunk).scatter(-1, order.expand_as(shrunk), shrunk)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, NonNegative)

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Any) -> Tensor:
        return self.prox(x.relu(), step)

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor:
        pull = (-gradient).relu() if nonnegative else gradient.abs()
        budget = self._rank_weights(x).cumsum(-1)
        dual_norm = (pull.sort(-1, descending=True).values.cumsum(-1) / budget).amax(-1)
        return torch.where(budget[..., 0] > 0, norm_gap(self(x), dual_norm, x, gradient, misfit), math.nan)


def _decreasing_fit(values: Tensor) -> Tensor:
    """Isotonic regression. Each round pools every pair of neighbouring blocks that is out of order."""
    starts = torch.ones_like(values, dtype=torch.bool)

    def block_means(entries: Tensor) -> Tensor:
        block, empty = starts.cumsum(-1) - 1, torch.zeros_like(entries)
        counts = empty.scatter_add(-1, block, torch.ones_like(entries))
        return (empty.scatter_add(-1, block, entries) / nonzero(counts)).gather(-1, block)

    while (rising := block_means(values.detach()).diff(dim=-1) > 0).any():
        starts[..., 1:] &= ~rising
    return block_means(values)
