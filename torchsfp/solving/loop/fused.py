"""FISTA on a plain lasso, on a CPU, where torch's separate passes would cost more than the matrix products."""

import torch
from torch import Tensor

from ...layers import FISTA, Layer
from ...layers.base import LayerState
from ...layers.fista import State
from ...operators import Dense
from ...penalties import L1
from ...portable import jit_is_off
from ...problem import Problem
from ...sets import Point


def applies(layer: Layer, problem: Problem, x: Tensor) -> bool:
    if type(layer) is not FISTA or layer.scheduled or layer.learned or layer.prox is not None or layer._forward_hooks:
        return False
    plain = type(problem.penalty) is L1 and problem.penalty.entry_weights is None and problem.C is None
    plain = plain and not jit_is_off()
    return plain and type(problem.A) is Dense and type(problem.Q) is Point and x.is_cpu and not x.is_complex()


def advance(layer: Layer, state: LayerState, problem: Problem, count: int) -> State:
    """The layer's state after `count` more iterations, to rounding."""
    from ...kernels.fista import update

    assert isinstance(state, State)
    assert isinstance(layer, FISTA) and isinstance(problem.Q, Point) and problem.penalty is not None
    x, y, age = (part.clone(memory_format=torch.contiguous_format) for part in (state.x, state.y, state.age))
    step = layer.value("step", state.step, state.k) * x.new_ones(len(x))
    threshold = step * layer.value("threshold", 1.0, state.k) * problem.penalty.weight
    numbers = [part.numpy() for part in (age, step, threshold, state.table.momenta[0])]
    for _ in range(count):
        gradient = problem.A.rmatvec(problem.A.matvec(y).sub_(problem.Q.b)).contiguous()
        update(x.numpy(), y.numpy(), gradient.numpy(), *numbers, layer.restart)
    return state._replace(x=x, y=y, age=age, k=state.k + count)
