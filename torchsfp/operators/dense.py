"""A matrix held in full."""

from typing import Self

import torch
from torch import Tensor

from ..limits import EXACT_NORM_SIDE
from ..linalg import multiply
from ..portable import eigvalsh
from ..tensors import ArrayLike, as_tensor, conjugate, like, nonzero, power, precision, without_autocast
from .base import Operator
from .onednn import onednn_applies, onednn_is_faster, onednn_linear
from .ridge import Ridge, SpectralRidge, TrainableRidge


class Dense(Operator):
    """A matrix `(m, n)` shared by the batch, or `(..., m, n)` with one for each sample."""

    is_matrix, narrows = True, False
    matrix: Tensor
    transpose: Tensor | None
    U: Tensor | None
    values: Tensor
    Vh: Tensor

    def __init__(self, matrix: ArrayLike) -> None:
        shape = tuple(matrix.shape) if hasattr(matrix, "shape") else tuple(as_tensor(matrix, "A").shape)
        if len(shape) < 2 or 0 in shape[-2:]:
            raise ValueError(f"A must have shape (m, n) or (..., m, n) with m, n ≥ 1, got {shape}")
        super().__init__(*shape[-2:])
        self.register_data("matrix", matrix, dims=2)
        for name, dims in (("transpose", 2), ("U", 2), ("values", 1), ("Vh", 2)):
            self.register_data(name, None, dims=dims)

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    def matvec(self, x: Tensor) -> Tensor:
        if self.transpose is not None and onednn_applies(x):
            return onednn_linear(x, self.matrix)
        x, matrix = self._promoted(x)
        return multiply(x, matrix.mT)

    def rmatvec(self, y: Tensor) -> Tensor:
        if self.transpose is not None and onednn_applies(y):
            return onednn_linear(y, self.transpose)
        y, matrix = self._promoted(y)
        return multiply(y, conjugate(matrix))

    def misfit(self, x: Tensor, b: Tensor) -> Tensor:
        """Ax − b, in one launch where the shapes allow."""
        matrix = self.matrix
        if not (x.ndim == b.ndim == matrix.ndim == 2 and len(x) == len(b) and x.dtype == b.dtype == matrix.dtype):
            return self.matvec(x) - like(b, x)
        with without_autocast(x):
            return torch.addmm(b, x, matrix.mT, beta=-1)

    def _promoted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix
        if matrix.dtype == x.dtype:
            return x, matrix
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        return x.to(dtype), matrix.to(dtype)

    def match(self, x: Tensor, *, accelerate: bool) -> None:
        """Get a solver's private copy ready for batches like x, through oneDNN where that is measured to be faster."""
        self.matrix = self._promoted(x)[1]
        if accelerate and onednn_is_faster(self.matrix, len(x)):
            self.matrix, self.transpose = self.matrix.contiguous(), self.matrix.mT.contiguous()

    def estimate_norm(self, like: Tensor) -> Tensor:
        m, n = self.shape
        if min(m, n) > EXACT_NORM_SIDE:
            return super().estimate_norm(like)
        scale = nonzero(self.matrix.detach().abs().amax((-2, -1), keepdim=True))
        unit = self.matrix / scale
        with without_autocast(unit):
            gram = unit @ unit.mH if m <= n else unit.mH @ unit
        top = eigvalsh(torch.where(gram.isfinite(), gram, 0))[..., -1]
        return nonzero(top).sqrt() * (top > 0) * scale[..., 0, 0] * (1 + 64 * precision(unit))

    def entries(self, like: Tensor | None = None) -> Tensor:
        return self.matrix if like is None else self._promoted(like)[1]

    def estimate_columns(self, like: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.matrix.detach(), dim=-2).to(like.real.dtype)

    def estimate_rows(self, like: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.matrix.detach(), dim=-1).to(like.real.dtype)

    def mean_square_column(self, like: Tensor) -> Tensor:
        if not self.trains:
            return super().mean_square_column(like)
        return power(self.matrix).sum(-2).mean(-1).to(like.real.dtype)

    def with_svd(self) -> Self:
        """A copy that remembers its SVD, for a matrix that will not change."""
        # LAPACK refuses a whole batch over one bad matrix, whose sample shows NaN through its values instead.
        matrix = self.matrix.detach()
        U, values, Vh = torch.linalg.svd(matrix.nan_to_num(0, 0, 0), full_matrices=False)
        return self.replace(U=U, values=values + 0 * matrix.abs().amax((-2, -1)).unsqueeze(-1), Vh=Vh)

    @property
    def trains(self) -> bool:
        return self.matrix.requires_grad

    def ridge(self, like: Tensor) -> Ridge:
        return TrainableRidge(self.svd(like)) if self.trains and torch.is_grad_enabled() else self.svd(like)

    def svd(self, like: Tensor) -> SpectralRidge:
        """The thin SVD in `like`'s dtype. It carries no gradient."""
        known = self if self.U is not None else self.with_svd()
        assert known.U is not None
        U, values, Vh = known.U.to(like.dtype), known.values, known.Vh.to(like.dtype)
        return SpectralRidge(U[None], values[None], Vh[None]) if U.ndim == 2 else SpectralRidge(U, values, Vh)
