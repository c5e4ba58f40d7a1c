"""The interface of a penalty, and the L1 norm, which any other may start from."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..sets import Box, L1Ball, L2Ball, Resolvent, Set, Simplex, Sparse
from ..tensors import ArrayLike, Number, column, inner, length, like, modulus, non_negative, soft_threshold
from .slopes import Slopes, weighted, weighted_sum

_INNER_STEPS = 5


class Penalty(Resolvent):
    """The base class of penalties g, each given by its value and its proximal operator, or prox.

        prox(x, step) = argmin over y of step·g(y) + ½‖y − x‖²

    A subclass writes `forward` and `prox`, and sets `convex = False` if it is not convex. It may also describe itself
    by `slopes`, so that `solve` can choose a faster method. In `prox`, take step·γ from `self.threshold(x, step)`,
    which broadcasts against x: `solve` may give each sample its own step and weight, even if you gave one number.

    Args:
        weight: the factor γ in front of the penalty, a non-negative number or one per sample. A `Parameter` trains, but
            nothing keeps it positive, and `solve` refuses a negative one. It is safer to pass `log_weight.exp()`.

    Attributes:
        convex: whether g is convex.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    Example:
        >>> class Ridge(sfp.Penalty):
        ...     def forward(self, x):
        ...         return self.weight * x.square().sum(-1) / 2
        ...     def prox(self, x, step=1.0):
        ...         return x / (1 + self.threshold(x, step))
        >>> problem = sfp.Problem(sfp.Identity(2), torch.tensor([4.0, -8.0]), penalty=Ridge(3.0))
        >>> sfp.solve(problem, sfp.FISTA()).x
        tensor([ 1., -2.])
    """

    non_negative_data: ClassVar[tuple[str, ...]] = ("weight",)
    convex: bool = True
    has_value: bool = True  # false for a denoiser, which is a prox of no known function
    remedy: ClassVar[str] = "add a ridge"  # the advice for a problem that is too ill-conditioned to solve
    actions: ClassVar[tuple[str, ...]] = ("forward", "prox", "threshold", "prox_within", "constrained_prox")
    descriptions: ClassVar[tuple[str, ...]] = ("slopes", "splits", "dual_norm")
    weight: Tensor

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self.register_data("weight", non_negative(weight, "weight"), dims=0)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluates the penalty, with its weight.

        Args:
            x: `(..., n)`.

        Returns:
            g(x) for each sample, `(...)`.
        """
        raise NotImplementedError

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        """Applies the proximal operator.

            argmin over y of step·g(y) + ½‖y − x‖²

        Args:
            x: `(..., n)`.
            step: a scalar or one per sample.

        Returns:
            The minimiser y, `(..., n)`.
        """
        raise NotImplementedError

    def slopes(self, n: int) -> Slopes | None:
        """Describes the penalty as a weighted L1 norm with a few extras, which opens the fastest methods to it.

        Args:
            n: the number of entries of x.

        Returns:
            The penalty as `Slopes`, or None if it has no such form.
        """
        return None

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        return self.prox(x, step)

    def splits(self, C: Set | None) -> bool:
        """Whether it is an `AnalysisPenalty` whose prox within C has no closed form."""
        return False

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless this suits signals of A's `input_shape`, whose size is already known to be right."""

    def for_shape(self, shape: tuple[int, ...]) -> Self:
        """The penalty on flat rows that stand for signals of that shape."""
        self.check_shape(shape)
        return self

    def with_weight(self, weight: Tensor) -> Self:
        return self.replace(weight=weight)

    def scaled(self, factor: Tensor) -> Self:
        """factor·g, for a g that is a norm."""
        return self.with_weight(like(self.weight, factor) * factor)

    def convex_part(self) -> "Penalty":
        """A convex penalty whose solution is a good start for this one."""
        return L1().replace(weight=self.weight)

    def threshold(self, x: Tensor, step: Number) -> Tensor:
        """Multiplies the weight by a step, for use in `prox`.

        Args:
            x: `(..., n)`, which gives the precision and the device.
            step: a scalar or one per sample.

        Returns:
            step·weight, shaped to broadcast along the entries of x.
        """
        return column(step, x) * column(self.weight, x)

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        """How far one prox moves x: the scale against which stationarity is measured."""
        return length(x - self.prox(x, step))

    def dual_norm(self, gradient: Tensor, nonnegative: bool) -> Tensor | None:
        """If g is a norm: the least factor on it at which x = 0 is optimal, given ∇f(0). NaN where a weight is zero."""
        return None

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor | None:
        """The duality gap of f + g at x, from ∇f(x) and f(x). None, or NaN for a sample, where there is none."""
        dual_norm = self.dual_norm(gradient, nonnegative)
        return None if dual_norm is None else norm_gap(self(x), dual_norm, x, gradient, misfit)

    def has_closed_prox(self, C: Set) -> bool:
        """Whether `prox_within` is exact for this constraint."""
        return False

    def prox_within(self, C: Set, x: Tensor, step: Number, **overrides: Tensor) -> Tensor:
        return C.project(self.prox(x, step, **overrides))

    def new_memory(self, x: Tensor, C: Set | None) -> Tensor | None:
        """The start of the dual variable that `constrained_prox` refines. None if the prox has a closed form."""
        return None if C is None or self.has_closed_prox(C) else torch.zeros_like(x)

    def constrained_prox(
        self, x: Tensor, step: Number, C: Set | None, memory: Tensor | None, **overrides: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The prox of g plus the constraint C, and the memory for the next call.

        Without a closed form it takes a few Douglas–Rachford steps. The memory, a normal to C, carries their
        progress from call to call, so the prox becomes exact as the outer iteration settles.
        """
        if C is None:
            return self.prox(x, step, **overrides), None
        if memory is None:
            return self.prox_within(C, x, step, **overrides), None
        size = column(step, x)
        y = 2 * self.prox(x - size * memory, step, **overrides) - x + size * memory
        inside = C.project((y + x) / 2)
        for _ in range(_INNER_STEPS):
            y = y + self.prox(2 * inside - y, step, **overrides) - inside
            inside = C.project((y + x) / 2)
        return inside, (y + x - 2 * inside) / size

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={data:g}" for name, data, _ in self.own_data() if data.ndim == 0 and not data.is_meta)


class L1(Penalty):
    """The L1 norm, which is the lasso's penalty and favours a sparse x.

        weight·Σ entry_weightsᵢ·|xᵢ|

    Its prox is the soft threshold. A complex entry keeps its phase.

    Args:
        weight: γ, a non-negative number or one per sample.
        entry_weights: `(..., n)`, all 1 by default. 0 leaves an entry unpenalised, and inf holds it at zero.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Tibshirani (1996).

    Example:
        >>> g, x = sfp.L1(2.0), torch.tensor([3.0, -5.0, 1.0])
        >>> g(x), g.prox(x)
        (tensor(18.), tensor([ 1., -3.,  0.]))
    """

    non_negative_data = ("weight", "entry_weights")
    allows_infinity = True
    entry_weights: Tensor | None

    def __init__(self, weight: ArrayLike = 1.0, *, entry_weights: ArrayLike | None = None) -> None:
        super().__init__(weight)
        entry_weights = None if entry_weights is None else non_negative(entry_weights, "entry_weights", finite=False)
        self.register_data("entry_weights", entry_weights, dims=1)

    def threshold(self, x: Tensor, step: Number) -> Tensor:
        return weighted(super().threshold(x, step), self.entry_weights)

    def forward(self, x: Tensor) -> Tensor:
        if self.entry_weights is None:
            return like(self.weight, x) * modulus(x).sum(-1)
        return weighted_sum(self.threshold(x, 1.0), x.abs())

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return soft_threshold(x, self.threshold(x, step))

    def slopes(self, n: int) -> Slopes:
        return Slopes(self.weight, self.entry_weights)

    def has_closed_prox(self, C: Set) -> bool:
        return isinstance(C, Box | Sparse) or (isinstance(C, L1Ball | L2Ball) and C.about_origin)

    def constrained_prox(
        self, x: Tensor, step: Number, C: Set | None, memory: Tensor | None, **overrides: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        inside, normal = super().constrained_prox(x, step, C, memory, **overrides)
        if type(self) is not L1 or type(C) is not Simplex or self.entry_weights is None:
            return inside, normal
        # Inexact steps would leave a share of the total on an entry that is held at zero, at an infinite cost.
        threshold = self.threshold(x, step)
        held = threshold.isinf().any(-1, keepdim=True)
        exact = torch.where(held, C.project(x - threshold), inside)
        return exact, None if memory is None or normal is None else torch.where(held, memory, normal)

    def dual_norm(self, gradient: Tensor, nonnegative: bool) -> Tensor | None:
        return largest_share(-gradient if nonnegative else modulus(gradient), self.threshold(gradient, 1.0))


def largest_share(sizes: Tensor, limits: Tensor) -> Tensor:
    """The largest ratio of a size to its limit in each row, or NaN if a limit is zero."""
    if not limits.ndim or limits.shape[-1] == 1:  # one pass over the sizes, not three
        sizes = sizes.amax(-1, keepdim=True)
    return (sizes / limits.masked_fill(limits == 0, math.nan)).amax(-1)


def norm_gap(value: Tensor, dual_norm: Tensor, x: Tensor, gradient: Tensor, misfit: Tensor) -> Tensor:
    """The duality gap for a penalty that is a norm. The dual point is the residual, scaled to be feasible."""
    scale = 1 / dual_norm.clamp(min=1)
    return (1 - scale).square() * misfit + value + scale * inner(gradient, x)
