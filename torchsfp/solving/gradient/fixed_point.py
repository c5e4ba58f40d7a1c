"""Gradients of any layer's fixed point, in memory that does not grow with the iterations."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...problem import Iterate
from ...tensors import length, nonzero, norm, precision, real_rows, rows_like
from .implicit import Transposed, implicit

_BASIS_BYTES = 1 << 28
_MAX_PRODUCTS = 3000


def attach_gradient(iterate: Iterate, step: Callable[[Iterate], Iterate], loose: Tensor) -> Tensor:
    """iterate.x, differentiable in everything that `step` depends on, given that step(iterate) = iterate.

    `loose` marks the samples that are far from their fixed points.
    """
    fields = {name: value for name, value in iterate._asdict().items() if value is not None}
    # Unknowns in different units would make the linear system needlessly ill-conditioned.
    scales = {name: nonzero(length(_as_real_rows(value))).unsqueeze(-1) for name, value in fields.items()}

    def pack(values: dict[str, Tensor]) -> Tensor:
        return torch.cat([_as_real_rows(values[name]) / scales[name] for name in fields], -1)

    def unpack(packed: Tensor) -> dict[str, Tensor]:
        parts = packed.split([_as_real_rows(value).shape[1] for value in fields.values()], -1)
        return {
            name: rows_like(part * scales[name], fields[name]).reshape(fields[name].shape)
            for name, part in zip(fields, parts, strict=True)
        }

    def packed_step(packed: Tensor) -> Tensor:
        return pack(step(iterate._replace(**unpack(packed)))._asdict())

    point = pack(fields)

    def solve(gradient: Tensor) -> Transposed:
        with torch.enable_grad():
            near = point.detach().requires_grad_()
            stepped = packed_step(near) + 0 * near

        def transposed(u: Tensor) -> Tensor:
            return u - torch.autograd.grad(stepped, near, u, retain_graph=True)[0]

        u, unsolved = _gmres(transposed, gradient)
        return Transposed(u, unsolved, loose)

    return iterate.x + unpack(implicit(packed_step(point), solve, None))["x"]


def _gmres(apply: Callable[[Tensor], Tensor], right: Tensor) -> tuple[Tensor, Tensor]:
    """Restarted GMRES for each row, and the rows left unsolved. A singular system gets a least-squares solution."""
    batch, size = right.shape
    eps = precision(right)
    scale = nonzero(length(right)).unsqueeze(-1)
    right, solution = right / scale, torch.zeros_like(right)
    longest = min(size, max(20, min(320, _BASIS_BYTES // (right.numel() * right.element_size()))))
    residual, width, products = right, min(20, longest), 0
    while products < _MAX_PRODUCTS:
        before = norm(residual)
        basis, hessenberg = right.new_zeros(batch, width + 1, size), right.new_zeros(batch, width + 1, width)
        basis[:, 0] = residual / nonzero(before)
        for j in range(width):
            w, known = apply(basis[:, j]), basis[:, : j + 1]
            for _ in range(2):  # one pass of Gram–Schmidt loses orthogonality
                overlap = known @ w.unsqueeze(-1)
                w = w - (overlap.mT @ known).squeeze(1)
                hessenberg[:, : j + 1, j] += overlap.squeeze(-1)
            remainder = norm(w) * (norm(w) > 16 * eps)
            hessenberg[:, j + 1, j], basis[:, j + 1] = remainder.squeeze(-1), w * (remainder > 0) / nonzero(remainder)
        weights = _least_squares(hessenberg.nan_to_num(0, 0, 0), 64 * eps) * before
        solution = solution + (weights.unsqueeze(1) @ basis[:, :width]).squeeze(1)
        residual, products = right - apply(solution), products + width
        unsolved = norm(residual) > eps**0.75 + 16 * eps * norm(solution)
        if not unsolved.any() or (width == longest and not (unsolved & (norm(residual) < 0.9 * before)).any()):
            break
        width = min(2 * width, longest)
    return solution * scale, norm(residual).squeeze(-1) > 1e-2


def _least_squares(matrix: Tensor, floor: float) -> Tensor:
    """The w that brings matrix·w nearest the first unit vector, ignoring singular values below about `floor`."""
    width = matrix.shape[-1]
    damping = floor * torch.eye(width, dtype=matrix.dtype, device=matrix.device).expand(len(matrix), -1, -1)
    basis, triangle = torch.linalg.qr(torch.cat([matrix, damping], -2))
    return torch.linalg.solve_triangular(triangle, basis[:, :1].mT, upper=True).squeeze(-1)


def _as_real_rows(value: Tensor) -> Tensor:
    return real_rows(value.reshape(len(value), -1))
