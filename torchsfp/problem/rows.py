"""Judging each row of Ax in Q in its own units, so that a large row cannot hide what happens in a small one."""

import torch
from torch import Tensor

from ..batched import Batched
from ..operators.lanczos import random_direction
from ..sets import Product, Set
from ..tensors import length, nonzero, precision, ratio
from .problem import Problem

_PROBES = 3
_ROUNDING = 16  # of a row's value, in units of the precision times the size of its terms
_ALIKE = 4  # rows within this factor of the longest count as equally long


def has_separate_rows(Q: Batched) -> bool:
    """Whether Q is several conditions, each on rows of its own."""
    if not isinstance(Q, Set) or isinstance(Q, Product):
        return isinstance(Q, Product)
    return Q.point() is not None or ((bounds := Q.bounds()) is not None and not bounds.has_sum)


def row_violation(problem: Problem, x: Tensor, excess: Tensor, nearest: Tensor) -> Tensor:
    """The most by which a row misses its limit, as a share of that limit.

    A limit near zero says nothing of its row's units. There the size of the row's terms stands in, but no more than
    the other limits lead one to expect, since large terms that cancel could hide any miss.
    """
    A, Q, n = problem.A, problem.Q, x.shape[-1]
    norms = _pooled(Q, A.row_norms(x).expand(excess.shape))
    # How far each condition keeps x from the origin.
    distances = (_pooled(Q, Q.project(torch.zeros_like(excess))) / norms).nan_to_num(0, 0)
    if problem.C is not None:
        distances = torch.cat([distances, problem.C.project(torch.zeros_like(x)).abs()], -1)
    counted, size = distances > 0, x.abs().amax(-1, keepdim=True)
    known = counted.any(-1, keepdim=True)
    least = distances.where(counted, torch.inf).amin(-1, keepdim=True).where(known, size)
    typical = (nonzero(distances).log().sum(-1, keepdim=True) / counted.sum(-1, keepdim=True)).exp().where(known, size)

    terms = torch.zeros_like(norms)
    for seed in range(_PROBES):  # with random signs, terms do not cancel
        terms = terms.hypot(A.matvec(x * random_direction(n, x.real, seed)).abs() * (n / _PROBES) ** 0.5)
    terms = _pooled(Q, terms)
    units = _pooled(Q, nearest).maximum(norms * least).maximum(terms.minimum(norms * typical))
    return ratio((_pooled(Q, excess) - _ROUNDING * precision(x) * terms).relu(), units).amax(-1)


def row_scaling(problem: Problem, x: Tensor, excess: Tensor) -> Tensor:
    """A factor on ‖Aᴴr‖/(‖A‖‖r‖), which is small for no good reason if the residual r lies in short rows."""
    norms = problem.A.row_norms(x)
    shares = torch.where(norms > 0, _ALIKE * norms / norms.amax(-1, keepdim=True), 1).clamp(max=1)
    return ratio(length(excess), length(shares * excess)).clamp(min=1)


def _pooled(Q: Batched, values: Tensor) -> Tensor:
    """Each value's size, or the root mean square over the rows that share one condition."""
    if isinstance(Q, Product):
        return torch.cat([_pooled(*pair) for pair in zip(Q.sets, values.split(Q.sizes, -1), strict=True)], -1)
    if has_separate_rows(Q):
        return values.abs()
    return (length(values).unsqueeze(-1) / values.shape[-1] ** 0.5).expand(values.shape)
