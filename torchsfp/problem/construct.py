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
    """Builds the multiple-sets split feasibility problem, in which each block of Ax has its own set.

        f(x) = Σⱼ weightⱼ·½dist²((Ax)[rowsⱼ], Qⱼ)

    Args:
        A: a matrix `(m, n)` or an operator.
        constraints: tuples `(rows, Q)` or `(rows, Q, weight)`. Rows are positions, a mask or a slice, and may overlap.
            Q is a set or plain measurements. A weight is positive, and 1 by default.
        C: a set that x must lie in, which may be an `Intersection` of several.
        penalty: a penalty on x.

    Returns:
        A `Problem`, whose A stacks the blocks of rows, each times the square root of its weight.

    References:
        Censor et al. (2005).

    Example:
        >>> problem = sfp.multiple_sets(torch.eye(3), [([0, 1], sfp.Box(lower=1.0)), ([2], sfp.Box(upper=-2.0), 4.0)])
        >>> problem.objective(torch.zeros(3))  # ½(1 + 1) + 4·½·2²
        tensor(9.)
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
    """Finds the least L1 weight at which x = 0 is optimal, which is the natural scale for a weight.

        γmax = ‖AᴴP_Q(0)‖∞,  which is ‖Aᴴb‖∞ for plain measurements

    It allows for entry weights, groups and x ≥ 0. Unpenalised entries are fitted first, and only the others are zero.

    Args:
        problem: with no C or with `NonNegative`. It needs no penalty, and its penalty's own weight is ignored.

    Returns:
        γmax for each sample, in the batch's shape.

    Example:
        >>> sfp.gamma_max(sfp.Problem(2 * torch.eye(3), torch.tensor([1.0, -3.0, 2.0])))
        tensor(6.)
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
    """Constructs measurements b for which a given x is a stationary point, to test a solver against.

        0 ∈ Aᴴ(Ax − b) + ∂g(x)

    It uses alternating projections. For a coherent A they often find no such b.

    Args:
        A: a dense matrix, `(m, n)`.
        x: the sparse signals, `(..., n)`.
        penalty: g, an `L1MinusL2` or an `L1` without entry weights.
        max_iter: the most rounds of projections.

    Returns:
        b `(..., m)`, and for each sample whether the construction succeeded.

    References:
        Lou and Yan (2018).

    Example:
        >>> sfp.stationary_measurements(torch.eye(3), torch.tensor([2.0, 0.0, -1.0]), sfp.L1(0.5))
        (tensor([ 2.5000,  0.0000, -1.5000]), tensor(True))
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
