"""The primal-dual method, for penalties on a transform."""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ...operators.circulant import filtered, on_grid
from ...operators.lanczos import random_direction, top_eigenvalue
from ...penalties.analysis import AnalysisPenalty
from ...problem import Certificate, Iterate, Problem
from ...problem.certificate import by_rows
from ...tensors import column, inner, length, like, magnitude, nonzero, precision, ratio
from ..base import Layer, Setting, counter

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
    """One step before relaxation. The dual of Dx is a subgradient at `coefficients`."""

    x: Tensor
    primal: Tensor
    duals: Duals
    coefficients: Tensor | None
    memory: Tensor | None


class PrimalDual(Layer):
    """x⁺ = x − M⁻¹Kᴴy, y⁺ = prox_{σh*}(y + σK(2x⁺ − x)), over-relaxed (Chambolle and Pock, 2011).

    K stacks A, the transform D of a penalty such as `TotalVariation`, and the identity for C or any other penalty. So
    no prox is inexact. M bounds KᴴσK by a filter, which one FFT inverts (Ryu, Ko and Won, 2020). Each sample's dual
    steps σ follow the ratio of its multipliers to its coefficients, and settle as the count grows.

    Args:
        rho: a factor on the dual steps.
        threshold: a factor on the penalty.
        relaxation: 1.8 by default. Proven below 2.
    """

    learnable = ("rho", "threshold", "relaxation")
    takes_constrained = True

    def __init__(self, *, rho: Setting = None, threshold: Setting = None, relaxation: Setting = None) -> None:
        super().__init__(rho=rho, threshold=threshold, relaxation=relaxation)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.penalty is None and self.varies("threshold"):
            raise ValueError("threshold scales the penalty, but the problem has none")

    def start(self, problem: Problem, x: Tensor) -> State:
        A, split, lipschitz = problem.A, _split(problem), problem.lipschitz(x)
        spectrum = None if split is None else split.spectrum(x)
        envelope = A.envelope(x) if spectrum is not None and spectrum.shape == A.input_shape else None
        if envelope is not None:
            envelope = envelope + 1e-3 * envelope.amax((-2, -1), keepdim=True)
            lipschitz = _envelope_factor(problem, envelope, x)
        coefficients = None if split is None else split.analyse(x)
        zero = None if coefficients is None else torch.zeros_like(coefficients)
        copy = torch.zeros_like(x) if split is None or problem.C is not None else None
        duals = Duals(x.new_zeros(len(x), A.shape[0]), zero, copy)
        concave_slope = None if split is None or coefficients is None else split.concave_slope(coefficients, None)
        # Until the iterates say more, coefficients are taken to be a tenth as large as x will be.
        size = 0.1 * length(problem.gradient(torch.zeros_like(x))) / problem.lipschitz(x) / x.shape[-1] ** 0.5
        weight = 0.1 * size * problem.lipschitz(x) if problem.penalty is None else like(problem.penalty.weight, x)
        rho = nonzero(weight / nonzero(size)).detach()
        memory = problem.new_memory(x) if split is None else None
        response = None if spectrum is None else spectrum.response.unsqueeze(0)
        steps = Steps(2 * rho / _typical(lipschitz, envelope), rho)
        return State(x, x, duals, concave_slope, memory, steps, steps, lipschitz, envelope, response, counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        step, k, concave_slope, split = self._step(state, problem), state.k, state.concave_slope, _split(problem)
        share = self.value("relaxation", 1.8, k)

        def relaxed(old: Any, new: Any) -> Any:
            return None if old is None else old + share * (new - old)

        if concave_slope is not None and split is not None and step.coefficients is not None:
            concave_slope = torch.lerp(
                concave_slope, cast(Tensor, split.concave_slope(step.coefficients, concave_slope)), 0.1
            )  # or small edges flicker
        return state._replace(
            x=step.x,
            primal=relaxed(state.primal, step.primal),
            duals=Duals(*map(relaxed, state.duals, step.duals)),
            concave_slope=concave_slope,
            memory=step.memory,
            steps=_adapted(state, step),
            k=k + 1,
        )

    def _sizes(self, state: State, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """The dual steps for Ax, Dx and the copy."""
        sigma, rho = (size * self.value("rho", 1.0, state.k) for size in state.steps)
        sigma = sigma if problem.constrained else sigma / (1 + 3 * sigma)  # past f's own curvature it only slows x
        split = _split(problem)
        if split is not None and state.spectrum is None and not problem.constrained:
            # M is then a number, so a large ρ would also copy_step x still in the directions that D hardly sees.
            rho = rho.minimum(state.lipschitz / split.gain(state.x) * (3 + state.k / _SETTLING * 3))
        return sigma, rho, rho if split is None else 0.02 * rho * split.gain(state.x)

    def _step(self, state: State, problem: Problem) -> Step:
        split, (data, dual, copy), x = _split(problem), state.duals, state.primal
        sigma, rho, copy_step = (column(size, x) for size in self._sizes(state, problem))
        factor = self.value("threshold", 1.0, state.k)
        primal = x - self._weigh(state, problem, _adjoint(problem, state.duals), -1)
        ahead = 2 * primal - x
        data = (
            problem.excess(problem.A.matvec(ahead) + data / sigma) * sigma / (1 if problem.constrained else 1 + sigma)
        )
        estimate, coefficients, memory = primal, None, state.memory
        if split is not None and dual is not None:
            shifted, concave_slope = torch.addcmul(dual, rho, split.analyse(ahead)), state.concave_slope
            dual = shifted / factor if self.varies("threshold") else shifted
            dual = (
                split.dual_prox(dual, rho / factor)
                if concave_slope is None
                else split.dual_prox(dual + concave_slope, rho) - concave_slope
            )
            dual = dual * factor if self.varies("threshold") else dual
            coefficients = (shifted - dual) / rho
        if copy is not None:
            shifted, rest = ahead + copy / copy_step, problem if split is None else problem.replace(penalty=None)
            estimate, memory = rest.prox(shifted, factor / copy_step.squeeze(-1), memory)
            copy = copy_step * (shifted - estimate)
        return Step(estimate, primal, Duals(data, dual, copy), coefficients, memory)

    def _weigh(self, state: State, problem: Problem, rows: Tensor, exponent: int) -> Tensor:
        """M or its inverse, times each row."""
        (sigma, rho, copy_step), split = self._sizes(state, problem), _split(problem)
        fit, flat = sigma * state.lipschitz, copy_step * (state.duals.copy is not None)
        if split is None or state.spectrum is None:
            return rows * column(fit + flat + (0 if split is None else rho * split.gain(rows)), rows) ** exponent
        shape: Any = split.shape
        bound = on_grid(fit, shape) * (1 if state.envelope is None else state.envelope) + on_grid(flat, shape)
        bound = torch.addcmul(bound, on_grid(rho, shape), state.spectrum)
        return filtered(rows, bound**exponent, shape, state.spectrum.ndim - 1)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        duals = self._step(state, problem).duals
        memory = state.memory if duals.coefficients is None else duals.coefficients
        return Iterate(state.x, memory, duals.data if problem.constrained else None)

    def position(self, state: State) -> Tensor:
        return torch.cat([state.x, state.primal], -1)

    def certify(self, state: State, problem: Problem) -> Certificate:
        """With a transform, an optimality of t says that no x within about √t/3 of its length is better by a share t.

        A true gap would need Kᴴy = 0 exactly. So this one is taken over that neighbourhood, which also tells that the
        picture has settled.
        """
        split = _split(problem)
        if split is None:
            return super().certify(state, problem)
        step, x, eps = self._step(state, problem), state.x, precision(state.x)
        data, dual, copy = step.duals
        assert dual is not None and step.coefficients is not None
        image, coefficients = problem.A.matvec(x), split.analyse(x)
        excess, value = problem.excess(image), split.cost(coefficients)
        residual = length(excess)
        objective = value if problem.constrained else value + 0.5 * residual.square()
        slack = (value - split.cost(step.coefficients) - inner(dual, coefficients - step.coefficients)).abs()
        slack = slack + (inner(data, excess).abs() if problem.constrained else 0.5 * length(excess - data).square())
        slack = slack if copy is None else slack + inner(copy, step.x - x).abs()
        rounding = split.cost(split.analyse(4 * eps * length(x).unsqueeze(-1) * random_direction(x.shape[-1], x)))

        adjoint = _adjoint(problem, step.duals)
        weighed = [inner(v, self._weigh(state, problem, v, sign)).relu().sqrt() for v, sign in ((adjoint, -1), (x, 1))]
        slope = ratio((length(adjoint) * length(x)).minimum(weighed[0] * weighed[1]) / 3, objective)
        optimality = (slope / 2 + (slope.square() / 4 + ratio((slack - rounding).relu(), objective)).sqrt()).square()
        if not problem.constrained:  # that neighbourhood shrinks with x, but a step of 1/L gains this much from any x
            noise = 4 * eps * self._sizes(state, problem)[1] * split.gain(x) * length(x)  # what rounding x adds to Kᴴy
            gain = (length(adjoint) - noise).relu().square() / problem.lipschitz(x)
            if problem.A.is_matrix:  # and so does a move of one entry
                slopes = (adjoint.abs() - noise.unsqueeze(-1)).relu() / problem.A.column_norms(x)
                gain = gain.maximum(slopes.nan_to_num(0, 0).amax(-1).square())
            optimality = optimality.maximum(ratio(gain / 2, objective).nan_to_num(math.nan, 0))
        misfit = ratio(residual, length(image))
        exact = (value <= 10 * rounding) & (problem.constrained | (value == 0) | (misfit < 100 * eps))
        optimality = torch.where(exact, optimality.minimum(misfit), optimality).clamp(min=eps)
        if problem.constrained:
            optimality = optimality.maximum(by_rows(problem, x, excess, image - excess, misfit))
        return Certificate(objective, residual, residual * math.nan, optimality, torch.full_like(residual, math.inf))


def _adapted(state: State, step: Step) -> Steps:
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


def _split(problem: Problem) -> AnalysisPenalty | None:
    penalty = problem.penalty
    return penalty if isinstance(penalty, AnalysisPenalty) and penalty.splits(problem.C) else None


def _adjoint(problem: Problem, duals: Duals) -> Tensor:
    """Kᴴy."""
    adjoint, split = problem.A.rmatvec(duals.data), _split(problem)
    if split is not None and duals.coefficients is not None:
        adjoint = adjoint + split.synthesise(duals.coefficients)
    return adjoint if duals.copy is None else adjoint + duals.copy


@torch.no_grad()
def _envelope_factor(problem: Problem, envelope: Tensor, x: Tensor) -> Tensor:
    """The factor by which the envelope must grow to bound AᴴA."""
    A, root = problem.A, envelope.rsqrt()

    def whitened(v: Tensor) -> Tensor:
        return filtered(A.rmatvec(A.matvec(filtered(v, root, A.input_shape))), root, A.input_shape)

    return 1.1 * nonzero(top_eigenvalue(whitened, random_direction(A.shape[1], x).expand(*A.batch_shape, -1), 12))
