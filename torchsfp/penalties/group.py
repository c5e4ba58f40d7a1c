"""The group lasso (Yuan and Lin, 2006), and its L1 − αL2 form."""

import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..sets import L2Ball, NonNegative, Set
from ..storable import Arguments
from ..tensors import ArrayLike, Indices, Number, as_count, column, has_values, like, non_negative, nonzero, norm
from .base import Penalty, largest_share
from .l1_minus_l2 import shrink_and_lengthen
from .slopes import Groups, Slopes, weighted, weighted_sum


class GroupL1(Penalty):
    """The group lasso's penalty, which keeps or drops whole groups of entries.

        weight·(Σ group_weights_g·‖x_g‖₂ − alpha·‖x‖₂)

    For several measurement vectors with one support, use it with `Repeated`.

    Args:
        weight: γ, a non-negative number or one per sample.
        groups: a label for each entry, `(n,)`, or the size of consecutive groups.
        group_weights: `(..., groups)`, in the labels' sorted order, and all 1 by default. 0 leaves a group unpenalised,
            and inf holds it at zero.
        alpha: a number or one per sample. Above 0 the penalty is not convex.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Yuan and Lin (2006).

    Example:
        >>> sfp.GroupL1(5.0, groups=2).prox(torch.tensor([6.0, 8.0, 1.0, 2.0]))
        tensor([3., 4., 0., 0.])
    """

    non_negative_data = ("weight", "group_weights", "alpha")
    allows_infinity = True
    labels: Tensor | None
    group_weights: Tensor | None
    alpha: Tensor | None

    def __init__(
        self,
        weight: ArrayLike,
        groups: int | Indices | Sequence[str],
        *,
        group_weights: ArrayLike | None = None,
        alpha: ArrayLike = 0.0,
    ) -> None:
        super().__init__(weight)
        self.size, self.count, labels = 0, 0, None
        if isinstance(groups, numbers.Number) or getattr(groups, "ndim", 1) == 0:
            self.size = as_count(groups, "groups, as a group size,", 1)
        else:
            names = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
            if names.ndim != 1 or not len(names) or (names != names).any():
                raise ValueError(f"groups must be a group size or one label for each entry, got shape {names.shape}")
            distinct, positions = np.unique(names, return_inverse=True)
            self.count, labels = len(distinct), torch.from_numpy(positions)
        self.register_buffer("labels", labels)
        if group_weights is not None:
            group_weights = non_negative(group_weights, "group_weights", finite=False)
        self.register_data("group_weights", group_weights, dims=1)
        alpha = non_negative(alpha, "alpha")
        self.convex = has_values(alpha) and not alpha.requires_grad and not alpha.any()
        self.register_data("alpha", None if self.convex else alpha, dims=0)

    def arguments(self) -> Arguments:
        groups, alpha = self.size or self.labels, 0.0 if self.alpha is None else self.alpha
        return {"weight": self.weight, "groups": groups, "group_weights": self.group_weights, "alpha": alpha}

    def check_size(self, size: int, role: str) -> None:
        if self.labels is not None and len(self.labels) != size:
            raise ValueError(f"{role}: GroupL1 has {len(self.labels)} labels, but needs one for each of {size} entries")
        if self.labels is None and size % self.size:
            raise ValueError(f"{role}: GroupL1's group size {self.size} does not divide {size} entries; give labels")
        count = self._groups(size).number
        if self.group_weights is not None and self.group_weights.shape[-1:] not in ((), (1,), (count,)):
            shape = tuple(self.group_weights.shape)
            raise ValueError(f"{role}: group_weights has shape {shape}, but its last dimension must be {count}")

    def _groups(self, n: int) -> Groups:
        return Groups(self.count or n // self.size, self.labels)

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, self.group_weights, alpha=self.alpha, groups=self._groups(n))

    def convex_part(self) -> Penalty:
        return self.replace(alpha=None, convex=True)

    def forward(self, x: Tensor) -> Tensor:
        slopes = self.slopes(x.shape[-1])
        value = weighted_sum(slopes.costs(x), slopes.sizes(x))
        return value if self.alpha is None else value - like(self.weight * self.alpha, x) * norm(x).squeeze(-1)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        groups, threshold = self._groups(x.shape[-1]), self.threshold(x, step)
        sizes = groups.norms(x)
        margins = sizes - weighted(threshold, self.group_weights)
        shrunk = (
            margins.relu() if self.alpha is None else shrink_and_lengthen(margins, column(self.alpha, x), threshold)
        )
        return x * groups.spread(shrunk / nonzero(sizes), x.shape[-1])

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, NonNegative) or (self.convex and isinstance(C, L2Ball) and C.about_origin)

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Tensor) -> Tensor:
        return self.prox(x.relu(), step) if isinstance(C, NonNegative) else C.project(self.prox(x, step))

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        return super().strength(x, step) if self.convex else step * self.weight

    def dual_norm(self, gradient: Tensor, nonnegative: bool) -> Tensor | None:
        slopes = self.slopes(gradient.shape[-1])
        sizes = slopes.sizes((-gradient).relu() if nonnegative else gradient)
        return largest_share(sizes, slopes.costs(gradient)) if self.convex else None
