"""Problems and data built to order."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..operators import Scaled, Select, Stack, as_operator
from ..operators.ridge import multiply
from ..penalties import L1, L1MinusL2, Penalty
from ..sets import NonNegative, Point, Product, Set
from ..tensors import as_tensor, column, length, nonzero, norm, precision
from .problem import Problem


def multiple_sets(
    A: Any, constraints: Sequence[tuple[Any, ...]], *, C: Set | None = None, penalty: Penalty | None = None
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
        rows, Q, weight = (*constraint, 1.0)[:3]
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

    It allows for entry weights and for C = NonNegative().
    """
    if problem.C is not None and not isinstance(problem.C, NonNegative):
        raise ValueError(f"gamma_max needs C to be absent or NonNegative, got {type(problem.C).__name__}")
    flat, x, batch = problem.flattened()
    gradient = flat.gradient(x)
    pull = gradient.abs() if flat.C is None else (-gradient).relu()
    if isinstance(flat.penalty, L1) and flat.penalty.entry_weights is not None:
        if (flat.penalty.entry_weights == 0).any():
            raise ValueError("gamma_max needs positive entry_weights: an unpenalised entry is never forced to zero")
        pull = pull / flat.penalty.entry_weights
    return pull.amax(-1).reshape(batch)


@torch.no_grad()
def stationary_measurements(A: Any, x: Any, penalty: L1MinusL2 | L1, *, max_iter: int = 5000) -> tuple[Tensor, Tensor]:
    """Measurements b for which x is a stationary point, by alternating projections (Lou and Yan, 2018).

    Returns b and, for each sample, whether the construction succeeded. For a coherent A it often cannot.
    """
    matrix, x = as_tensor(A, "A"), as_tensor(x, "x")
    if not isinstance(penalty, L1MinusL2 | L1) or getattr(penalty, "entry_weights", None) is not None:
        raise TypeError(f"penalty must be L1MinusL2 or an unweighted L1, got {penalty}")
    x = x.to(torch.promote_types(x.dtype, matrix.dtype))
    matrix = matrix.to(x.dtype)
    inverse = torch.linalg.pinv(matrix)
    tilt = column(getattr(penalty, "alpha", 0.0), x) * x / nonzero(norm(x))
    subgradient = x.sgn()
    for _ in range(max_iter):
        y = multiply(subgradient - tilt, inverse.conj())
        reachable = multiply(y, matrix.conj()) + tilt
        subgradient = torch.where(x != 0, x.sgn(), reachable / reachable.abs().clamp(min=1))
        found = length(subgradient - reachable) <= precision(x) ** (2 / 3) * length(subgradient)
        if found.all():
            break
    return multiply(x, matrix.mT) + column(penalty.weight, x) * y, found
