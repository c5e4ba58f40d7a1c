"""Semismooth Newton steps on the augmented Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...limits import NEWTON_GRAM_COLUMNS
from ...linalg import multiply, solve_positive
from ...operators import Dense
from ...problem import Certificate, Form, Iterate, Problem, certify_pair, describe
from ...problem.hessian import Block, real_form, real_matrix
from ...tensors import Number, as_count, column, inner, nonzero, precision, real_rows, rows_like
from ..base import Layer, Setting, counter

_LENGTHS, _SPACING = 9, 1.25  # the line search tries 0 and these many lengths up to 1, each 2^spacing times the last
_CEILING = 0.004  # of σ, times the precision; beyond it the systems cannot be factorised
_INNER_TOL = 0.1  # of the proximal term: what may be left of Newton's decrement when x moves
_FULL, _SHORT = 0.9, 0.06  # lengths of a step


class Setup(NamedTuple):
    """What is computed once from A. A complex problem is solved as a real one of twice the size.

    Attributes:
        matrix: that real matrix, or None if A is real.
        squares: the columns' squared norms, averaged over each group, at each group and at each entry.
    """

    matrix: Tensor | None
    gram: Tensor | None
    norms: Tensor
    squares: Tensor
    entry_squares: Tensor
    entry_norms: Tensor
    lengths: Tensor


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


class Newton(Layer):
    """A Newton step on the dual of x⁺ = argmin f + g + ‖· − x‖²/(2σ) (Li, Sun and Toh, 2018).

    Once that is solved closely enough, x moves and σ grows. Distances count each entry in the units of its column. It
    needs tens of steps whatever the conditioning, and takes a dense A, a plain b, and L1, the elastic net, groups or
    L1 − αL2, within bounds or a simplex.

    Args:
        sigma: the first σ, 10 by default.
        growth: the factor by which σ grows, 4 by default.
        width: how many of the largest entries of x a step treats exactly. By default all, at a cost of m²n a sample.
    """

    def __init__(self, *, sigma: Setting = None, growth: Setting = None, width: int | None = None) -> None:
        super().__init__(sigma=sigma, growth=growth)
        self.width = None if width is None else as_count(width, "width", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if reason := declines(problem, problem.zeros()):
            self.refuse(f"this problem, since {reason}", "FISTA or ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        form, setup = _real_form(problem, x), prepare(problem, x)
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
        form, matrix = _real_form(problem, state.x), matrix_of(problem, setup)
        b, total = real_rows(problem.Q.project(rows_like(dual, state.x))), form.bounds.total
        steps = sigma / setup.entry_squares
        prox = form.prox(
            steps, form.slopes.costs(center) * (steps if form.slopes.groups is None else sigma / setup.squares)
        )

        adjoint = multiply(dual, matrix, level)
        adjoint = adjoint if form.slopes.alpha is None else adjoint - form.concavity(center) * center
        point = torch.addcmul(center, steps, adjoint, value=-1)
        x = prox(point)
        gradient = multiply(x, matrix.mT, dual + b, -1)
        shortfall = None if total is None else -form.sum_excess(x)

        block = Block.of(form, x, _priority(form, x, setup), steps.reciprocal(), setup.entry_squares, width)
        move, level_move = _direction(form, block, matrix, setup, gradient, shortfall, steps)
        adjoint_move = multiply(move, matrix, level_move)
        point_move = steps * adjoint_move
        with torch.no_grad():
            descent = inner(gradient, move)
            descent = (
                descent if shortfall is None or level_move is None else descent + (shortfall * level_move).squeeze(-1)
            )
            lengths = setup.lengths[0]
            tried = prox(torch.addcmul(point, lengths[:, None, None], point_move, value=-1)) - x
            length = _root(
                lengths, torch.addcmul(descent, lengths[:, None], inner(move, move)) - inner(tried, adjoint_move)
            )

        dual, level = (
            torch.addcmul(dual, length, move),
            None if level is None or level_move is None else level + length * level_move,
        )
        x = prox(torch.addcmul(point, length, point_move, value=-1))
        with torch.no_grad():
            travelled, left = x - center, torch.addcmul(descent, descent, length.squeeze(-1), value=-1)
            solved = (left.add(inner(travelled, travelled / steps), alpha=_INNER_TOL) >= 0).unsqueeze(-1)
            # Short steps mean that σ has outrun the support: it then grows more slowly, or falls.
            growth = self.value("growth", 4.0, k)
            grown = torch.where(length > _FULL, sigma * growth, sigma * growth**0.5)
            sigma = torch.where(solved, grown, torch.where(length < _SHORT, sigma / 2, sigma))
            sigma = sigma.clamp(max=_CEILING / precision(x))
            if form.slopes.alpha is not None:  # a new tangent must not throw the next point far
                sigma = sigma.minimum(setup.squares.mean(-1, keepdim=True) / form.concavity(x))
        center = torch.where(solved, x, center)
        x = x if total is None else _onto_total(form, x)
        return State(rows_like(x, state.x), center, dual, level, sigma, setup, width, k + 1)

    def polished(self, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
        """x and the dual after a Newton step on the problem itself. If x has the right support, that solves it."""
        form, setup, x = _real_form(problem, state.x), state.setup, real_rows(state.x)
        matrix = matrix_of(problem, setup)
        damping = setup.entry_squares * (precision(x) / _CEILING)
        block = Block.of(form, x, _priority(form, x, setup), damping, setup.entry_squares, state.width)
        residual = real_rows(problem.residual(state.x))
        gradient = multiply(residual, matrix, form.slope(x))
        gradient = gradient if state.level is None else gradient + state.level
        hessian = block.hessian(matrix, None if setup.gram is None else setup.gram[0])
        if state.level is None:
            step = block.solve(hessian, gradient[None])[0]
        else:
            both = block.solve(hessian, torch.stack([gradient, torch.ones_like(x)]))
            gain, schur = both.sum(-1, keepdim=True)
            step = both[0] - gain / nonzero(schur) * both[1]
        return rows_like(form.clip(x - step), state.x), rows_like(multiply(step, matrix.mT, residual, -1), state.x)

    def position(self, state: State) -> Tensor:
        return torch.cat([real_rows(state.x) * state.setup.entry_norms, state.dual], -1)

    def certify(self, state: State, problem: Problem) -> Certificate:
        form = describe(problem, state.x)
        assert isinstance(form, Form)
        return certify_pair(problem, form, state.x, rows_like(state.dual, state.x), state.setup.norms)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        return Iterate(state.x)


def declines(problem: Problem, x: Tensor) -> str | None:
    """Why Newton steps cannot take the problem."""
    if not isinstance(problem.A, Dense) or not problem.A.is_matrix:
        return f"A is a {type(problem.A).__name__}, not a dense matrix"
    form = describe(problem, x)
    if isinstance(form, str):
        return form
    if not problem.least_squares:
        return "Q is a set, not a plain b"
    return None if form.bounds.radius is None else "C is an L1 ball"


def prepare(problem: Problem, x: Tensor) -> Setup:
    assert isinstance(problem.A, Dense)
    matrix, slopes = problem.A.entries(x), _real_form(problem, x).slopes
    real, norms = real_matrix(matrix) if x.is_complex() else matrix, problem.A.column_norms(x)
    squares = torch.atleast_2d(norms).square()
    squares = torch.stack([squares, squares], -1).flatten(-2) if x.is_complex() else squares
    if slopes.groups is not None:
        squares = slopes.groups.sum(squares) / slopes.groups.sum(torch.ones_like(squares))
    squares = torch.where(squares > 0, squares, nonzero(squares.amax(-1, keepdim=True)))
    n = real.shape[-1]
    # Gathering from AᵀA beats multiplying each sample's columns only if there are enough samples.
    gram = (real.mT @ real)[None] if real.ndim == 2 and n <= min(NEWTON_GRAM_COLUMNS, 100 * len(x)) else None
    powers = _SPACING * torch.arange(1 - _LENGTHS, 1, dtype=squares.dtype, device=x.device)
    lengths = torch.nn.functional.pad(powers.exp2(), (1, 0))[None]
    kept = None if not x.is_complex() else real[None] if real.ndim == 2 else real
    each = slopes.spread(squares, n).expand(-1, n)
    return Setup(kept, gram, torch.atleast_2d(norms), squares, each, each.sqrt(), lengths)


def matrix_of(problem: Problem, setup: Setup) -> Tensor:
    if setup.matrix is None:
        return problem.A.entries(setup.squares)
    return setup.matrix if problem.A.batch_shape else setup.matrix[0]


def _real_form(problem: Problem, x: Tensor) -> Form:
    form = describe(problem, x, check=False)
    assert isinstance(form, Form)
    return real_form(form, x)


def _priority(form: Form, x: Tensor, setup: Setup) -> Tensor:
    """Each entry's size in its column's units, or 0 if it rests at zero or on a bound."""
    slopes, (lower, upper, *_), x = form.slopes, form.bounds, x.detach()
    sizes = slopes.spread(slopes.sizes(x), x.shape[-1]) * setup.entry_norms
    sizes = sizes if lower is None else sizes * (x > lower)
    return sizes if upper is None else sizes * (x < upper)


def _direction(
    form: Form, block: Block, matrix: Tensor, setup: Setup, gradient: Tensor, shortfall: Tensor | None, steps: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Newton's move of the dual, and of the sum's multiplier, through whichever system is smaller."""
    ones = None if shortfall is None else torch.zeros_like(steps).scatter(-1, block.entries, block.on.to(steps.dtype))
    if block.entries.shape[-1] <= matrix.shape[-2]:
        right = multiply(gradient, matrix)
        hessian = block.hessian(matrix, None if setup.gram is None else setup.gram[0])
        solved = block.solve(hessian, right[None] if ones is None else torch.stack([right, ones]))
        if shortfall is None:
            return multiply(solved[0], matrix.mT) - gradient, None
        gain, schur = solved.sum(-1, keepdim=True)
        level_move = (gain - shortfall) / torch.where(schur > 0, schur, steps.amin(-1, keepdim=True))
        return multiply(solved[0] - level_move * solved[1], matrix.mT) - gradient, level_move
    system = block.dual_hessian(matrix, 0 if form.slopes.groups is None else form.slopes.groups.number)
    if ones is None or shortfall is None:
        return -solve_positive(system, gradient[None])[0], None
    inverse = ones.scatter(-1, block.entries, block.on / block.diagonal)
    coupling = multiply(inverse, matrix.mT)
    free_move, response = solve_positive(system, torch.stack([gradient, coupling]))
    whole = inverse.sum(-1, keepdim=True)
    schur = (whole - inner(coupling, response).unsqueeze(-1)).maximum(64 * precision(inverse) * whole)
    level_move = (inner(coupling, free_move).unsqueeze(-1) - shortfall) / torch.where(
        schur > 0, schur, steps.amin(-1, keepdim=True)
    )
    return -free_move - level_move * response, level_move


def _root(lengths: Tensor, slopes: Tensor) -> Tensor:
    """Where each sample's rising slope crosses zero, by a secant between the lengths that were tried; 1 at most."""
    below = (slopes[1:-1] < 0).sum(0, keepdim=True)
    ends = torch.cat([below, below + 1])
    (low, high), (short, long) = slopes.gather(0, ends), lengths[ends]
    return short.lerp(long, (low / (low - high)).nan_to_num(1).clamp(0, 1)).unsqueeze(-1)


def _onto_total(form: Form, x: Tensor) -> Tensor:
    """x, with what its sum lacks shared among the free entries."""
    share = (x - form.anchor(x)) * form.free(x)
    return form.clip(x - share * (form.sum_excess(x) / nonzero(share.sum(-1, keepdim=True))))
