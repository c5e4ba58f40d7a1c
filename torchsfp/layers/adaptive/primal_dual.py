"""The primal-dual method, for penalties on a transform."""

from typing import cast

import torch
from torch import Tensor

from ...problem import Certificate, Iterate, Problem
from ...tensors import column
from ..base import Layer, Setting, counter
from .primal_dual_gap import certify_split
from .primal_dual_steps import (
    Duals,
    State,
    Step,
    adapted,
    adjoint,
    analysis_penalty,
    dual_steps,
    filter_bounds,
    first_steps,
    metric,
)


class PrimalDual(Layer[State]):
    """The primal-dual hybrid gradient method, for penalties on a transform of x, such as total variation.

        x⁺ = x − M⁻¹Kᴴy,  y⁺ = prox_{σh*}(y + σK(2x⁺ − x)),  and then both are over-relaxed

    The objective is written as h(Kx), and h* is the conjugate of h. K stacks A, the transform D of a penalty such as
    `TotalVariation`, and the identity for C or any other penalty. So D needs no inner iterations. M bounds KᴴσK by a
    filter, which one FFT inverts. Each sample's dual steps σ follow the ratio of its multipliers to its coefficients,
    and settle as the count grows. It also solves constrained problems.

    Args:
        rho: a factor on the dual steps.
        threshold: a factor on the penalty, 1 by default.
        relaxation: 1.8 by default. Proven below 2.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Chambolle and Pock (2011). Ryu, Ko and Won (2020), for the filter.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.PrimalDual()).x.round(decimals=1)
        tensor([ 2.,  0., -1.])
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
        split, (lipschitz, envelope, response) = analysis_penalty(problem), filter_bounds(problem, x)
        coefficients = None if split is None else split.analyse(x)
        zero = None if coefficients is None else torch.zeros_like(coefficients)
        copy = torch.zeros_like(x) if split is None or problem.C is not None else None
        duals = Duals(x.new_zeros(len(x), problem.A.shape[0]), zero, copy)
        slope = None if split is None or coefficients is None else split.concave_slope(coefficients, None)
        steps, memory = first_steps(problem, x, lipschitz, envelope), problem.new_memory(x) if split is None else None
        return State(x, x, duals, slope, memory, steps, steps, lipschitz, envelope, response, counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        step, slope, split = self._step(state, problem), state.concave_slope, analysis_penalty(problem)
        relaxation = self.value("relaxation", 1.8, state.k)

        def relaxed(old: Tensor, new: Tensor) -> Tensor:
            return old + relaxation * (new - old)

        pairs = zip(state.duals[1:], step.duals[1:], strict=True)
        others = [None if old is None or new is None else relaxed(old, new) for old, new in pairs]
        if slope is not None and split is not None and step.coefficients is not None:
            # It follows slowly, or small edges flicker.
            slope = slope.lerp(cast(Tensor, split.concave_slope(step.coefficients, slope)), 0.1)
        return state._replace(
            x=step.x,
            primal=relaxed(state.primal, step.primal),
            duals=Duals(relaxed(state.duals.data, step.duals.data), *others),
            concave_slope=slope,
            memory=step.memory,
            steps=adapted(state, step),
            k=state.k + 1,
        )

    def _step(self, state: State, problem: Problem) -> Step:
        split, (data, dual, copy), x = analysis_penalty(problem), state.duals, state.primal
        sizes = dual_steps(state, problem, self.value("rho", 1.0, state.k))
        sigma, rho, copy_step = (column(size, x) for size in sizes)
        factor = self.value("threshold", 1.0, state.k)
        primal = x - metric(state, problem, sizes, adjoint(problem, state.duals), -1)
        ahead = 2 * primal - x
        data = (
            problem.excess(problem.A.matvec(ahead) + data / sigma) * sigma / (1 if problem.constrained else 1 + sigma)
        )
        estimate, coefficients, memory = primal, None, state.memory
        if split is not None and dual is not None:
            shifted, slope = torch.addcmul(dual, rho, split.analyse(ahead)), state.concave_slope
            dual = shifted / factor if self.varies("threshold") else shifted
            dual = split.dual_prox(dual, rho / factor) if slope is None else split.dual_prox(dual + slope, rho) - slope
            dual = dual * factor if self.varies("threshold") else dual
            coefficients = (shifted - dual) / rho
        if copy is not None:
            shifted, rest = ahead + copy / copy_step, problem if split is None else problem.replace(penalty=None)
            estimate, memory = rest.prox(shifted, factor / copy_step.squeeze(-1), memory)
            copy = copy_step * (shifted - estimate)
        return Step(estimate, primal, Duals(data, dual, copy), coefficients, memory, sizes)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        duals = self._step(state, problem).duals
        memory = state.memory if duals.coefficients is None else duals.coefficients
        return Iterate(state.x, memory, duals.data if problem.constrained else None)

    def position(self, state: State) -> Tensor:
        return torch.cat([state.x, state.primal], -1)

    def certify(self, state: State, problem: Problem) -> Certificate:
        if analysis_penalty(problem) is None:
            return super().certify(state, problem)
        return certify_split(problem, state, self._step(state, problem))
