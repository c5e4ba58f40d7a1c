"""What a penalty tells solvers about itself."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors import column, like, nonzero


class Groups(NamedTuple):
    """A partition of x's entries into a `number` of groups: by `labels` from 0, or else into consecutive runs."""

    number: int
    labels: Tensor | None = None

    def sum(self, values: Tensor) -> Tensor:
        """From `(..., n)` to `(..., number)`."""
        if self.labels is None:
            return values.unflatten(-1, (self.number, -1)).sum(-1)
        return values.new_zeros(*values.shape[:-1], self.number).index_add(-1, self.labels.to(values.device), values)

    def spread(self, values: Tensor, n: int) -> Tensor:
        """Each group's value at each of its entries."""
        if self.labels is None:
            return values.unsqueeze(-1).expand(*values.shape, n // self.number).flatten(-2)
        return values.index_select(-1, self.labels.to(values.device))

    def norms(self, x: Tensor) -> Tensor:
        if self.labels is None:
            return torch.linalg.vector_norm(x.unflatten(-1, (self.number, -1)), dim=-1)
        squares = self.sum((x * x.conj()).real)
        return nonzero(squares).sqrt() * (squares != 0) if squares.requires_grad else squares.sqrt()


class Slopes(NamedTuple):
    """Describes a penalty to the solvers as a weighted L1 norm, with an optional ridge and L2 term.

        weight·(Σ entriesᵢ·|xᵢ| − alpha·‖x‖₂) + ½Σ ridgeᵢ·|xᵢ|²

    Return one from `Penalty.slopes` to open the fastest methods to a penalty of your own. None means that a part is
    absent.

    Attributes:
        weight: a scalar or one per sample.
        entries: each entry's own weight, which broadcasts against x `(..., n)`. An infinite one holds its xᵢ at zero.
        ridge: the weights of the squares, which broadcast against x.
        alpha: a scalar or one per sample.
        groups: a partition of the entries. With it, |xᵢ| in the first sum is a group's L2 norm, and `entries` runs
            along the groups.

    Example:
        >>> slopes = sfp.ElasticNet(l1=0.5, l2=2.0).slopes(10)
        >>> float(slopes.weight), float(slopes.ridge), slopes.alpha
        (0.5, 2.0, None)
    """

    weight: Tensor
    entries: Tensor | None = None
    ridge: Tensor | None = None
    alpha: Tensor | None = None
    groups: Groups | None = None

    def costs(self, x: Tensor) -> Tensor:
        """weight·entries, at x's precision."""
        return weighted(column(self.weight, x), self.entries)

    def sizes(self, x: Tensor) -> Tensor:
        """What the costs multiply."""
        return x.abs() if self.groups is None else self.groups.norms(x)

    def spread(self, values: Tensor, n: int) -> Tensor:
        """Values that run along `sizes`, for each entry of x."""
        return values if self.groups is None or values.shape[-1:] in ((), (1,)) else self.groups.spread(values, n)


def weighted(factor: Tensor, entries: Tensor | None) -> Tensor:
    """factor·entries, where an infinite entry stays so at any factor and passes no gradient."""
    if entries is None:
        return factor
    entries = like(entries, factor)
    return torch.where(entries.isinf(), math.inf, factor * entries.nan_to_num(math.nan, 0))


def weighted_sum(costs: Tensor, sizes: Tensor) -> Tensor:
    """Σ costs·sizes, where an infinite cost is free at size zero."""
    return (torch.where(costs.isinf() & (sizes == 0), 0, costs) * sizes).sum(-1)
