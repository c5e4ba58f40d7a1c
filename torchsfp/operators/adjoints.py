"""The dot-product test for an operator's adjoint."""

import torch
from torch import Tensor

from ..batched import Batched
from ..errors import ConvergenceWarning, warn
from ..tensors import has_values, length, ratio
from .base import Operator
from .convert import HostOperator, OperatorLike, as_operator
from .functions import LinearOperator

# Projectors and non-uniform FFTs often come with an adjoint that is off by a few percent, and still serve.
_INEXACT, _WRONG = 1e-3, 0.2


def adjoint_error(A: OperatorLike, *, dtype: torch.dtype | None = None, seed: int = 0) -> float:
    """Checks an operator's adjoint by the dot-product test.

        ⟨Ax, y⟩ = ⟨x, Aᴴy⟩

    Args:
        A: an operator, or anything that `as_operator` takes.
        dtype: the dtype to test in, promoted with the operator's own.
        seed: decides the random x and y.

    Returns:
        The largest relative difference between the two sides over a few random x and y. It is near the dtype's
        precision for a true adjoint, and far above it for a wrong one.

    Example:
        >>> right = sfp.LinearOperator(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1), (8, 8))
        >>> wrong = sfp.LinearOperator(lambda x: x.roll(1, -1), lambda y: y.roll(1, -1), (8, 8))
        >>> sfp.adjoint_error(right) < 1e-5, sfp.adjoint_error(wrong) < 1e-5
        (True, False)
    """
    operator = as_operator(A)
    like = operator.template()
    like = like.to(torch.promote_types(dtype, like.dtype)) if dtype else like
    return float(_differences(operator, like, 4, seed).real.abs().max())


def check_adjoints(owner: Batched, like: Tensor) -> None:
    """Test each operator whose products are not the library's own, the first time that a solver is to rely on it."""
    for piece in owner.pieces() if has_values(like) else ():
        if not isinstance(piece, Operator) or not _is_foreign(piece):
            continue
        if piece.adjoint_mismatch is None:
            own = piece.template()
            dtype = like.dtype if piece.dtype is None or piece.dtype.is_complex == like.is_complex() else own.dtype
            differences = _differences(piece, own.to(like.device, dtype), 3, 0).flatten()
            parts = torch.view_as_real(differences) if differences.is_complex() else differences[:, None]
            mismatch, *imaginary = parts.square().mean(0).sqrt().tolist()
            piece.adjoint_mismatch = mismatch
            if sum(imaginary) > max(_INEXACT, 10 * mismatch):  # as x ↦ x̄ is
                piece.no_entries = "A is linear over the reals only"
        off = f"⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by {piece.adjoint_mismatch:.1%} for random x and y"
        if piece.adjoint_mismatch > _WRONG:
            raise ValueError(
                f"A is not linear, or its adjoint is wrong: {off}. Check for a missing conjugate or factor, or leave "
                "the adjoint out of LinearOperator, so that autograd finds it"
            )
        if piece.adjoint_mismatch > _INEXACT:
            warn(f"A's adjoint is inexact, and so are the answer and its status: {off}", ConvergenceWarning)


def _is_foreign(A: Operator) -> bool:
    return isinstance(A, HostOperator | LinearOperator) or not type(A).matvec.__module__.startswith("torchsfp.")


@torch.no_grad()
def _differences(A: Operator, like: Tensor, count: int, seed: int) -> Tensor:
    """Their imaginary parts vanish too, unless A is linear over the reals only."""
    generator = torch.Generator().manual_seed(seed)
    y, x = (
        torch.randn(count, *A.batch_shape, size, dtype=like.dtype, generator=generator, device="cpu").to(like.device)
        for size in A.shape
    )
    image, back = A.matvec(x), A.rmatvec(y)
    typical = torch.maximum(length(image), length(back))  # the size of either product for unit-variance entries
    return ratio((image.conj() * y).sum(-1) - (x.conj() * back).sum(-1), typical)
