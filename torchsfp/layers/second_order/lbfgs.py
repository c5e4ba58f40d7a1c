"""A limited-memory quasi-Newton method within bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Form, Problem, describe, form_of
from ...tensors import as_count, has_values, inner, nonzero, norm, precision
from ..base import Layer, counter

_ENOUGH = 1e-4  # of the predicted fall
_SHORTER = 0.25


class State(NamedTuple):
    """The gradient, the past `moves` of x and the gradient's `changes`, oldest first, are in the columns' `units`."""

    x: Tensor
    residual: Tensor
    gradient: Tensor
    moves: Tensor
    changes: Tensor
    units: Tensor
    length: Tensor
    k: Tensor


class LBFGS(Layer[State]):
    """A limited-memory quasi-Newton method, for a smooth objective F = f + g within bounds.

        x⁺ = P_C(x − t·H∇F(x))

    H is the L-BFGS inverse Hessian on the entries that no bound holds. It is kept in compact form, on columns scaled to
    one length. An iteration tries one t: a sample whose objective would not fall enough stays, and shortens it. So each
    takes one product with A and one with Aᴴ. The problem is real, C is bounds, and a penalty must be smooth there, as
    L1 is for x ≥ 0.

    Args:
        pairs: the number of past moves that H is built from.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Byrd, Nocedal and Schnabel (1994).

    Example:
        >>> A, b = torch.tensor([[1.0, 0.0], [1.0, 1.0]]), torch.tensor([3.0, 1.0])
        >>> problem = sfp.Problem(A, b, C=sfp.NonNegative())
        >>> sfp.solve(problem, sfp.LBFGS()).x.round(decimals=2)
        tensor([2., 0.])
    """

    def __init__(self, *, pairs: int = 12) -> None:
        super().__init__()
        self.pairs = as_count(pairs, "pairs", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        x = problem.zeros()
        form = describe(problem, x)
        if isinstance(form, str) or x.is_complex() or form.bounds.has_sum or form.slopes.groups is not None:
            self.refuse("complex entries, groups, or a C other than bounds", "FISTA")
        assert isinstance(form, Form)
        if problem.penalty is not None and has_values(x):
            kinked = form.slopes.costs(x) > 0
            if (kinked if form.bounds.lower is None else kinked & (form.bounds.lower < 0)).any():
                self.refuse("an L1 term on entries that may be negative", "FISTA or Newton")

    def start(self, problem: Problem, x: Tensor) -> State:
        form = form_of(problem, x)
        x, units = form.clip(x), 1 / nonzero(problem.A.column_norms(x)).expand(x.shape)
        residual, past = problem.residual(x), x.new_zeros(*x.shape[:-1], self.pairs, x.shape[-1])
        gradient = units * (problem.A.rmatvec(residual) + _slope(form, x))
        # Until there is a past, the step is the exact one along the gradient for a plain b.
        length = (norm(gradient) / nonzero(norm(problem.A.matvec(units * gradient)))).square().detach()
        return State(x, residual, gradient, past, past, units, length, counter(x, on_host=True))

    def forward(self, state: State, problem: Problem) -> State:
        x, residual, gradient, moves, changes, units, length, k = state
        form = form_of(problem, x)
        free = torch.ones_like(x, dtype=torch.bool)
        for side, outwards in zip(form.bounds[:2], (gradient > 0, gradient < 0), strict=True):
            free = free if side is None else free & ~((x == side) & outwards)
        trial = form.clip(
            x - length * units * _direction(gradient * free, moves * free.unsqueeze(-2), changes * free.unsqueeze(-2))
        )
        following = problem.residual(trial)
        slope = units * (problem.A.rmatvec(following) + _slope(form, trial))
        move, change = (trial - x) / units, slope - gradient

        # As a difference of squares, the fall is not lost in the objective's rounding.
        rise = inner(following - residual, following + residual) / 2 + inner(_slope(form, (trial + x) / 2), trial - x)
        predicted = inner(gradient, move)
        accepted = ((rise <= _ENOUGH * predicted) & (predicted < 0)).unsqueeze(-1)
        curved = accepted & (inner(move, change) > 0).unsqueeze(-1)
        moves, changes = (
            torch.where(curved.unsqueeze(-1), torch.cat([past[..., 1:, :], new.unsqueeze(-2)], -2), past)
            for past, new in ((moves, move), (changes, change))
        )
        length = torch.where(curved, 1, torch.where(accepted, 2 * length, _SHORTER * length))
        now = [torch.where(accepted, new, old) for new, old in ((trial, x), (following, residual), (slope, gradient))]
        return State(now[0], now[1], now[2], moves, changes, units, length, k + 1)


def _slope(form: Form, x: Tensor) -> Tensor:
    """The penalty's gradient, from above at zero."""
    return form.slope(x) + form.slopes.costs(x) * (x == 0)


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    """H·gradient. A pair that shows no curvature on the free entries is left out."""
    products = (moves * changes).sum(-1, keepdim=True)
    usable = products > precision(gradient) ** 0.5 * norm(moves) * norm(changes)
    moves, changes, products = moves * usable, changes * usable, torch.where(usable, products, 1)
    order = torch.arange(1, usable.shape[-2] + 1, device=usable.device).unsqueeze(-1)
    scales = torch.where(usable, products / nonzero(norm(changes).square()), 1)
    scale = scales.gather(-2, (usable * order).argmax(-2, keepdim=True))
    triangle = (moves @ changes.mT).triu(1) + products.squeeze(-1).diag_embed()
    first = torch.linalg.solve_triangular(triangle, moves @ gradient.unsqueeze(-1), upper=True)
    rest = scale * (gradient.unsqueeze(-1) - changes.mT @ first)
    second = torch.linalg.solve_triangular(triangle.mT, products * first - changes @ rest, upper=False)
    return (rest + moves.mT @ second).squeeze(-1)
