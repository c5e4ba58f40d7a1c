"""A sparse matrix, held as plain tensors so that it copies, moves and saves like any other."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ..limits import KERNEL_SPARSE_ENTRIES
from ..portable import jit_is_off
from ..storable import Arguments
from ..tensors import ArrayLike, as_tensor, has_values, inner, like, suits_numpy, without_autocast
from .base import Operator

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Compressed = tuple[Tensor, Tensor, Tensor]

_FEW_VECTORS = 4
_GATHERED_ENTRIES = 1 << 25


class SparseMatrix(Operator):
    """A SciPy or torch sparse matrix, shared by the batch. Without `copy`, it shares SciPy's indices too."""

    is_matrix = True
    pointers: Tensor
    indices: Tensor
    values: Tensor
    other_pointers: Tensor | None
    other_indices: Tensor
    other_values: Tensor
    _views: "tuple[sparray, sparray] | None" = None  # A and Aᵀ for SciPy, on the same memory

    def __init__(self, matrix: "Tensor | sparray | spmatrix", *, copy: bool = True) -> None:
        if len(matrix.shape) != 2:
            raise ValueError(f"a sparse A must have shape (m, n), got {tuple(matrix.shape)}")
        super().__init__(*matrix.shape)
        self.by_columns = getattr(matrix, "format", None) == "csc"
        if isinstance(matrix, Tensor):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support")
                matrix = matrix.to_sparse_coo().coalesce()
                layout = matrix.detach().to_sparse_csr()
            pointers, indices, values = layout.crow_indices(), layout.col_indices(), matrix.values()
        else:
            matrix = matrix if self.by_columns else matrix.tocsr()
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            pointers, indices = (
                torch.from_numpy(part.copy() if copy else part) for part in (matrix.indptr, matrix.indices)
            )
            values = matrix.data
        self.register_buffer("pointers", pointers)
        self.register_buffer("indices", indices)
        self.register_buffer("values", as_tensor(values, "A"))
        for name in ("other_pointers", "other_indices", "other_values"):
            self.register_buffer(name, None, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    def arguments(self) -> Arguments:
        return {"matrix": self.to_scipy()}

    def to_scipy(self) -> "sparray":
        import scipy.sparse

        build = scipy.sparse.csc_array if self.by_columns else scipy.sparse.csr_array
        arrays = tuple(part.numpy(force=True) for part in (self.values, self.indices, self.pointers))
        return build(arrays, shape=self.shape)

    def prepare(self) -> None:
        if self.other_pointers is None:
            self.other_pointers, self.other_indices, self.other_values = self._other_layout()

    def _other_layout(self) -> Compressed:
        """The transpose, compressed the same way: products along the compressed axis are several times faster."""
        if self.other_pointers is not None:
            return self.other_pointers, self.other_indices, self.other_values
        if self.values.is_cpu:
            matrix = self.to_scipy()
            other = matrix.tocsr() if self.by_columns else matrix.tocsc()
            return torch.from_numpy(other.indptr), torch.from_numpy(other.indices), torch.from_numpy(other.data)
        outer, (inner_sorted, order) = self._places()[self.by_columns], self.indices.sort(stable=True)
        starts = torch.arange(self.shape[not self.by_columns] + 1, dtype=order.dtype, device=order.device)
        pointers = torch.searchsorted(inner_sorted.to(order.dtype), starts)
        return pointers.to(outer.dtype), outer[order], self.values.detach()[order]

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        """Ax or Aᵀx, outside autograd."""
        stored = transposed == self.by_columns
        if self._suits_kernels(x, stored):
            return self._by_kernels(x, stored, self.shape[transposed])
        if len(self.values) < KERNEL_SPARSE_ENTRIES and suits_numpy(x.detach()) and suits_numpy(self.values.detach()):
            return self._by_scipy(x, transposed)
        pointers, indices, values = (self.pointers, self.indices, self.values) if stored else self._other_layout()
        dtype = torch.promote_types(values.dtype, x.dtype)
        rows, values = x.reshape(-1, x.shape[-1]).to(dtype).resolve_conj(), values.detach().to(dtype)
        with without_autocast(x):
            try:
                matrix = _csr((pointers, indices, values), x.shape[-1])
            except NotImplementedError:  # a device without sparse layouts
                result = _gathered_product((pointers, indices, values), rows)
            else:
                result = matrix @ rows[0] if len(rows) == 1 else (matrix @ rows.T.contiguous()).T
        return result.reshape(*x.shape[:-1], len(pointers) - 1)

    def _suits_kernels(self, x: Tensor, stored: bool) -> bool:
        """torch's product is slow for a few vectors, and needs a transposed or converted copy where these do not."""
        plain = x.is_cpu and type(x) is Tensor and x.dtype in (torch.float32, torch.float64) and has_values(x)
        plain = plain and not jit_is_off()
        if (
            not plain
            or self.values.dtype not in (torch.float32, torch.float64)
            or len(self.values) < KERNEL_SPARSE_ENTRIES
        ):
            return False
        return 0 < x.numel() <= _FEW_VECTORS * x.shape[-1] * (1 if stored or self.other_pointers is not None else 8)

    def _by_scipy(self, x: Tensor, transposed: bool) -> Tensor:
        """Setting up torch's product costs ten times as much as a small one."""
        views = self._views
        if views is None or views[0].data.ctypes.data != self.values.data_ptr():
            views = self._views = (matrix := self.to_scipy()), matrix.T
        product = views[transposed] @ x.numpy(force=True).reshape(-1, x.shape[-1]).T
        return torch.from_numpy(product.T).reshape(*x.shape[:-1], len(product))

    def _by_kernels(self, x: Tensor, stored: bool, size: int) -> Tensor:
        from ..kernels.sparse_products import across, along

        matrix = self.pointers.numpy(), self.indices.numpy(), self.values.detach().numpy()
        rows = (
            x.detach().reshape(-1, x.shape[-1]).to(torch.promote_types(self.values.dtype, x.dtype)).contiguous().numpy()
        )
        products = [along(*matrix, row) if stored else across(*matrix, row, size) for row in rows]
        return torch.from_numpy(np.stack(products)).reshape(*x.shape[:-1], size)

    def _places(self) -> tuple[Tensor, Tensor]:
        """Each value's row and column."""
        outer = torch.repeat_interleave(self.pointers.diff(), output_size=len(self.values))
        return (self.indices, outer) if self.by_columns else (outer, self.indices)

    def entries(self, like: Tensor | None = None) -> Tensor:
        matrix = self.values.new_zeros(self.shape).index_put(self._places(), self.values)
        return matrix if like is None else matrix.to(torch.promote_types(matrix.dtype, like.dtype))

    def estimate_columns(self, like: Tensor) -> Tensor:
        return self._norms(1, like)

    def estimate_rows(self, like: Tensor) -> Tensor:
        return self._norms(0, like)

    def _norms(self, axis: int, like: Tensor) -> Tensor:
        squares = self.values.detach().abs().to(like.real.dtype).square()
        return squares.new_zeros(self.shape[axis]).index_add_(0, self._places()[axis], squares).sqrt()

    def matvec(self, x: Tensor) -> Tensor:
        return self._differentiable_product(x, False)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._differentiable_product(y.conj(), True).conj()

    def _differentiable_product(self, x: Tensor, transposed: bool) -> Tensor:
        if suits_numpy(x) and not self.values.requires_grad:
            return self.product(x, transposed)
        return _Product.apply(x, self.values, self, transposed)


class _Context(FunctionCtx):
    A: SparseMatrix
    transposed: bool
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]


