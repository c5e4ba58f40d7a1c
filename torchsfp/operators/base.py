"""The operator interface and its algebra: products, multiples and adjoints."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from ..batched import Batched
from ..tensors import ArrayLike, as_count, as_tensor, column, complex_dtype, has_values, length, power, precision
from .lanczos import lanczos_bound, random_direction
from .ridge import IterativeRidge, Ridge, TightRidge

PROBES = 12


class Operator(Batched):
    """The base class of linear maps A from n entries to m, which need not be stored as matrices.

    A subclass writes `matvec` and `rmatvec` on flat samples, `(..., n)` and `(..., m)`. Calling the operator, or its
    `adjoint`, takes samples in their natural shapes. `A @ B`, `2 * A` and `A.H` build new operators.

    Args:
        output_shape: m, or the shape of one measurement.
        input_shape: n, or the shape of one signal.

    Attributes:
        shape: `(m, n)`.
        H: the adjoint operator.
        frame_bound: ν if AAᴴ = νI, which gives several methods a closed form. Otherwise None.

    Returns:
        Called on x `(..., *input_shape)`, it gives Ax `(..., *output_shape)`.

    Example:
        >>> class RunningSum(sfp.Operator):
        ...     def matvec(self, x):
        ...         return x.cumsum(-1)
        ...     def rmatvec(self, y):
        ...         return y.flip(-1).cumsum(-1).flip(-1)
        >>> A = RunningSum(3, 3)
        >>> A(torch.ones(3)), A.adjoint(torch.ones(3))
        (tensor([1., 2., 3.]), tensor([3., 2., 1.]))
    """

    frame_bound: float | None = None
    is_complex: bool = False
    is_matrix: bool = False  # whether its entries can be read
    no_entries: str | None = None  # why no one matrix can stand for it, if so
    is_collective: bool = False  # whether several processes must make each product together
    adjoint_mismatch: float | None = None  # by the dot-product test, once `check_adjoints` has taken it
    actions = ("matvec", "rmatvec")
    descriptions = ("is_matrix", "entries", "estimate_columns", "estimate_rows", "envelope")
    known_norm: Tensor | None
    known_columns: Tensor | None
    known_rows: Tensor | None

    def __init__(self, output_shape: int | Sequence[int], input_shape: int | Sequence[int]) -> None:
        super().__init__()
        self.output_shape, self.input_shape = _as_shape(output_shape), _as_shape(input_shape)
        self.shape = (math.prod(self.output_shape), math.prod(self.input_shape))
        self.register_data("known_norm", None, dims=0)
        self.register_data("known_columns", None, dims=1)
        self.register_data("known_rows", None, dims=1)
        if not torch.compiler.is_compiling():  # hooks cannot be traced, and nothing is loaded into a traced operator
            self.register_load_state_dict_post_hook(_refresh)

    def matvec(self, x: Tensor) -> Tensor:
        """Applies the operator to flat samples.

        Args:
            x: `(..., n)`.

        Returns:
            Ax, `(..., m)`.
        """
        raise NotImplementedError

    def rmatvec(self, y: Tensor) -> Tensor:
        """Applies the adjoint, or conjugate transpose, to flat samples.

        Args:
            y: `(..., m)`.

        Returns:
            Aᴴy, `(..., n)`.
        """
        raise NotImplementedError

    def forward(self, x: ArrayLike) -> Tensor:
        """Applies the operator to samples in their natural shape.

        Args:
            x: `(..., *input_shape)`.

        Returns:
            Ax, `(..., *output_shape)`.
        """
        return self.matvec(self._rows(x, self.input_shape, "x")).unflatten(-1, self.output_shape)

    def adjoint(self, y: ArrayLike) -> Tensor:
        """Applies the adjoint to measurements in their natural shape.

        Args:
            y: `(..., *output_shape)`.

        Returns:
            Aᴴy, `(..., *input_shape)`.
        """
        return self.rmatvec(self._rows(y, self.output_shape, "y")).unflatten(-1, self.input_shape)

    def _rows(self, value: ArrayLike, shape: tuple[int, ...], name: str) -> Tensor:
        rows = flatten(as_tensor(value, name), shape, name)
        self.check_batch(tuple(rows.shape[:-1]), name)
        return rows.to(complex_dtype(rows.dtype)) if self.needs_complex else rows

    @property
    def needs_complex(self) -> bool:
        return any(
            getattr(piece, "is_complex", False) or any(data.is_complex() for _, data, _ in piece.own_data())
            for piece in self.pieces()
        )

    def declines_entries(self) -> str | None:
        """Why the operator must not be written out, or None if it may be."""
        return next(filter(None, (getattr(piece, "no_entries", None) for piece in self.pieces())), None)

    @property
    def dtype(self) -> torch.dtype | None:
        """The dtype of the operator's matrices. None if it takes whatever it is given."""
        dtypes = [child.dtype for child in self.pieces() if child is not self and isinstance(child, Operator)]
        return common_dtype(dtypes)

    def home(self) -> torch.device | None:
        """The device that this piece itself is tied to, if any."""
        return next((data.device for data in (*self.buffers(False), *self.parameters(False)) if data.ndim), None)

    def template(self) -> Tensor:
        """An empty tensor with a dtype and a device that the operator accepts."""
        places = (piece.home() for piece in self.pieces() if isinstance(piece, Operator))
        device = next((place for place in places if place is not None), None)
        dtype = torch.promote_types(self.dtype or torch.get_default_dtype(), torch.float32)
        return torch.empty(0, dtype=complex_dtype(dtype) if self.needs_complex else dtype, device=device)

    def norm_bound(self, like: Tensor | None = None) -> Tensor:
        """Bounds the largest singular value, from which the layers take their steps.

        Args:
            like: a tensor with the dtype and the device to work in. By default they are the operator's own.

        Returns:
            An upper bound on ‖A‖₂, a scalar or one per sample.
        """
        if self.known_norm is not None:
            return self.known_norm
        like = self.template() if like is None else like
        if self.frame_bound is not None:
            return column(math.sqrt(self.frame_bound), like)
        return self.estimate_norm(like)

    def estimate_norm(self, like: Tensor) -> Tensor:
        """Computes the bound for `norm_bound`, by Lanczos iterations.

        Override it where the norm has a closed form.

        Args:
            like: a tensor with the dtype and the device to work in.

        Returns:
            An upper bound on ‖A‖₂, a scalar or one per sample.
        """
        return lanczos_bound(self, like)

    def envelope(self, like: Tensor) -> Tensor | None:
        """For an operator on images that is far from flat: roughly AᴴA's response to each spatial frequency.

        It is even, and `(1, *input_shape)` or broadcasts against that, in FFT order. It only speeds solvers up.
        """
        return None

    def as_measurements(self, b: Tensor) -> Tensor:
        """A user's b in the form that the operator gives."""
        return b

    def check_batch(self, batch: tuple[int, ...], name: str) -> None:
        """Raise if samples of this batch shape would meet the operator's own data in a way that cannot be meant."""

    def refresh(self) -> None:
        """Recompute what follows from the operator's tensors, such as `frame_bound`. Loading a state calls it."""

    def with_norm(self, like: Tensor | None = None) -> Self:
        """Computes the norm once, for an operator that will not change.

        Args:
            like: a tensor with the dtype and the device to work in. By default they are the operator's own.

        Returns:
            A copy that remembers its norm.
        """
        return self.replace(known_norm=self.norm_bound(like))

    def entries(self, like: Tensor | None = None) -> Tensor:
        """Writes the operator out as a dense matrix.

        Args:
            like: a tensor with the dtype and the device to work in. By default they are the operator's own.

        Returns:
            The matrix, `(..., m, n)`.
        """
        like, (m, n) = self.template() if like is None else like, self.shape
        units = torch.eye(min(m, n), dtype=like.dtype, device=like.device)
        units = units.reshape(len(units), *[1] * len(self.batch_shape), -1).expand(-1, *self.batch_shape, -1)
        return self.matvec(units).movedim(0, -1) if n <= m else self.rmatvec(units).conj().resolve_conj().movedim(0, -2)

    def column_norms(self, like: Tensor) -> Tensor:
        """Finds the L2 norm of each column.

        Args:
            like: a tensor with the dtype and the device to work in.

        Returns:
            The norms, `(..., n)`. They are exact for a matrix, and else within a factor of about 3.
        """
        return self.estimate_columns(like) if self.known_columns is None else self.known_columns

    @torch.no_grad()
    def estimate_columns(self, like: Tensor) -> Tensor:
        total = like.real.new_zeros(())
        for image in self._probed(like):
            total = total.hypot(image.abs())
        return total / PROBES**0.5

    def _probed(self, like: Tensor) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(PROBES, self.shape[0], dtype=like.dtype, generator=generator, device="cpu")
        return (self.rmatvec(probe.expand(*self.batch_shape, -1)) for probe in probes.to(like.device))

    def row_norms(self, like: Tensor) -> Tensor:
        """The L2 norm of each row, `(..., m)`, as exact as `column_norms`."""
        return self.estimate_rows(like) if self.known_rows is None else self.known_rows

    def estimate_rows(self, like: Tensor) -> Tensor:
        if self.frame_bound is not None:
            return column(math.sqrt(self.frame_bound), like).expand(self.shape[0])
        return Adjoint(self).estimate_columns(like)

    def mean_square_column(self, like: Tensor) -> Tensor:
        """The mean of the squares of `column_norms`. Unlike those, it has a gradient if the operator trains."""
        probes = type(self).estimate_columns is Operator.estimate_columns
        if self.known_columns is None and (probes or self.trains):
            return torch.stack([power(image).mean(-1) for image in self._probed(like)]).mean(0)
        return self.column_norms(like).square().mean(-1)

    @property
    def trains(self) -> bool:
        """Whether products depend on a tensor that requires a gradient."""
        return any(tensor.requires_grad for tensor in (*self.parameters(), *self.buffers()))

    def with_columns(self, like: Tensor) -> Self:
        """A copy that remembers its columns' norms."""
        return self.replace(known_columns=self.column_norms(like))

    def frame_constant(self, like: Tensor) -> Tensor:
        """ν, given that AAᴴ = νI."""
        if self.frame_bound is not None:
            return column(self.frame_bound, like).to(like.device)
        return length(self.rmatvec(like.new_ones(*self.batch_shape, self.shape[0]))).square() / self.shape[0]

    def is_tight(self, like: Tensor | None = None) -> bool:
        """Whether AAᴴ = νI, as declared or as seen on a random vector."""
        like = self.template() if like is None else like
        return self.frame_bound is not None or not has_values(like) or self._acts_tightly(like)

    @torch.no_grad()
    def _acts_tightly(self, like: Tensor) -> bool:
        y = random_direction(self.shape[0], like)
        expected = column(self.frame_constant(like), like) * y
        return bool((length(self.matvec(self.rmatvec(y)) - expected) < precision(like) ** 0.5 * length(expected)).all())

    def require_tight(self, user: str, like: Tensor | None = None) -> None:
        if not self.is_tight(like):
            raise ValueError(f"{user} needs a tight frame, AAᴴ = νI, but A's rows are not orthogonal with equal norms")

    def ridge(self, like: Tensor) -> Ridge:
        """A solver for regularised least squares with this operator. Override it where there is a closed form."""
        return IterativeRidge() if self.frame_bound is None else TightRidge(self.frame_bound)

    @property
    def H(self) -> "Operator":
        """The adjoint operator."""
        return Adjoint(self)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Composition(self, other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class Composition(Operator):
    """x ↦ outer(inner(x)), written `outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"cannot compose shapes {outer.shape} and {inner.shape}: the inner sizes must agree")
        super().__init__(outer.output_shape, inner.input_shape)
        self.outer, self.inner = outer, inner
        self.refresh()

    def refresh(self) -> None:
        outer, inner = self.outer.frame_bound, self.inner.frame_bound
        self.frame_bound = None if outer is None or inner is None else outer * inner

    def matvec(self, x: Tensor) -> Tensor:
        return self.outer.matvec(self.inner.matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(self.outer.rmatvec(y))


class Scaled(Operator):
    """x ↦ factor·Ax, written `factor * A`. The factor is a scalar or one per sample."""

    factor: Tensor

    def __init__(self, operator: Operator, factor: ArrayLike) -> None:
        super().__init__(operator.output_shape, operator.input_shape)
        self.operator = operator
        self.register_data("factor", factor, dims=0)
        self.plain_number = isinstance(factor, int | float)
        self.refresh()

    def refresh(self) -> None:
        bound = self.operator.frame_bound
        known = bound is not None and self.plain_number and has_values(self.factor)
        self.frame_bound = (bound * float(self.factor) ** 2 or None) if known and bound else None

    def matvec(self, x: Tensor) -> Tensor:
        return column(self.factor, x) * self.operator.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.rmatvec(column(self.factor, y).conj() * y)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.factor.abs() * self.operator.norm_bound(like)

    def envelope(self, like: Tensor) -> Tensor | None:
        envelope = None if self.factor.ndim else self.operator.envelope(like)
        return None if envelope is None else column(self.factor.abs().square(), like) * envelope


class Adjoint(Operator):
    """y ↦ Aᴴy, written `A.H`."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.input_shape, operator.output_shape)
        self.operator = operator
        self.refresh()

    def refresh(self) -> None:
        self.frame_bound = self.operator.frame_bound if self.shape[0] == self.shape[1] else None

    def matvec(self, x: Tensor) -> Tensor:
        return self.operator.rmatvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.matvec(y)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.operator.norm_bound(like)


def flatten(samples: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    """`(..., *shape)` as `(..., size)`."""
    if tuple(samples.shape[-len(shape) :]) != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} has shape {tuple(samples.shape)}, but A needs (..., {wanted}), with the batch first")
    return samples.flatten(-len(shape))


def common_dtype(dtypes: Sequence[torch.dtype | None]) -> torch.dtype | None:
    """The dtype that all promote to, passing over None."""
    common = None
    for dtype in dtypes:
        if dtype is not None:
            common = dtype if common is None else torch.promote_types(common, dtype)
    return common


def _refresh(operator: Operator, _: object) -> None:
    operator.refresh()


def _as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(as_count(size, "each dimension of an operator", 1) for size in sizes)
