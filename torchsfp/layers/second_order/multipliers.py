"""Semismooth Newton steps on the proximal method of multipliers, for any convex penalty and sets."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...portable import median
from ...problem import Certificate, Iterate, Problem, certify, fixed_point
from ...sets import L1Ball, L2Ball
from ...tensors import column, inner, length, like, nonzero, precision, ratio, real_rows, rows_like
from ..base import Layer

_GROWTH = 6.0  # of σ
_ROUNDING = 16  # of a gap, in units of the precision
_TRIALS = 12  # steps that a line search tries at once


class NotDifferentiableError(RuntimeError):
    """Autograd cannot follow a user's own prox or projection."""


class Duals(NamedTuple):
    """The multipliers of Ax, of the penalty and of C. They balance at a solution."""

    data: Tensor
    penalty: Tensor
    normal: Tensor


class State(NamedTuple):
    """The subproblem is shifted by `duals`, and has a weak proximal term at `center`. `latest` are the duals at x."""

    x: Tensor
    center: Tensor
    duals: Duals
    latest: Duals
    sigma: Tensor
    max_sigma: Tensor
    squares: Tensor


class ProximalMultipliers(Layer[State]):
    """Replaces the penalty, C and Q by their Moreau envelopes, shifted by multipliers (Rockafellar, 1976).

    Each step is a Newton step on that smooth problem, with the proxes' Jacobians from autograd. Once it is nearly
    solved, the multipliers move and σ grows. A must be dense, and gradients do not pass through the layer.
    """

    takes_constrained = True

    def start(self, problem: Problem, x: Tensor) -> State:
        squares = problem.A.column_norms(x).square().expand(x.shape)
        squares = nonzero(squares.where(squares > 0, squares.amax(-1, keepdim=True)))
        duals = Duals(x.new_zeros(len(x), problem.A.shape[0]), torch.zeros_like(x), torch.zeros_like(x))
        sigma = 0.01 * median(squares)
        if problem.constrained and problem.penalty is not None:  # nothing else ties the penalty's scale to x's
            sigma = nonzero(problem.penalty(x)) / nonzero(inner(x, x))
        return State(x, x, duals, duals, sigma, sigma * precision(x) ** -0.6, squares)

    @torch.no_grad()
    def forward(self, state: State, problem: Problem) -> State:
        A, x = problem.A, state.x
        terms, damping = _terms(state, problem), _proximal_weight(state, problem)

        def duals(x: Tensor) -> Duals:
            return Duals(terms[0](A.matvec(x)), terms[1](x), terms[2](x))

        def gradient(x: Tensor, found: Duals) -> Tensor:
            return A.rmatvec(found.data) + found.penalty + found.normal + damping * (x - state.center)

        hessian = _data_hessian(state, problem, terms[0]) + _jacobian(
            lambda x: terms[1](x) + terms[2](x) + damping * x, x
        )
        before = gradient(x, duals(x))
        move = rows_like(-_solved(hessian, real_rows(before)), x)

        def slope(steps: Tensor) -> Tensor:
            points = x + steps.unsqueeze(-1) * move
            return inner(gradient(points, duals(points)), move)

        step = _root(slope, inner(before, move))
        x = x + step.unsqueeze(-1) * move
        found = duals(x)
        shift = sum(length(new - old) for new, old in zip(found[1:], state.duals[1:], strict=True))
        shift = shift + length(damping * (x - state.center))
        if problem.constrained:
            shift = shift + length(A.rmatvec(found.data - state.duals.data))
        settled = (length(gradient(x, found)) <= 0.1 * shift) | (length(move) <= 1e3 * precision(x) * length(x))
        return state._replace(
            x=x,
            center=x.where(settled[:, None], state.center),
            duals=Duals(*(new.where(settled[:, None], old) for new, old in zip(found, state.duals, strict=True))),
            latest=found,
            sigma=(state.sigma * _GROWTH**settled).minimum(state.max_sigma),
        )

    def iterate(self, state: State, problem: Problem) -> Iterate:
        """After a forward-backward step, so that x lies in C and has exact zeros."""
        memory = None if problem.new_memory(state.x) is None else state.latest.normal
        return fixed_point(problem, Iterate(state.x, memory, state.latest.data if problem.constrained else None))

    def certify(self, state: State, problem: Problem) -> Certificate:
        iterate = self.iterate(state, problem)
        plain, C = certify(problem, iterate), problem.C
        if problem.constrained or problem.penalty is None or not isinstance(C, L1Ball | L2Ball):
            return plain
        # A fixed-point residual has a floor of rounding, which long columns can lift above tol. This gap has none.
        gap = _gap_within_ball(problem, C, iterate.x, state.latest.penalty)
        optimality = ratio(gap, plain.objective).clamp(min=_ROUNDING * precision(gap))
        return plain.sharpened(gap, optimality, plain.gap.isnan())


