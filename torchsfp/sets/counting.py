"""Non-convex sets that limit how many entries may do something."""

import torch
from torch import Tensor

from ..portable import cumsum
from ..tensors import ArrayLike, as_count, largest, like, widest
from .base import Set


class Sparse(Set):
    """At most k non-zero entries. The projection keeps the k largest in modulus; ties go to the lowest index."""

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
    """At most `count` entries exceed `bound`, or fall below it if `upper` is false (Penfold et al., 2017).

    The projection keeps the largest violations and clips the rest. With `volumes`, one for each entry, `count` is
    a volume: violations are kept from the largest down while they fit, which lands in the set but need not be its
    nearest point.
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
