"""The state of `PrimalDual`, its metric M, and the rules for its dual steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.circulant import filtered, on_grid
from ...operators.lanczos import random_direction, top_eigenvalue
from ...penalties.analysis import AnalysisPenalty
from ...problem import Problem
from ...tensors import column, length, like, magnitude, nonzero

_SETTLING = 100  # iterations, after which the steps change less and less


class Duals(NamedTuple):
    """The multipliers of Ax, of the penalty's coefficients Dx, and of a copy of x that C and any other penalty hold."""

    data: Tensor
    coefficients: Tensor | None
    copy: Tensor | None


class Steps(NamedTuple):
    """The dual steps for Ax, and for the coefficients or else the copy."""

    sigma: Tensor
    rho: Tensor


class State(NamedTuple):
    """x is the estimate that `primal` leads to. AᴴA is at most `lipschitz` times the filter `envelope`."""

    x: Tensor
    primal: Tensor
    duals: Duals
    concave_slope: Tensor | None
    memory: Tensor | None
    steps: Steps
    first_steps: Steps
    lipschitz: Tensor
    envelope: Tensor | None
    spectrum: Tensor | None
    k: Tensor


class Step(NamedTuple):
    """One step before relaxation. The dual of Dx is a subgradient at `coefficients`. `sizes` are its dual steps."""

    x: Tensor
    primal: Tensor
    duals: Duals
    coefficients: Tensor | None
    memory: Tensor | None
    sizes: tuple[Tensor, Tensor, Tensor]


def filter_bounds(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The `lipschitz`, `envelope` and `spectrum` of a state. The spectrum is a filter that bounds DᴴD."""
    A, split, lipschitz = problem.A, analysis_penalty(problem), problem.lipschitz(x)
    spectrum = None if split is None else split.spectrum(x)
    envelope = A.envelope(x) if spectrum is not None and spectrum.shape == A.input_shape else None
    if envelope is not None:
        envelope = envelope + 1e-3 * envelope.amax((-2, -1), keepdim=True)
        lipschitz = _envelope_factor(problem, envelope, x)
    return lipschitz, envelope, None if spectrum is None else spectrum.response.unsqueeze(0)


def first_steps(problem: Problem, x: Tensor, lipschitz: Tensor, envelope: Tensor | None) -> Steps:
    """Until the iterates say more, coefficients are taken to be a tenth as large as x will be."""
    size = 0.1 * length(problem.gradient(torch.zeros_like(x))) / problem.lipschitz(x) / x.shape[-1] ** 0.5
    weight = 0.1 * size * problem.lipschitz(x) if problem.penalty is None else like(problem.penalty.weight, x)
    rho = nonzero(weight / nonzero(size)).detach()
    return Steps(2 * rho / _typical(lipschitz, envelope), rho)


def dual_steps(state: State, problem: Problem, factor: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Those for Ax, Dx and the copy."""
    (sigma, rho), split = (size * factor for size in state.steps), analysis_penalty(problem)
    sigma = sigma if problem.constrained else sigma / (1 + 3 * sigma)  # past f's own curvature it only slows x
    if split is not None and state.spectrum is None and not problem.constrained:
        # M is then a number, so a large ρ would also hold x still in the directions that D hardly sees.
        rho = rho.minimum(state.lipschitz / split.gain(state.x) * (3 + state.k / _SETTLING * 3))
    return sigma, rho, rho if split is None else 0.02 * rho * split.gain(state.x)


def metric(state: State, problem: Problem, sizes: tuple[Tensor, Tensor, Tensor], rows: Tensor, exponent: int) -> Tensor:
    """M or its inverse, times each row, for the dual steps `sizes`."""
    (sigma, rho, copy_step), split = sizes, analysis_penalty(problem)
    fit, flat = sigma * state.lipschitz, copy_step * (state.duals.copy is not None)
    if split is None or state.spectrum is None:
        return rows * column(fit + flat + (0 if split is None else rho * split.gain(rows)), rows) ** exponent
    shape = split.shape
    bound = on_grid(fit, shape) * (1 if state.envelope is None else state.envelope) + on_grid(flat, shape)
    bound = torch.addcmul(bound, on_grid(rho, shape), state.spectrum)
    return filtered(rows, bound**exponent, shape, state.spectrum.ndim - 1)


def adapted(state: State, step: Step) -> Steps:
    """Move each step towards the ratio of its multipliers to the coefficients, by moves whose sum is finite."""
    multiplier, detail = (
        (step.duals.copy, step.x) if step.coefficients is None else (step.duals.coefficients, step.coefficients)
    )
    assert multiplier is not None
    age = state.k / _SETTLING
    size, pace = _size(detail) / (2 * (1 + age).sqrt()), 0.3 / (1 + age.square())
    duals = _size(step.duals.data) / _typical(state.lipschitz, state.envelope).sqrt(), _size(multiplier)

    def moved(now: Tensor, first: Tensor, dual: Tensor) -> Tensor:
        # A falling step feeds any oscillation, which would lower it further.
        change = torch.where(dual > 0, dual / (now * size), 1).clamp(0.7, 4)
        return (now * change**pace).clamp(0.1 * first, 1e5 * first)

    return Steps(*(moved(*parts) for parts in zip(state.steps, state.first_steps, duals, strict=True)))


def _typical(lipschitz: Tensor, envelope: Tensor | None) -> Tensor:
    """The size of AᴴA on fine detail."""
    return lipschitz.detach() * (1 if envelope is None else envelope.flatten(1).mean(-1))


def _size(rows: Tensor) -> Tensor:
    return magnitude(rows.detach())


def analysis_penalty(problem: Problem) -> AnalysisPenalty | None:
    penalty = problem.penalty
    return penalty if isinstance(penalty, AnalysisPenalty) and penalty.splits(problem.C) else None


def adjoint(problem: Problem, duals: Duals) -> Tensor:
    """Kᴴy."""
    total, split = problem.A.rmatvec(duals.data), analysis_penalty(problem)
    if split is not None and duals.coefficients is not None:
        total = total + split.synthesise(duals.coefficients)
    return total if duals.copy is None else total + duals.copy


@torch.no_grad()
def _envelope_factor(problem: Problem, envelope: Tensor, x: Tensor) -> Tensor:
    """The factor by which the envelope must grow to bound AᴴA."""
    A, root = problem.A, envelope.rsqrt()

    def whitened(v: Tensor) -> Tensor:
        return filtered(A.rmatvec(A.matvec(filtered(v, root, A.input_shape))), root, A.input_shape)

    return 1.1 * nonzero(top_eigenvalue(whitened, random_direction(A.shape[1], x).expand(*A.batch_shape, -1), 12))
