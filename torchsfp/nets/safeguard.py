"""Where a learned step would do harm, the classical one takes its place (Heaton et al., 2023).

Each function takes a flat problem, its start and the estimates of the layers, and chooses with masks.
"""

import torch
from torch import Tensor

from ..errors import warn
from ..layers import Layer
from ..problem import Problem
from ..tensors import inner, is_readable, length, nonzero


def descending(problem: Problem, start: Tensor, proposals: Tensor, classical: Layer) -> Tensor:
    """At each layer, the lowest in objective of its proposal, the last choice, and a classical step from that."""
    state, lowest, chosen = classical.init(problem, start), problem.objective(start), []
    if problem.C is not None:  # a start outside C is no rival
        lowest = lowest.masked_fill((problem.C.project(start) != start).any(-1), torch.inf)
    for proposal in proposals:
        best, state = state.x, classical(state, problem)
        for x in (state.x, best_multiple(problem, proposal)):
            objective = problem.objective(x)
            better = (objective <= lowest) | lowest.isnan()
            best, lowest = torch.where(better.unsqueeze(-1), x, best), torch.where(better, objective, lowest)
        state = state._replace(x=best)
        chosen.append(best)
    return _watched(torch.stack(chosen), proposals, better)


def bounded(problem: Problem, start: Tensor, proposals: Tensor, classical: Layer, depth: int) -> Tensor:
    """The proposals of the last layers, except where one fits b worse than the start. There, the classical iterate."""
    sound = torch.stack([length(problem.residual(x)) for x in proposals.detach()]) <= length(problem.residual(start))
    if start.is_cpu and is_readable(proposals) and sound.all():
        return proposals
    state, iterates = classical.init(problem, start), [start]
    for _ in range(depth):
        state = classical(state, problem)
        iterates = [*iterates, state.x][-len(proposals) :]
    return _watched(torch.where(sound.unsqueeze(-1), proposals, torch.stack(iterates)), proposals, sound[-1])


def _watched(chosen: Tensor, proposals: Tensor, kept: Tensor) -> Tensor:
    """The backward pass says if the layers cannot learn. `kept` tells whose last proposal was chosen."""

    def report(_: Tensor) -> None:
        if (finite & ~last.isfinite().all(-1)).any():
            raise RuntimeError("the layers diverged behind the safeguard, so they have no finite gradient")
        if len(kept) and not kept.any():
            warn(
                "the safeguard replaced the last layer's estimate for every sample, so that layer gets no gradient: "
                "train on net.unguarded(b)"
            )

    if proposals.requires_grad and is_readable(proposals):
        last, finite = proposals[-1].detach(), chosen[-1].detach().isfinite().all(-1)
        chosen.register_hook(report)
    return chosen


def best_multiple(problem: Problem, x: Tensor) -> Tensor:
    """The multiple of x with the least objective, for a lasso. Thresholds err most along A's strongest direction."""
    slopes = None if problem.penalty is None else problem.penalty.slopes(x.shape[-1])
    if problem.penalty is None or slopes is None or slopes.ridge is not None or problem.C is not None:
        return x
    image = problem.A.matvec(x)
    gain = inner(image, problem.Q.project(image)) - problem.penalty(x)
    return x * (gain / nonzero(inner(image, image))).relu().unsqueeze(-1)
