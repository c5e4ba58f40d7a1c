"""Non-convex sets that limit how many entries may do something."""

import torch
from torch import Tensor

from ..portable import cumsum
from ..tensors import ArrayLike, as_count, largest, like, widest
from .base import Set


class Sparse(Set):
    """The vectors with at most k non-zero entries, which is not a convex set.

        ‖x‖₀ ≤ k

    The projection is hard thresholding: it keeps the k entries of largest modulus. Ties go to the lowest index.

    Args:
        k: the most non-zeros.

    Returns:
        Called on x `(..., n)`, it gives the projection, as `project` does.

    Example:
        >>> sfp.Sparse(2).project(torch.tensor([1.0, -4.0, 2.0, 3.0]))
        tensor([ 0., -4.,  0.,  3.])
    """

    convex = False

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = as_count(k, "the sparsity k")

    def project(self, x: Tensor) -> Tensor:
        return x * largest(x.detach().abs(), self.k)

    def sparsity(self) -> int:
        return self.k

    def extra_repr(self) -> str:
        return f"k={self.k}"


class DoseVolume(Set):
    """The real vectors in which only so many entries exceed a bound, as in a dose-volume constraint.

        #{i: xᵢ > boundᵢ} ≤ count

    The projection keeps the largest violations and clips the rest. The set is not convex unless `count` is 0.

    Args:
        bound: a number or `(..., n)`.
        count: how many entries may violate the bound or, with `volumes`, how much volume.
        upper: if false, the violations are the entries that fall below the bound.
        volumes: one for each entry, `(..., n)`. Violations are then kept from the largest down while they fit, which
            lands in the set but need not be its nearest point.

    Returns:
        Called on x `(..., n)`, it gives the projection, as `project` does.

    References:
        Penfold et al. (2017).

    Example:
        >>> sfp.DoseVolume(2.0, count=1).project(torch.tensor([5.0, 1.0, 3.0, 4.0]))
        tensor([5., 1., 2., 2.])
    """

    real_only = True
    bound: Tensor
    volumes: Tensor | None

    def __init__(self, bound: ArrayLike, count: float, *, upper: bool = True, volumes: ArrayLike | None = None) -> None:
        super().__init__()
        if not count >= 0:
            raise ValueError(f"count must be non-negative, got {count}")
        self.register_data("bound", bound, dims=1)
        self.register_data("volumes", volumes, dims=1)
        self.count = as_count(count, "count") if volumes is None else count
        self.upper, self.convex = upper, count == 0

    def project(self, x: Tensor) -> Tensor:
        self.check_real(x)
        bound = like(self.bound, x)
        violation = (x - bound if self.upper else bound - x).detach()
        if self.volumes is None:
            excused = largest(violation, int(self.count))
        else:
            order = violation.argsort(dim=-1, descending=True, stable=True)
            fits = (
                cumsum(like(self.volumes, x.new_empty(0, dtype=widest(x))).expand_as(violation).gather(-1, order))
                <= self.count
            )
            excused = torch.empty_like(fits).scatter(-1, order, fits)
        return torch.where((violation > 0) & ~excused, bound, x)
