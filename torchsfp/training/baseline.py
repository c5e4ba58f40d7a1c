"""The classical row that networks are compared with."""

import torch
from torch import Tensor

from ..layers import Layer
from ..operators import Operator
from ..penalties import L1
from ..problem import Problem, gamma_max
from ..unrolled import Unrolled
from .signals import nmse_db


@torch.no_grad()
def tuned_weight(A: Operator, layer: Layer, depth: int, b: Tensor, x: Tensor) -> float:
    """The L1 weight, on a geometric grid, with which `depth` iterations recover x best."""
    stack, A = Unrolled(layer, depth), A.with_norm()
    weights = (gamma_max(Problem(A, b)).mean().cpu() * torch.logspace(-3.5, -0.3, 17, device="cpu")).tolist()
    return min(weights, key=lambda weight: float(nmse_db(stack(Problem(A, b, penalty=L1(weight))), x)))
