"""The choice between the two ways to differentiate a solution."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ...layers import OMP, Layer
from ...layers.base.proximal import ProximalLayer
from ...problem import Problem
from ..methods.first_order import choose_layer
from ..solution import Outcome, Status
from . import active_set, fixed_point
from .implicit import NO_FORWARD_MODE

_LOOSE = 1e-3  # an optimality above which the gradient is in doubt
_MEMORY_STEPS = 50


def needs_gradient(problem: Problem, x: Tensor) -> bool:
    """Whether autograd follows any of a flat problem's data."""
    tensors = [*problem.parameters(), *problem.buffers()]
    if not problem.A.is_matrix:  # a function may have captured a tensor
        tensors.append(problem.A.matvec(x.detach()))
    if any(unpack_dual(data).tangent is not None for data in tensors):
        raise NotImplementedError(NO_FORWARD_MODE)
    return torch.is_grad_enabled() and any(data.requires_grad for data in tensors)


def differentiable(layer: Layer | None, problem: Problem, outcome: Outcome) -> Tensor:
    """The outcome's x with its gradient. `layer` is the one that the user named."""
    x = outcome.iterate.x
    rows = (outcome.status != Status.DIVERGED).nonzero().squeeze(-1)
    if not len(rows):
        return x
    if len(rows) < len(x):
        return x.index_copy(0, rows, differentiable(layer, problem.rows(rows), outcome.rows(rows)))
    # The backward pass reads these again, when the caller may have refilled them. Autograd watches A itself.
    problem = problem.replace(A=None).map_data(lambda data, _: data.clone()).replace(A=problem.A)
    loose = (outcome.optimality > _LOOSE) & (outcome.status != Status.INFEASIBLE)
    if isinstance(layer, OMP):
        problem, layer = layer.target(problem, x), None
    # Only a prox or an exact method leaves entries exactly at zero or on their bounds.
    crisp = layer is None or (isinstance(layer, ProximalLayer) and layer.solves_as_stated and layer.prox is None)
    if crisp and outcome.iterate.memory is None:
        attached = active_set.attach_gradient(problem, outcome.iterate, outcome.optimality, loose)
        if attached is not None:
            return attached

    with torch.no_grad():  # the fixed points do not depend on the step, so neither does their gradient
        norm = problem.A.norm_bound(x.new_empty(0)).detach()
    problem = problem.replace(A=problem.A.replace(known_norm=norm)).prepared(x)
    chosen, iterate = layer or choose_layer(problem), outcome.iterate
    if layer is None and iterate.memory is None and (memory := problem.new_memory(x)) is not None:
        with torch.no_grad():  # an exact method leaves no memory of an inexact prox
            for _ in range(_MEMORY_STEPS):
                memory = chosen.fixed_point(iterate._replace(memory=memory), problem, outcome.step).memory
        iterate = iterate._replace(memory=memory)
    return fixed_point.attach_gradient(iterate, lambda near: chosen.fixed_point(near, problem, outcome.step), loose)
