"""A bound on the spectral norm from products alone."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..tensors import inner, length, nonzero, norm

if TYPE_CHECKING:
    from .base import Operator

# From a random start, 48 steps fall 4% short of ‖A‖² with probability under 1e-8·√n, whatever the
# spectrum (Kuczyński and Woźniakowski, 1992).
_STEPS = 48
_MARGIN = 1.042


@torch.no_grad()
def lanczos_bound(A: "Operator", like: Tensor) -> Tensor:
    """About 2% above ‖A‖₂. The start is fixed, so the bound repeats and the global random state is untouched."""
    n = A.shape[1]
    start = torch.randn(n, dtype=like.dtype, generator=torch.Generator().manual_seed(0), device="cpu")
    v = (start / norm(start)).to(like.device).expand(*A.batch_shape, n)
    scale = nonzero(length(A.matvec(v))).unsqueeze(-1)  # keeps AᴴA within the dtype's range
    previous, coupling = torch.zeros_like(v), torch.zeros_like(scale)
    diagonal, below = [], []
    for _ in range(min(n, _STEPS)):
        w = A.rmatvec(A.matvec(v) / scale) / scale - coupling * previous
        diagonal.append(inner(v, w).unsqueeze(-1))
        w = w - diagonal[-1] * v
        coupling = norm(w)
        below.append(coupling)
        previous, v = v, w / nonzero(coupling)
    tridiagonal = torch.cat(diagonal, -1).diag_embed() + torch.cat(below, -1)[..., :-1].diag_embed(-1)
    top = torch.linalg.eigvalsh(tridiagonal.nan_to_num(0, 0, 0))[..., -1]
    return (_MARGIN * top.clamp(min=0)).sqrt() * scale.squeeze(-1)
