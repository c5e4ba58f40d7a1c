"""A bound on the spectral norm from products alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..portable import eigh, eigvalsh
from ..tensors import inner, is_readable, length, nonzero, norm, precision
from .products import Products

# From a random start, 48 steps fall 4% short of ‖A‖² with probability under 1e-8·√n, whatever the
# spectrum (Kuczyński and Woźniakowski, 1992).
_STEPS = 48
MARGIN = 1.042


def lanczos_bound(A: Products, like: Tensor) -> Tensor:
    """About 2% above ‖A‖₂."""
    v = random_direction(A.shape[1], like).expand(*A.batch_shape, -1)
    scale = nonzero(length(A.matvec(v).detach())).unsqueeze(-1)  # keeps AᴴA within the dtype's range
    top = top_eigenvalue(lambda u: A.rmatvec(A.matvec(u) / scale) / scale, v, _STEPS)
    return nonzero(MARGIN * top).sqrt() * (top > 0) * scale.squeeze(-1)


def random_direction(size: int, like: Tensor, seed: int = 0) -> Tensor:
    """A unit vector that is the same on every call and device. The global random state is untouched."""
    draw = torch.randn(size, dtype=like.dtype, generator=torch.Generator().manual_seed(seed), device="cpu")
    return (draw / norm(draw)).to(like.device)


def top_eigenvalue(apply: Callable[[Tensor], Tensor], v: Tensor, steps: int) -> Tensor:
    """Of a positive semi-definite map, approached from below by Lanczos steps from the unit rows v.

    If the map trains, the gradient is that of the Rayleigh quotient at the Ritz vector.
    """
    image = apply(v)
    trains, basis, diagonal, below = image.requires_grad, [], [], []
    with torch.no_grad():
        previous, coupling = torch.zeros_like(v), torch.zeros_like(v[..., :1].real)
        for step in range(min(v.shape[-1], steps)):
            basis += [v] if trains else []
            w = (apply(v) if step else image) - coupling * previous
            diagonal.append(inner(v, w).unsqueeze(-1))
            w = w - diagonal[-1] * v
            coupling = norm(w)
            below.append(coupling)
            previous, v = v, w / nonzero(coupling)
            # For rows of an orthonormal transform, two steps span all that there is to find.
            if 0 < step < 4 and v.is_cpu and is_readable(v) and (coupling < 64 * precision(v) * diagonal[0]).all():
                break
        tridiagonal = torch.cat(diagonal, -1).diag_embed() + torch.cat(below, -1)[..., :-1].diag_embed(-1)
        tridiagonal = tridiagonal.nan_to_num(0, 0, 0)
        if not trains:
            return eigvalsh(tridiagonal)[..., -1].clamp(min=0)
        values, vectors = eigh(tridiagonal)
        ritz = (torch.stack(basis, -2) * vectors[..., -1:]).sum(-2)
        ritz = ritz / nonzero(norm(ritz))
    quotient = inner(ritz, apply(ritz))
    return values[..., -1].clamp(min=0) + (quotient - quotient.detach())
