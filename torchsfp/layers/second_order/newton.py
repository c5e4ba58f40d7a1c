"""Semismooth Newton steps on the augmented Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import multiply
from ...problem import Certificate, Form, Iterate, Problem, certify_pair, form_of
from ...tensors import Number, as_count, column, inner, precision, real_rows, rows_like
from ..base import Layer, Setting, counter
from .newton_setup import Setup, declines, matrix_of, prepare, real_form_of
from .newton_system import dual_direction, free_block, line_search, onto_total, primal_direction

_CEILING = 0.004  # of σ, times the precision; beyond it the systems cannot be factorised
_INNER_TOL = 0.1  # of the proximal term: what may be left of Newton's decrement when x moves
_FULL, _SHORT = 0.9, 0.06  # lengths of a step


class State(NamedTuple):
    """`dual` estimates the optimal residual, and `level` the sum's multiplier. `center` is the proximal point."""

    x: Tensor
    center: Tensor
    dual: Tensor
    level: Tensor | None
    sigma: Tensor
    setup: Setup
    width: int
    k: Tensor


class Newton(Layer[State]):
    """The semismooth Newton augmented Lagrangian method, which suits an ill-conditioned dense A.

        x⁺ = argmin over C of f + g + ‖· − x‖²/(2σ)

    Each iteration is one Newton step on the dual of this proximal point problem. Once that is solved closely enough, x
    moves and σ grows. Distances count each entry in the units of its column. It needs tens of steps whatever the
    conditioning, and takes a dense A, a plain b, and L1, the elastic net, groups or L1 − αL2, within bounds or a
    simplex.

    Args:
        sigma: the first σ, 10 by default.
        growth: the factor by which σ grows, 4 by default.
        width: how many of the largest entries of x a step treats exactly. By default all, at a cost of m²n a sample.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Li, Sun and Toh (2018).

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.Newton()).x.round(decimals=1)
        tensor([ 2.,  0., -1.])
    """

    def __init__(self, *, sigma: Setting = None, growth: Setting = None, width: int | None = None) -> None:
        super().__init__(sigma=sigma, growth=growth)
        self.width = None if width is None else as_count(width, "width", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if reason := declines(problem, problem.zeros()):
            self.refuse(f"this problem, since {reason}", "FISTA or ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        form, setup = real_form_of(problem, x), prepare(problem, x)
        if form.slopes.alpha is not None:  # at zero the concave term has no slope to follow, but its prox escapes
            step = 1 / setup.squares.amax(-1)
            escaped, _ = problem.prox(
                -column(step, x) * problem.gradient(torch.zeros_like(x)), step, problem.new_memory(x)
            )
            x = torch.where(x.any(-1, keepdim=True), x, escaped)
        return self.resume(form, setup, x, real_rows(problem.residual(x)), None, self.value("sigma", 10.0, counter(x)))

    def resume(self, form: Form, setup: Setup, x: Tensor, dual: Tensor, level: Tensor | None, sigma: Number) -> State:
        """The state at a primal and a dual estimate."""
        center = real_rows(x)
        zero, n = torch.zeros_like(center[..., :1]), center.shape[-1]
        level = zero if level is None and form.bounds.total is not None else level
        width = min(n, (self.width or n) * (1 + x.is_complex()))
        return State(x, center, dual, level, zero + sigma, setup, width, counter(x, on_host=not self.scheduled))

    def forward(self, state: State, problem: Problem) -> State:
        _, center, dual, level, sigma, setup, width, k = state
        form, matrix = real_form_of(problem, state.x), matrix_of(problem, setup)
        b, total = real_rows(problem.Q.project(rows_like(dual, state.x))), form.bounds.total
        steps = sigma / setup.entry_squares
        group_steps = steps if form.slopes.groups is None else sigma / setup.squares
        prox = form.prox(steps, form.slopes.costs(center) * group_steps)

        # The dual function's gradient is y + b − Ax, at x = prox(center − σAᵀy).
        slope = multiply(dual, matrix, level)
        slope = slope if form.slopes.alpha is None else slope - form.concavity(center) * center
        v = torch.addcmul(center, steps, slope, value=-1)
        x = prox(v)
        gradient = multiply(x, matrix.mT, dual + b, -1)
        shortfall = None if total is None else -form.sum_excess(x)

        # y⁺ = y + t·Δy, for Newton's Δy and the t at which the dual function's slope is zero.
        block = free_block(form, x, setup, steps.reciprocal(), width)
        move, level_move = dual_direction(form, block, matrix, setup, gradient, shortfall, steps)
        slope_move = multiply(move, matrix, level_move)
        v_move, lengths = steps * slope_move, setup.lengths[0]
        with torch.no_grad():
            descent = inner(gradient, move)
            if shortfall is not None and level_move is not None:
                descent = descent + (shortfall * level_move).squeeze(-1)
            tried = prox(torch.addcmul(v, lengths[:, None, None], v_move, value=-1)) - x
            slopes = torch.addcmul(descent, lengths[:, None], inner(move, move)) - inner(tried, slope_move)
            length = line_search(lengths, slopes)
        dual = torch.addcmul(dual, length, move)
        level = None if level is None or level_move is None else level + length * level_move
        x = prox(torch.addcmul(v, length, v_move, value=-1))

        # Once little of Newton's decrement is left, the proximal point moves to x.
        with torch.no_grad():
            travelled, left = x - center, torch.addcmul(descent, descent, length.squeeze(-1), value=-1)
            solved = (left.add(inner(travelled, travelled / steps), alpha=_INNER_TOL) >= 0).unsqueeze(-1)
            sigma = self._next_sigma(state, form, x, length, solved)
        center = torch.where(solved, x, center)
        x = x if total is None else onto_total(form, x)
        return State(rows_like(x, state.x), center, dual, level, sigma, setup, width, k + 1)

    def _next_sigma(self, state: State, form: Form, x: Tensor, length: Tensor, solved: Tensor) -> Tensor:
        """Short steps mean that σ has outrun the support: it then grows more slowly, or falls."""
        sigma, growth = state.sigma, self.value("growth", 4.0, state.k)
        grown = torch.where(length > _FULL, sigma * growth, sigma * growth**0.5)
        sigma = torch.where(solved, grown, torch.where(length < _SHORT, sigma / 2, sigma))
        sigma = sigma.clamp(max=_CEILING / precision(x))
        if form.slopes.alpha is None:
            return sigma
        # A new tangent must not throw the next point far.
        return sigma.minimum(state.setup.squares.mean(-1, keepdim=True) / form.concavity(x))

    def polished(self, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
        """x and the dual after a Newton step on the problem itself. If x has the right support, that solves it."""
        form, setup, x = real_form_of(problem, state.x), state.setup, real_rows(state.x)
        matrix = matrix_of(problem, setup)
        damping = setup.entry_squares * (precision(x) / _CEILING)
        block = free_block(form, x, setup, damping, state.width)
        residual = real_rows(problem.residual(state.x))
        gradient = multiply(residual, matrix, form.slope(x))
        gradient = gradient if state.level is None else gradient + state.level
        step = primal_direction(block, matrix, setup, gradient, keep_sum=state.level is not None)
        return rows_like(form.clip(x - step), state.x), rows_like(multiply(step, matrix.mT, residual, -1), state.x)

    def position(self, state: State) -> Tensor:
        return torch.cat([real_rows(state.x) * state.setup.entry_norms, state.dual], -1)

    def certify(self, state: State, problem: Problem) -> Certificate:
        form = form_of(problem, state.x)
        return certify_pair(problem, form, state.x, rows_like(state.dual, state.x), state.setup.norms)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        return Iterate(state.x)