def _gap_within_ball(problem: Problem, C: L1Ball | L2Ball, x: Tensor, multiplier: Tensor) -> Tensor:
    """The Frank–Wolfe gap, with the penalty replaced by a tangent whose slope is near `multiplier`."""
    penalty, step = problem.penalty, nonzero(length(x)) / nonzero(length(multiplier))
    assert penalty is not None
    shifted = x + column(step, x) * multiplier
    point = penalty.prox(shifted, step)
    subgradient = (shifted - point) / column(step, x)
    slope = problem.gradient(x) + subgradient
    steepest = slope.abs().amax(-1) if isinstance(C, L1Ball) else length(slope)
    descent = inner(slope, x - like(C.center, x)) + like(C.radius, x) * steepest
    return (penalty(x) - penalty(point) - inner(subgradient, x - point)).abs() + descent.abs()


def _data_weight(state: State, problem: Problem) -> Tensor:
    return 100 * state.sigma / median(state.squares) if problem.constrained else torch.ones_like(state.sigma)


def _data_hessian(state: State, problem: Problem, gradient: Callable[[Tensor], Tensor]) -> Tensor:
    x, matrix = state.x, problem.A.entries(state.x)
    if x.is_complex():
        basis = rows_like(torch.eye(2 * x.shape[-1], dtype=x.real.dtype, device=x.device), x)
        matrix = real_rows(basis @ matrix.mT).mT
    if problem.Q.point() is not None:
        return _data_weight(state, problem)[:, None, None] * (matrix.mT @ matrix)
    return matrix.mT @ _jacobian(gradient, problem.A.matvec(x)) @ matrix


def _proximal_weight(state: State, problem: Problem) -> Tensor:
    """The weight of the proximal term, which keeps each subproblem strongly convex."""
    eps, x = precision(state.x), state.x
    return eps**0.7 * column(_data_weight(state, problem), x) * state.squares + eps**0.8 * column(state.sigma, x)


def _terms(state: State, problem: Problem) -> list[Callable[[Tensor], Tensor]]:
    """The gradients of the three envelopes."""
    duals, penalty, C = state.duals, problem.penalty, problem.C
    sigma, weight = column(state.sigma, state.x), column(_data_weight(state, problem), state.x)

    def of_data(image: Tensor) -> Tensor:
        return weight * problem.excess(image + duals.data / weight if problem.constrained else image)

    def of_penalty(x: Tensor) -> Tensor:
        shifted = x + duals.penalty / sigma
        return 0 * x if penalty is None else sigma * (shifted - penalty.prox(shifted, 1 / state.sigma))

    def of_C(x: Tensor) -> Tensor:
        shifted = x + duals.normal / sigma
        return 0 * x if C is None else sigma * (shifted - C.project(shifted))

    return [of_data, of_penalty, of_C]


def _jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """For each row, in real numbers. One copy of the batch for each output gives it in one backward pass."""
    with torch.inference_mode(False), torch.enable_grad():
        rows = real_rows(x)
        copies = rows.expand(rows.shape[-1], -1, -1).clone().requires_grad_()
        try:
            outputs = real_rows(function(rows_like(copies, x)))
            return torch.autograd.grad(outputs.diagonal(0, 0, 2).sum(), copies)[0].transpose(0, 1)
        except RuntimeError as error:
            with torch.no_grad():
                function(x)  # a fault that is not autograd's is raised here
            raise NotDifferentiableError from error


def _solved(hessian: Tensor, right: Tensor) -> Tensor:
    scale = nonzero(hessian.diagonal(0, -2, -1).abs()).rsqrt()
    balanced = hessian * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    balanced.diagonal(0, -2, -1).add_(10 * precision(right))
    return (scale * torch.linalg.solve_ex(balanced, scale * right).result).nan_to_num(0, 0, 0)


def _root(slope: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """The step, up to 1, at which a rising slope reaches zero. It is `first` at no step."""
    places = torch.arange(_TRIALS, dtype=first.dtype, device=first.device)[:, None]
    steps, low, at_low = (8.0 ** (places + 1 - _TRIALS)).expand(-1, len(first)), torch.zeros_like(first), first
    for _ in range(3):
        steps, slopes = torch.cat([low[None], steps]), torch.cat([at_low[None], slope(steps)])
        below = (slopes[1:-1] < 0).cumprod(0).sum(0, keepdim=True)
        (low, high), (at_low, at_high) = (part.gather(0, torch.cat([below, below + 1])) for part in (steps, slopes))
        steps = low + (high - low) * (places + 1) / _TRIALS
    return low.lerp(high, (at_low / (at_low - at_high)).nan_to_num(1).clamp(0, 1).where(at_high > 0, 1))