class _Product(torch.autograd.Function):
    """A sparse product whose backward pass uses the stored transpose and builds nothing dense."""

    @staticmethod
    def forward(ctx: _Context, x: Tensor, values: Tensor, A: SparseMatrix, transposed: bool) -> Tensor:
        ctx.A, ctx.transposed = A, transposed
        ctx.save_for_backward(x)
        return A.product(x, transposed)

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        A, (x,) = ctx.A, ctx.saved_tensors
        for_x = for_values = None
        if ctx.needs_input_grad[0]:
            for_x = like(_Product.apply(gradient.conj(), A.values, A, not ctx.transposed).conj(), x)
        if ctx.needs_input_grad[1]:
            rows, columns = A._places()[:: -1 if ctx.transposed else 1]
            for_values = (gradient[..., rows] * x.conj()[..., columns]).reshape(-1, len(rows)).sum(0)
            for_values = for_values if A.values.is_complex() else for_values.real
        return for_x, for_values, None, None


def _csr(parts: Compressed, columns: int) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return torch.sparse_csr_tensor(
            *parts, size=(len(parts[0]) - 1, columns), device=parts[2].device, check_invariants=False
        )


class Centred(Operator):
    """(I − uuᵀ)X for a real sparse X and a unit vector u: X with its (weighted) column means removed, kept sparse."""

    is_matrix = True
    direction: Tensor

    def __init__(self, matrix: "sparray | spmatrix", direction: ArrayLike) -> None:
        super().__init__(*matrix.shape)
        self.matrix = SparseMatrix(matrix)
        self.register_data("direction", direction, dims=1)

    def _centre(self, y: Tensor) -> Tensor:
        return y - inner(y, self.direction).unsqueeze(-1) * self.direction

    def matvec(self, x: Tensor) -> Tensor:
        return self._centre(self.matrix.matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matrix.rmatvec(self._centre(y))

    def entries(self, like: Tensor | None = None) -> Tensor:
        return self._centre(self.matrix.entries(like).T).T

    def estimate_columns(self, like: Tensor) -> Tensor:
        return (self.matrix.column_norms(like).square() - self.matrix.rmatvec(self.direction).square()).relu().sqrt()


def _gathered_product(parts: Compressed, rows: Tensor) -> Tensor:
    pointers, indices, values = parts
    outer, results = torch.repeat_interleave(pointers.diff(), output_size=len(values)), []
    for some in rows.split(max(1, _GATHERED_ENTRIES // max(1, len(values)))):
        terms = some.index_select(-1, indices) * values
        results.append(some.new_zeros(len(some), len(pointers) - 1).index_add_(-1, outer, terms))
    return torch.cat(results)
