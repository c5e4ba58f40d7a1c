"""The interface of a set."""

from torch import Tensor

from ..batched import Batched
from ..tensors import Number


class Resolvent(Batched):
    """A maximal monotone operator T, given by its resolvent. Every set and every penalty is one."""

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        """(I + step·T)⁻¹x. The step is a scalar or one per sample."""
        raise NotImplementedError


class Set(Resolvent):
    """A closed, non-empty set of vectors. A subclass writes `project`, and sets `convex = False` if it is not."""

    convex: bool = True

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set to each row of x."""
        raise NotImplementedError

    def relaxed(self, x: Tensor) -> "Set":
        """A superset that is cheap to project onto, and that holds x only if this set does."""
        return self

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        return self.project(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.project(x)

    def check_real(self, x: Tensor) -> None:
        if x.is_complex():
            raise ValueError(f"{type(self).__name__} orders its entries, so it needs real ones, got {x.dtype}")
