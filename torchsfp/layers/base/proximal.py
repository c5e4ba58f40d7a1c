"""The backward half of a step, shared by every layer that applies the problem's prox."""

import inspect
from typing import NamedTuple, cast

from torch import Tensor, nn

from ...penalties import L1, L1MinusL2, Penalty
from ...problem import Problem
from ...tensors import Number, as_tensor, inner
from .layer import Layer
from .parameters import Setting
from .state import StateT, SteppedState


class Thresholds(NamedTuple):
    """∓sγ for a plain lasso, and the weight γ that they were computed from."""

    weight: Tensor
    lower: Tensor
    upper: Tensor


class ProximalLayer(Layer[StateT]):
    """A layer with the parameters `threshold`, a factor on the penalty, and `alpha`, which replaces the penalty's."""

    prox: nn.Module | None

    def __init__(self, **settings: Setting) -> None:
        super().__init__(**settings)
        self.prox, self.prox_takes_threshold = None, False

    def set_prox(self, prox: nn.Module) -> None:
        """Use a module in place of the penalty's prox. It takes x in its natural shape, and perhaps the threshold."""
        if not isinstance(prox, nn.Module):
            raise TypeError(f"prox must be an nn.Module, got {type(prox).__name__}")
        parameters = inspect.signature(prox.forward).parameters.values()
        required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.prox, self.prox_takes_threshold = prox, len(required) > 1

    def check(self, problem: Problem) -> None:
        super().check(problem)
        penalty = problem.penalty
        if self.varies("threshold") and penalty is None:
            raise ValueError("threshold scales the penalty, but the problem has none")
        if self.varies("alpha") and not isinstance(penalty, L1MinusL2):
            raise ValueError(f"alpha needs the penalty L1MinusL2, got {penalty}")
        if self.prox is not None and (problem.C is not None or penalty is None):
            raise ValueError("a custom prox needs a penalty for its weight, and must impose any C itself")

    def overrides(self, problem: Problem, k: Tensor) -> dict[str, Tensor]:
        if not self.varies("alpha"):
            return {}
        assert isinstance(problem.penalty, L1MinusL2)
        return {"alpha": self.value("alpha", problem.penalty.alpha, k)}

    def backward(
        self, problem: Problem, x: Tensor, step: Number, memory: Tensor | None, k: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """prox of step·(g + C) at x, and its memory."""
        if self.varies("threshold"):
            step = step * self.value("threshold", 1.0, k)
        if self.prox is None:
            return problem.prox(x, step, memory, **self.overrides(problem, k))
        assert problem.penalty is not None
        shape, threshold = problem.A.input_shape, problem.penalty.threshold(x, step)
        inputs = [x, threshold.expand_as(x)] if self.prox_takes_threshold else [x]
        inputs = [part.unflatten(-1, shape) for part in inputs]
        result = self.prox(*inputs)
        if result.numel() != x.numel():
            raise ValueError(f"prox must keep the shape of x, {tuple(inputs[0].shape)}, but gave {tuple(result.shape)}")
        return result.flatten(-len(shape)).to(x.dtype), memory

    def fixed_thresholds(
        self, problem: Problem, x: Tensor, step: Tensor, known: Thresholds | None
    ) -> Thresholds | None:
        """If the prox is v − clamp(v) with the same limits at each step, a state that keeps them saves launches."""
        penalty = problem.penalty
        if self.varies("step") or self.varies("threshold") or self.prox is not None or x.is_cpu or x.is_complex():
            return None
        if type(penalty) is not L1 or penalty.entry_weights is not None or problem.C is not None:
            return None
        if known is not None and known.weight is penalty.weight:
            return known
        threshold = penalty.threshold(x, step)
        return Thresholds(penalty.weight, -threshold, threshold)

    def energy(self, problem: Problem, x: Tensor, image: Tensor, k: Tensor) -> Tensor:
        """The objective with the layer's current threshold and alpha, given Ax."""
        residual = problem.excess(image)
        misfit = 0.5 * inner(residual, residual)
        if problem.penalty is None:
            return misfit
        return misfit + self.value("threshold", 1.0, k) * problem.penalty(x, **self.overrides(problem, k))

    def prox_step(self, state: StateT) -> Tensor | None:
        stepped = cast(SteppedState, state)
        return as_tensor(self.value("step", stepped.step, stepped.k), "step")


def with_alpha(penalty: Penalty | None) -> Penalty | None:
    """A plain L1 as L1 − 0·L2, so that its α can be learned. Other penalties are returned as they are."""
    if type(penalty) is not L1 or penalty.entry_weights is not None:
        return penalty
    return L1MinusL2(alpha=0.0).replace(weight=penalty.weight, alpha=penalty.weight.new_zeros(()))
