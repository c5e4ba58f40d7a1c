"""Whatever users hold as A, as an `Operator`. Other libraries are recognised by their methods, never imported."""

import sys
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ..linalg import linear_map
from ..tensors import as_tensor, complex_dtype, suits_numpy
from .base import Operator
from .dense import Dense
from .functions import LinearOperator, RealToComplex
from .sparse import SparseMatrix

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator as ScipyOperator

# A matrix, dense or sparse; an `Operator`; or an operator of SciPy, PyLops or deepinv, which share no base class.
OperatorLike: TypeAlias = Any


class Physics(Protocol):
    """What is used of a deepinv `LinearPhysics`."""

    def A(self, x: Tensor) -> Tensor: ...

    def A_adjoint(self, y: Tensor) -> Tensor: ...


def as_operator(A: OperatorLike, *, example: Tensor | None = None) -> Operator:
    """Wraps a matrix, or another library's linear operator, as an `Operator`.

    `Problem` and the networks call it on their A.

    Args:
        A: a matrix `(..., m, n)`, dense or sparse, a SciPy or PyLops operator, or a deepinv `LinearPhysics`.
        example: measurements `(batch, ...)`, which only a deepinv physics needs, since it does not know its shapes.

    Returns:
        The `Operator`, which is A itself if that already is one.

    Example:
        >>> A = sfp.as_operator(torch.tensor([[1.0, 2.0, 3.0]]))
        >>> A.shape, A(torch.ones(3)), A.adjoint(torch.ones(1))
        ((1, 3), tensor([6.]), tensor([1., 2., 3.]))
    """
    if isinstance(A, Operator):
        return A
    if isinstance(A, Tensor):
        return Dense(A) if A.layout == torch.strided else SparseMatrix(A)
    if is_scipy_sparse(A):
        return SparseMatrix(A)
    if hasattr(A, "rmatmat"):
        return _from_host(A)
    if hasattr(A, "A_adjoint"):
        return _from_physics(A, example)
    if callable(A):
        raise TypeError(f"A must be a matrix or a linear operator, got {type(A).__name__}; see LinearOperator")
    return Dense(as_tensor(A, "A"))


def is_scipy_sparse(value: object) -> "TypeGuard[sparray | spmatrix]":
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


class HostOperator(Operator):
    """A SciPy or PyLops operator. These work on NumPy arrays, with the batch last."""

    def __init__(self, operator: "ScipyOperator", real_input: bool = False) -> None:
        super().__init__(*(int(size) for size in operator.shape))
        self.operator, self.real_input = operator, real_input
        self.is_complex = np.dtype(operator.dtype).kind == "c"
        self.takes_columns = [self._takes_columns(adjoint) for adjoint in (False, True)]

    def _takes_columns(self, adjoint: bool) -> bool:
        """SciPy hands a matrix's columns over as `(n, 1)`, which a function for 1-D vectors may misread in silence."""
        columns = np.random.default_rng(0).standard_normal((self.shape[not adjoint], 2)).astype(self.operator.dtype)
        columns = columns.real if self.real_input and not adjoint else columns
        try:
            together = np.asarray(self.operator.rmatmat(columns) if adjoint else self.operator.matmat(columns))
            apart = self._one_by_one(columns.T, adjoint).T
        except (ValueError, IndexError, TypeError, NotImplementedError):  # a real fault shows at the first product
            return False
        return together.shape == apart.shape and np.linalg.norm(together - apart) <= 1e-4 * np.linalg.norm(apart)

    def _one_by_one(self, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        product = self.operator.rmatvec if adjoint else self.operator.matvec
        return np.stack([np.ravel(product(row.copy())) for row in rows])

    def _products(self, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        """The operator gets copies, and its results are copied, since it may write into either."""
        rows = rows.real if self.real_input and not adjoint else rows
        if len(rows) == 1 or not self.takes_columns[adjoint]:
            return self._one_by_one(rows, adjoint)
        product = self.operator.rmatmat if adjoint else self.operator.matmat
        return np.asarray(product(rows.T.copy())).reshape(-1, len(rows)).T.copy()

    @property
    def dtype(self) -> torch.dtype:
        return as_tensor(np.zeros(0, self.operator.dtype), "A").dtype

    def matvec(self, x: Tensor) -> Tensor:
        return self._differentiable(x, False)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._differentiable(y, True)

    def _differentiable(self, x: Tensor, adjoint: bool) -> Tensor:
        if suits_numpy(x):
            return self.product(x, adjoint)
        return linear_map(x, lambda v: self.product(v, adjoint), lambda v: self.product(v, not adjoint))

    def product(self, x: Tensor, adjoint: bool) -> Tensor:
        """Ax or Aᴴx, outside autograd."""
        rows, size = x.reshape(-1, x.shape[-1]).numpy(force=True), self.shape[adjoint]
        if not rows.size:
            return x.new_zeros(*x.shape[:-1], size)
        if x.is_complex() and not self.is_complex:  # a real operator may drop an imaginary part, or fail on it
            result = self._products(rows.real, adjoint) + 1j * self._products(rows.imag, adjoint)
        else:
            result = self._products(rows, adjoint)
        if np.iscomplexobj(result) and not x.is_complex():
            raise ValueError("A returned complex values for real input, so its dtype must be complex")
        return torch.from_numpy(result).to(x).reshape(*x.shape[:-1], size)


def _from_host(A: OperatorLike) -> Operator:
    """A complex operator whose adjoint is always real, such as PyLops's real FFT, acts on real signals."""
    if np.dtype(A.dtype).kind != "c":
        return HostOperator(A)
    back = np.asarray(A.rmatvec(np.random.default_rng(0).standard_normal(2 * A.shape[0]).view(complex).astype(A.dtype)))
    if back.imag.any() or not back.any():
        return HostOperator(A)
    host = HostOperator(A, real_input=True)
    shapes = host.output_shape, host.input_shape
    return RealToComplex(lambda x: host.matvec(x.to(complex_dtype(x.dtype))), lambda y: host.rmatvec(y).real, shapes)


def _from_physics(physics: Physics, example: Tensor | None) -> Operator:
    # Calling a physics would add noise, and its own norm estimate can stop early, so only A and A_adjoint are used.
    if example is None:
        raise ValueError("a deepinv physics needs b as a tensor (batch, ...), or as_operator(physics, example=b)")
    with torch.no_grad():
        signal = physics.A_adjoint(example[:1])
    if len(signal) != 1:
        raise ValueError(
            f"this physics holds parameters for each of {len(signal)} samples, but solvers pass it subsets "
            "of the batch: solve one sample at a time, or use an operator from torchsfp.imaging"
        )
    if example.is_complex() and not signal.is_complex():
        return RealToComplex(physics.A, physics.A_adjoint, (example.shape[1:], signal.shape[1:]))
    return LinearOperator(physics.A, physics.A_adjoint, shape=(example.shape[1:], signal.shape[1:]))
