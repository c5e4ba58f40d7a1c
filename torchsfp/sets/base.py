"""The interface of a set."""

from typing import NamedTuple

from torch import Tensor

from ..batched import Batched
from ..tensors import Number


class Bounds(NamedTuple):
    """lower ≤ x ≤ upper, and perhaps one condition more: Σxᵢ = total, or ‖x − center‖₁ ≤ radius.

    `lower`, `upper` and `center` broadcast against x, and None means absent. `total` and `radius` are scalars or one
    per sample. A total needs lower ≥ 0.
    """

    lower: Tensor | None = None
    upper: Tensor | None = None
    total: Tensor | None = None
    radius: Tensor | None = None
    center: Tensor | None = None

    @property
    def has_sum(self) -> bool:
        return self.total is not None or self.radius is not None


class Resolvent(Batched):
    """A maximal monotone operator T, given by its resolvent. Every set and every penalty is one."""

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        """(I + step·T)⁻¹x. The step is a scalar or one per sample."""
        raise NotImplementedError


class Set(Resolvent):
    """A closed, non-empty set of vectors. A subclass writes `project`, and sets `convex = False` if it is not."""

    convex: bool = True
    actions = ("project", "excess")
    descriptions = ("bounds", "point", "ball", "sparsity")

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set to each row of x."""
        raise NotImplementedError

    def bounds(self) -> Bounds | None:
        """The set's real points as `Bounds`, if they are such. That opens the fastest methods to it."""
        return None

    def point(self) -> Tensor | None:
        """b, if the set stands for plain measurements, so that the problem is least squares."""
        return None

    def ball(self) -> tuple[Tensor, Tensor] | None:
        """The centre and the radius, if the set is a Euclidean ball."""
        return None

    def sparsity(self) -> int | None:
        """k, if the set is that of vectors with at most k non-zeros."""
        return None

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
