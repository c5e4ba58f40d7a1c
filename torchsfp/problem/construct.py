"""Problems and data built to order."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg import multiply
from ..operators import Scaled, Select, Stack, as_operator
from ..operators.convert import OperatorLike
from ..penalties import L1, L1MinusL2, Penalty
from ..sets import Point, Product, Set
from ..tensors import ArrayLike, Indices, as_tensor, column, length, nonzero, norm, precision
from .form import describe, is_orthant
from .problem import Problem

Constraint = tuple[Indices | slice, Set | ArrayLike] | tuple[Indices | slice, Set | ArrayLike, float]


def multiple_sets(
    A: OperatorLike, constraints: Sequence[Constraint], *, C: Set | None = None, penalty: Penalty | None = None
) -> Problem:
    """The multiple-sets problem, with f(x) = Σⱼ weightⱼ·½dist²((Ax)[rowsⱼ], Qⱼ).

    Args:
        constraints: tuples `(rows, Q)` or `(rows, Q, weight)`. Rows are positions, a mask or a slice; they may overlap.
        C: one set, or an `Intersection` of several.
    """
    operator = as_operator(A)
    m = operator.shape[0]
    blocks, sets, scales = [], [], []
    for constraint in constraints:
        if len(constraint) not in (2, 3):
            raise ValueError(f"a constraint is (rows, Q) or (rows, Q, weight), got {len(constraint)} items")
        rows, Q, weight = constraint if len(constraint) == 3 else (*constraint, 1.0)
        if not 0 < weight < math.inf:
            raise ValueError(f"a constraint's weight must be positive and finite, got {weight}")
        scales.append(math.sqrt(weight))
        blocks.append(Scaled(Select(torch.arange(m)[rows] if isinstance(rows, slice) else rows, m), scales[-1]))
        sets.append(Q if isinstance(Q, Set) else Point(Q))
    if not blocks:
        raise ValueError("constraints is empty: give at least one (rows, Q)")
    stack = Stack(blocks)
    return Problem(stack @ operator, Product(sets, stack.sizes, scales), C=C, penalty=penalty)


def gamma_max(problem: Problem) -> Tensor:
    """The least L1 weight at which x = 0 is optimal, for each sample: ‖AᴴP_Q(0)‖∞.

    It allows for entry weights, groups and x ≥ 0. Unpenalised entries are fitted first, and only the others are zero.
    """
    flat, x, batch = problem.flattened()
    form = describe(flat if flat.penalty and flat.penalty.slopes(x.shape[-1]) else flat.replace(penalty=None), x)
    if isinstance(form, str) or not (problem.C is None or is_orthant(form.bounds)):
        raise ValueError(f"gamma_max needs C to be absent or NonNegative, got {type(problem.C).__name__}")
    slopes = form.slopes
    entries = torch.ones_like(x[:1, :1].real) if slopes.entries is None else slopes.entries
    if (entries == 0).any():
        x = _unpenalised_fit(flat, slopes.spread(entries == 0, x.shape[-1]).expand_as(x), x)
    gradient = flat.gradient(x)
    correlation = slopes.sizes(gradient if flat.C is None else (-gradient).relu())
    return torch.where(entries > 0, correlation / nonzero(entries), 0).amax(-1).reshape(batch)


def _unpenalised_fit(problem: Problem, free: Tensor, x: Tensor) -> Tensor:
    """The least-squares fit on the `free` entries."""
    if problem.C is not None or not problem.least_squares:
        raise ValueError("gamma_max allows an entry weight of zero only for a plain b and no C")
    index = free.any(0).nonzero().squeeze(-1)
    units = x.new_zeros(len(index), *x.shape).scatter_(-1, index[:, None, None].expand(-1, len(x), 1), 1) * free
    columns = problem.A.matvec(units).permute(1, 2, 0)
    scales = nonzero(norm(columns.mT)).mT
    fit = torch.linalg.pinv(columns / scales) @ -problem.residual(x).unsqueeze(-1)
    return x.index_copy(-1, index, (fit / scales.mT).squeeze(-1))


@torch.no_grad()
def stationary_measurements(
    A: OperatorLike, x: ArrayLike, penalty: L1MinusL2 | L1, *, max_iter: int = 5000
) -> tuple[Tensor, Tensor]:
    """Measurements b for which x is a stationary point, by alternating projections (Lou and Yan, 2018).

    Returns b and, for each sample, whether the construction succeeded. For a coherent A it often cannot.
    """
    matrix, x = as_tensor(A, "A"), as_tensor(x, "x")
    if not isinstance(penalty, L1MinusL2 | L1) or getattr(penalty, "entry_weights", None) is not None:
        raise TypeError(f"penalty must be L1MinusL2 or an unweighted L1, got {penalty}")
    x = x.to(torch.promote_types(x.dtype, matrix.dtype))
    matrix = matrix.to(x.dtype)
    inverse = torch.linalg.pinv(matrix)
    concave_slope = column(getattr(penalty, "alpha", 0.0), x) * x / nonzero(norm(x))
    subgradient = x.sgn()
    for _ in range(max_iter):
        y = multiply(subgradient - concave_slope, inverse.conj())
        reachable = multiply(y, matrix.conj()) + concave_slope
        subgradient = torch.where(x != 0, x.sgn(), reachable / reachable.abs().clamp(min=1))
        found = length(subgradient - reachable) <= precision(x) ** (2 / 3) * length(subgradient)
        if found.all():
            break
    return multiply(x, matrix.mT) + column(penalty.weight, x) * y, found
