"""The interface of a set."""

from typing import NamedTuple

from torch import Tensor

from ..batched import Batched
from ..tensors import Number


class Bounds(NamedTuple):
    """Describes a set to the solvers as a box, with at most one limit on a sum.

        lower ≤ x ≤ upper,  and perhaps  Σxᵢ = total  or  ‖x − center‖₁ ≤ radius

    Return one from `Set.bounds` to open the fastest methods to a set of your own. None means that a part is absent.

    Attributes:
        lower: the lower bounds, which broadcast against x `(..., n)`.
        upper: the upper bounds, likewise.
        total: the sum of the entries, a scalar or one per sample. It needs lower ≥ 0.
        radius: of the L1 ball, a scalar or one per sample.
        center: of the L1 ball, which broadcasts against x. None is the origin.

    Example:
        >>> bounds = sfp.Simplex(2.0).bounds()
        >>> float(bounds.lower), bounds.upper, float(bounds.total)
        (0.0, None, 2.0)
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
    """The base class of maximal monotone operators T, each given by its resolvent.

        J(x) = (I + step·T)⁻¹x

    Every set is one, whose resolvent is the projection, and so is every penalty, whose resolvent is the prox. For
    another T, write `resolvent` in a subclass and give it to `SplitProblem`.

    Returns:
        A module whose `resolvent` the layers call. Only sets and penalties can be called themselves.

    Example:
        >>> class Double(sfp.Resolvent):  # T(x) = 2x
        ...     def resolvent(self, x, step):
        ...         return x / (1 + 2 * step)
        >>> Double().resolvent(torch.tensor([4.0, -2.0]), 0.5)
        tensor([ 2., -1.])
    """

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        """Finds the y with x in y + step·T(y).

        Args:
            x: `(..., n)`.
            step: positive, a scalar or one per sample.

        Returns:
            (I + step·T)⁻¹x, `(..., n)`.
        """
        raise NotImplementedError


class Set(Resolvent):
    """The base class of closed, non-empty sets of vectors, each given by its projection.

        P(x) = argmin ‖y − x‖ over y in the set

    A subclass writes `project`, and sets `convex = False` if it is not convex. It keeps data that differ between
    samples with `self.register_data(name, value, dims=...)`, where `dims` is 0 for a number, 1 for a vector and 2 for a
    matrix. It may also describe itself by `bounds`, `point`, `ball` or `sparsity`, so that `solve` can choose a faster
    method.

    Attributes:
        convex: whether the set is convex.

    Returns:
        Called on x `(..., n)`, it gives the projection, as `project` does.

    Example:
        >>> class Constant(sfp.Set):  # all entries are equal
        ...     def project(self, x):
        ...         return x.mean(-1, keepdim=True).expand_as(x)
        >>> Constant()(torch.tensor([1.0, 2.0, 6.0]))
        tensor([3., 3., 3.])
    """

    convex: bool = True
    actions = ("project", "excess")
    descriptions = ("bounds", "point", "ball", "sparsity")

    def project(self, x: Tensor) -> Tensor:
        """Finds the nearest point of the set to each sample.

        Args:
            x: `(..., n)`.

        Returns:
            The projections, `(..., n)`.
        """
        raise NotImplementedError

    def bounds(self) -> Bounds | None:
        """Describes the set as a box with at most one limit on a sum, which opens the fastest methods to it.

        Returns:
            The set's real points as `Bounds`, or None if they have no such form.
        """
        return None

    def point(self) -> Tensor | None:
        """Says whether the set stands for plain measurements, so that the problem is least squares.

        Returns:
            Those measurements b, `(..., m)`, or None.
        """
        return None

    def ball(self) -> tuple[Tensor, Tensor] | None:
        """Says whether the set is a Euclidean ball.

        Returns:
            Its centre and its radius, or None.
        """
        return None

    def sparsity(self) -> int | None:
        """Says whether the set is that of the vectors with at most k non-zeros.

        Returns:
            k, or None.
        """
        return None

    def relaxed(self, x: Tensor) -> "Set":
        """Gives a superset that is cheap to project onto, for `ModifiedCQ`.

        Args:
            x: the current point, `(..., n)`.

        Returns:
            A set that contains this one, and holds x only if this one does. By default it is the set itself.
        """
        return self

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        return self.project(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.project(x)

    def check_real(self, x: Tensor) -> None:
        if x.is_complex():
            raise ValueError(f"{type(self).__name__} orders its entries, so it needs real ones, got {x.dtype}")
