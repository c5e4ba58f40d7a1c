"""The problem: minimise ½dist²(Ax, Q) + g(x) over x in C."""

import math
from typing import ClassVar, Self, TypeVar, cast

import torch
from torch import Tensor

from ..batched import Batched
from ..operators import Dense, Operator, as_operator
from ..operators.base import common_dtype, flatten
from ..operators.convert import OperatorLike
from ..operators.sharded import check_ranks_agree
from ..penalties import L1, Penalty
from ..sets import Point, Resolvent, Set
from ..tensors import (
    ArrayLike,
    Number,
    as_tensor,
    broadcast_shape,
    complex_dtype,
    has_values,
    inner,
    like,
    nonzero,
    to_device,
    widest,
)

Part = TypeVar("Part", bound=Batched | None)


class Problem(Batched):
    """States a sparse recovery or split feasibility problem, for one sample or a batch.

        minimise f(x) + g(x) over x in C,  where f(x) = ½dist²(Ax, Q)

    With measurements b in place of Q, f is least squares, ½‖Ax − b‖². Without a penalty g, this is the split
    feasibility problem: find x in C with Ax in Q. Leading dimensions are the batch, and broadcast among the parts.

    Args:
        A: a matrix, `(m, n)` or one per sample, dense or sparse, or an operator (see `as_operator`).
        Q: a set, or measurements b of shape `(..., m)`, which mean Q = {b}.
        C: a set that x must lie in. By default, the whole space.
        penalty: g, such as `L1(0.1)`. By default there is none.
        constrained: require Ax in Q and minimise the penalty alone, as in basis pursuit.

    Attributes:
        A: the `Operator`.
        Q: the `Set`, which is a `Point` for plain measurements.
        convex: whether Q, C and the penalty all are.
        least_squares: whether Q is plain measurements b, which Ax should be near but need not equal.

    Returns:
        A module that holds the data, and is not called itself. Give it to `solve`, `path` or an `Unrolled` stack.

    References:
        Censor and Elfving (1994), for split feasibility.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> problem.objective(torch.tensor([2.0, 0.0, -1.0]))  # ½(1 + ¼ + 1) + 3
        tensor(4.1250)
    """

    A: Operator
    Q: Set
    C: Set | None
    penalty: Penalty | None
    accepts: ClassVar[type] = Set
    roles: ClassVar[tuple[str, str]] = ("Q", "C")

    def __init__(
        self,
        A: OperatorLike,
        Q: Set | ArrayLike,
        C: Set | None = None,
        *,
        penalty: Penalty | None = None,
        constrained: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(Q, Batched):
            self.A = as_operator(A, example=next((data for data in Q.buffers() if data.ndim > 1), None))
        else:
            b = as_tensor(Q, "b")
            self.A = as_operator(A, example=b)
            b = self.A.as_measurements(b)
            Q = Point(b if b.shape[-1:] == self.A.output_shape else flatten(b, self.A.output_shape, "b"))
        Q, C = _on_flat_rows(Q, self.A.output_shape), _on_flat_rows(C, self.A.input_shape)
        penalty = _on_flat_rows(penalty, self.A.input_shape)
        if isinstance(Q, Batched):
            self.A.check_batch(Q.batch_shape, "b")
        self.Q, self.C, self.penalty, self.constrained = Q, C, penalty, constrained
        self._check()

    def _check(self) -> None:
        m, n = self.A.shape
        parts = (
            (self.roles[0], self.Q, self.accepts, m),
            (self.roles[1], self.C, self.accepts, n),
            ("penalty", self.penalty, Penalty, n),
        )
        complex_entries = self.dtype.is_complex if all(isinstance(p[1], Batched | None) for p in parts) else False
        for role, part, kind, size in parts:
            if part is None:
                continue
            if not isinstance(part, kind):
                raise TypeError(f"{role} must be a {kind.__name__}, got {type(part).__name__}")
            assert isinstance(part, Batched)
            part.check_size(size, role)
            for piece in part.pieces():
                if complex_entries and piece.real_only:
                    raise ValueError(f"{role}: {type(piece).__name__} needs real entries, but the problem is complex")
        if self.constrained and self.penalty is None:
            raise ValueError("constrained=True minimises the penalty, so it needs one, such as L1()")
        if self.penalty is not None:
            self.penalty = self.penalty.for_shape(self.A.input_shape)
        self._check_held_entries()
        batch = self.replace(penalty=None).batch_shape
        if self.penalty is not None and self.penalty.batch_shape:
            own = self.penalty.batch_shape
            sizes = zip(reversed(own), reversed(batch), strict=False)
            if len(own) > len(batch) or any(size not in (1, wanted) for size, wanted in sizes):
                raise ValueError(
                    f"penalty: its weights have batch shape {own}, but must be scalars or one per sample, {batch}. "
                    "For one weight per entry of x, use L1(weight, entry_weights=w), with w in the whole shape of x"
                )

    def check_ranks(self, **settings: object) -> None:
        """Raise if A is split over ranks that state different problems. They would hang, or agree on a wrong x."""
        check_ranks_agree(self.A, {"b or Q": self.Q, "C": self.C, "the penalty": self.penalty, **settings})

    def _check_held_entries(self) -> None:
        entries = getattr(self.penalty, "entry_weights", None)
        bounds = self.C.bounds() if entries is not None and has_values(entries) and isinstance(self.C, Set) else None
        if entries is None or bounds is None or not (held := entries.isinf().cpu()).any():
            return
        excluded = [sign * side.cpu() > 0 for side, sign in zip(bounds[:2], (1, -1), strict=True) if side is not None]
        if any((held & mask).any() for mask in excluded) or (bounds.total is not None and held.all(-1).any()):
            raise ValueError("penalty: an infinite entry weight holds its entry at zero, which C does not allow")

    @property
    def dtype(self) -> torch.dtype:
        """That of A and the measurements, promoted. Scalars, weights and C follow them."""
        vectors = [data.dtype for piece in self.Q.pieces() for _, data, dims in piece.own_data() if dims]
        dtype = common_dtype([self.A.dtype, *(d for d in vectors if d.is_floating_point or d.is_complex)])
        if dtype is None and self.C is not None:
            dtype = common_dtype([data.dtype for data in self.C.buffers() if data.ndim and data.is_floating_point()])
        dtype = torch.promote_types(dtype or torch.get_default_dtype(), torch.float32)  # 16 bits are only for storage
        if dtype == torch.float64 and (device := self.device).type != "cpu":
            dtype = widest(
                torch.empty(0, dtype=torch.float32, device=device)
            )  # b may be a list, on a device without it
        any_complex = any(data.is_complex() for piece in self.pieces() for _, data, _ in piece.own_data())
        return complex_dtype(dtype) if any_complex or self.A.needs_complex else dtype

    @property
    def device(self) -> torch.device:
        for piece in self.pieces():
            for _, data, _ in piece.own_data():
                if not data.is_cpu:
                    return data.device
        return torch.device("cpu")

    @property
    def convex(self) -> bool:
        return all(getattr(part, "convex", True) for part in (self.Q, self.C, self.penalty))

    @property
    def least_squares(self) -> bool:
        """Whether Q is plain measurements b, which Ax should be near but need not equal."""
        return not self.constrained and isinstance(self.Q, Set) and self.Q.point() is not None

    def residual(self, x: Tensor) -> Tensor:
        """Computes the vector to Ax from the nearest point of Q, which is Ax − b for plain measurements.

        Args:
            x: flat samples, `(..., n)`.

        Returns:
            r(x) = Ax − P_Q(Ax), `(..., m)`.
        """
        if type(self.Q) is Point and type(self.A) is Dense and not x.is_cpu:
            return self.A.misfit(x, self.Q.b)
        return self.excess(self.A.matvec(x))

    def excess(self, image: Tensor) -> Tensor:
        """Computes the residual from an Ax that is already known.

        Args:
            image: Ax, `(..., m)`.

        Returns:
            Ax − P_Q(Ax), `(..., m)`.
        """
        return image - self.Q.project(image)

    def gradient(self, x: Tensor) -> Tensor:
        """Computes the gradient of the data term f.

        Args:
            x: flat samples, `(..., n)`.

        Returns:
            ∇f(x) = Aᴴr(x), `(..., n)`.
        """
        return self.A.rmatvec(self.residual(x))

    def objective(self, x: Tensor) -> Tensor:
        """Evaluates what is minimised, without checking that x lies in C.

        Args:
            x: flat samples, `(..., n)`, or `(..., *A.input_shape)` as `solve` returns them.

        Returns:
            f(x) + g(x) for each sample, or g(x) alone in the constrained form.
        """
        if x.shape[-1] != self.A.shape[1]:
            x = flatten(x, self.A.input_shape, "x")
        value = 0 if self.penalty is None else self.penalty(x)
        residual = self.residual(x)
        return value + (0 if self.constrained else 0.5) * inner(residual, residual)

    def prox(self, x: Tensor, step: Number, memory: Tensor | None, **overrides: Tensor) -> tuple[Tensor, Tensor | None]:
        """Applies the prox of the penalty and the constraint C together.

            argmin over y in C of step·g(y) + ½‖y − x‖²

        Without a closed form it takes a few inner steps. The memory carries their progress from call to call, so the
        prox becomes exact as the outer iteration settles.

        Args:
            x: flat samples, `(..., n)`.
            step: a scalar or one per sample.
            memory: from `new_memory` at first, and then from the last call.
            **overrides: values in place of the penalty's own, such as `alpha` for `L1MinusL2`.

        Returns:
            y `(..., n)`, and the memory for the next call.
        """
        penalty, C = self.penalty, self.C
        if penalty is None:
            return (x if C is None else C.project(x)), None
        return penalty.constrained_prox(x, step, C, memory, **overrides)

    def new_memory(self, x: Tensor) -> Tensor | None:
        """Starts the dual variable that `prox` refines where it has no closed form.

        Args:
            x: flat samples, `(..., n)`.

        Returns:
            The first memory, or None if the prox needs none.
        """
        return None if self.penalty is None else self.penalty.new_memory(x, self.C)

    def lipschitz(self, x: Tensor) -> Tensor:
        """Bounds the Lipschitz constant of ∇f, whose inverse is a safe step.

        Args:
            x: any tensor with the precision and the device to work in.

        Returns:
            An upper bound L on ‖A‖₂², a scalar or one per sample.
        """
        return nonzero(like(self.A.norm_bound(x), x).square())

    def zeros(self) -> Tensor:
        """Makes the default start.

        Returns:
            Zeros `(*batch, n)` with the problem's dtype and device. They share one number, so clone them to write to
            them.
        """
        return torch.zeros((), dtype=self.dtype, device=self.device).expand(*self.batch_shape, self.A.shape[1])

    def flattened(self, x0: ArrayLike | None = None) -> tuple[Self, Tensor, tuple[int, ...]]:
        """A private copy with one batch dimension, one dtype and one device; its start; and the batch's shape."""
        x, batch, n = self.zeros(), self.batch_shape, self.A.shape[1]
        if x0 is not None:
            x0 = flatten(as_tensor(x0, "x0"), self.A.input_shape, "x0")
            if x0.is_complex() and not x.is_complex():
                raise ValueError("x0 is complex, but the problem is real")
            try:
                batch = broadcast_shape(batch, x0.shape[:-1])
            except ValueError:
                raise ValueError(f"x0 has batch shape {tuple(x0.shape[:-1])}, but the problem has {batch}") from None
            x = x0.to(x.dtype).to(x.device)
        size = math.prod(batch)

        def flat(data: Tensor, dims: int) -> Tensor:
            data = to_device(like(data, x) if data.is_floating_point() or data.is_complex() else data, x.device)
            sample = data.shape[data.ndim - dims :]
            if data.ndim == dims:
                return data
            if dims == 2 and size != 1 and data.numel() == math.prod(sample):
                return data.reshape(sample)
            return data.expand(*batch, *sample).reshape(size, *sample)

        return self.map_data(flat), x.expand(*batch, n).reshape(size, n), batch

    def at_precision(self, x: Tensor) -> Self:
        """A copy whose data have x's precision."""
        return self.map_data(lambda data, _: like(data, x) if data.is_floating_point() or data.is_complex() else data)

    def prepared(self, x: Tensor, *, accelerate: bool = False) -> Self:
        """A copy of a flat problem with its norm and everything else that iterations reuse computed once."""
        twin = self.prepared_copy()
        for piece in twin.pieces():
            if isinstance(piece, Dense):
                piece.match(x, accelerate=accelerate)
        return twin.replace(A=twin.A.with_norm(x.new_empty(0)))

    def unflatten(self, x: Tensor, batch: tuple[int, ...]) -> Tensor:
        return x.reshape(*batch, *self.A.input_shape)


def _on_flat_rows(part: Part, shape: tuple[int, ...]) -> Part:
    """A set or an L1 norm whose centre, bounds or entries' weights were given in the natural shape of a sample."""
    if len(shape) < 2 or shape[-1] in (1, math.prod(shape)) or not isinstance(part, Set | L1):
        return part
    natural = {name: data for name, data, dims in part.own_data() if dims == 1 and data.shape[-len(shape) :] == shape}
    flat = {name: data.flatten(-len(shape)) for name, data in natural.items()}
    return cast(Part, part.replace(**flat) if flat else part)


class SplitProblem(Problem):
    """States a split null point problem, which is split feasibility with monotone operators in place of sets.

        find x with 0 ∈ T(x) and 0 ∈ U(Ax)

    If there is no such x, it asks for the best compromise. Each of T and U is a set (the point lies in it), a convex
    penalty (the point minimises it) or any other `Resolvent`, such as `MonotoneLinear`. The layers in the family of
    `ExtendedCQ` solve it.

    Args:
        A: a matrix `(m, n)` or an operator, as for `Problem`.
        T: the monotone operator on x, or None. It is held as `C`.
        U: the monotone operator on Ax, or measurements `(..., m)`. It is held as `Q`.

    Returns:
        A module that holds the data, and is not called itself. Give it to `solve` or an `Unrolled` stack.

    References:
        Moudafi (2020).

    Example:
        >>> problem = sfp.SplitProblem(sfp.Identity(2), T=sfp.L1(1.0), U=sfp.Point(torch.tensor([3.0, 0.5])))
        >>> sfp.solve(problem, sfp.SplitForwardBackward()).x
        tensor([2., 0.])
    """

    accepts = Resolvent
    roles = ("U", "T")

    def __init__(self, A: OperatorLike, *, T: Resolvent | None, U: Resolvent | ArrayLike) -> None:
        super().__init__(A, U, T)  # type: ignore[arg-type]

    def excess(self, image: Tensor) -> Tensor:
        return image - self.Q.resolvent(image, 1.0)
