"""Gradients from the optimality conditions on a solution's free entries, at the cost of one small linear system."""

import torch
from torch import Tensor

from ...problem import Form, Iterate, Problem, describe
from ...sets import Set
from ...tensors import column, inner, length, nonzero
from ..methods.base import measurements
from ..support import SupportSystem
from .implicit import Transposed, implicit

_SETTLED = 1e-9  # an optimality below which the support is beyond doubt
_MOVED = 0.01  # a relative Newton step above which it is not


def attach_gradient(problem: Problem, iterate: Iterate, optimality: Tensor, loose: Tensor) -> Tensor | None:
    """iterate.x, differentiable in the problem's data. None if the problem has no `Form`, or x is not isolated."""
    x, fixed = iterate.x.clone(), problem.map_data(lambda data, _: data.detach())
    k = problem.C.sparsity() if isinstance(problem.C, Set) and problem.penalty is None else None
    form, values = (describe(part if k is None else part.replace(C=None), x) for part in (problem, fixed))
    if not isinstance(form, Form) or not isinstance(values, Form) or not _is_covered(problem, form, x):
        return None
    free = values.free(x) if k is None else x != 0
    curved = form.slopes.ridge is not None or (problem.penalty is not None and (form.slopes.groups or x.is_complex()))
    if not curved and (free.expand(x.shape).sum(-1) > problem.A.shape[0] + form.bounds.has_sum).any():
        return None

    held = _held_at_limits(form, x, free)
    ball = problem.Q.ball() if problem.constrained else None
    residual = problem.A.matvec(held) - (measurements(problem, x) if ball is None else ball[0])
    condition, limit, normal = problem.A.rmatvec(residual), None, None
    if ball is not None:  # a lasso whose γ keeps ‖r‖ at the radius
        assert iterate.multiplier is not None
        level = column(length(residual.detach()) / nonzero(length(iterate.multiplier)), x)
        condition, normal = condition + level * form.slope(held), condition.detach() * column(ball[1].detach() > 0, x)
        limit = (inner(residual, residual) - ball[1].square()).unsqueeze(-1) / 2
    elif held.requires_grad or any(getattr(part, "requires_grad", False) for part in form.slopes):
        condition = condition + form.slope(held) * (not problem.constrained)
    if form.bounds.has_sum:
        limit = form.sum_excess(held).nan_to_num(0, 0, 0)
    system = SupportSystem(fixed, values, x, free=free, normal=normal)

    def transposed(gradient: Tensor) -> Transposed:
        product, doubtful = -system.solve(gradient), system.doubtful
        if system.sensitivity is not None:
            product = torch.cat([product, -inner(system.sensitivity, gradient).unsqueeze(-1).to(x.dtype)], -1)
        rough = loose
        if problem.least_squares and (optimality > _SETTLED).any():
            norms = fixed.A.column_norms(x)
            rough = loose | (length(system.newton_step(fixed.gradient(x)) * norms) > _MOVED * length(x * norms))
        return Transposed(product, doubtful, rough & ~doubtful | loose)

    def direct(tangent: Tensor) -> Tensor:
        move = -system.solve(tangent[:, : x.shape[-1]])
        return move if system.sensitivity is None else move - system.sensitivity * tangent[:, -1:].real

    condition = condition if limit is None else torch.cat([condition, limit.to(x.dtype)], -1)
    return held + implicit(condition, transposed, direct, x.shape[-1])


def _is_covered(problem: Problem, form: Form, x: Tensor) -> bool:
    slopes = form.slopes
    if not problem.constrained:
        return problem.least_squares and not (form.bounds.has_sum and slopes.alpha is not None)
    plain = all(part is None for part in slopes[2:]) and not form.bounds.has_sum and not x.is_complex()
    return plain and (problem.Q.point() is not None or problem.Q.ball() is not None)


def _held_at_limits(form: Form, x: Tensor, free: Tensor) -> Tensor:
    """x, in which each entry that rests on a bound or a centre follows it."""
    held = x
    for limit in (form.bounds.center, form.bounds.lower, form.bounds.upper):
        if limit is not None and limit.requires_grad:
            held = torch.where(~free & (x == limit), limit, held)
    return held
