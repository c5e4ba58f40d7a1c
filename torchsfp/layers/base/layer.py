"""The interface of a layer."""

from typing import ClassVar

import torch
from torch import Tensor

from ...problem import Problem, SplitProblem
from ...tensors import real_dtype
from .judging import Judged
from .parameters import Tunable
from .state import StateT


class Layer(Judged[StateT], Tunable):
    """One iteration of an algorithm.

    A subclass writes two methods, `start` and `forward`. The rest has defaults: `Tunable` holds its parameters, each a
    number, a schedule, or None for a safe value, and `Judged` says what counts as a solution.
    """

    takes_penalty: ClassVar[bool] = True
    takes_resolvents: ClassVar[bool] = False
    takes_constrained: ClassVar[bool] = False

    def start(self, problem: Problem, x: Tensor) -> StateT:
        """The first state: a named tuple with a field `x`.

        Each tensor in it has the batch first, or is shared: a scalar, or with 1 as its first dimension.
        """
        raise NotImplementedError

    def forward(self, state: StateT, problem: Problem) -> StateT:
        """The next state."""
        raise NotImplementedError

    def init(self, problem: Problem, x0: Tensor | None = None) -> StateT:
        """The state before the first iteration, at x0 or zero."""
        return self.start(problem, problem.zeros() if x0 is None else x0)

    def check(self, problem: Problem) -> None:
        """Raise if the layer cannot handle the problem."""
        if isinstance(problem, SplitProblem) and not self.takes_resolvents:
            self.refuse("a SplitProblem", "ExtendedCQ or SplitForwardBackward")
        if problem.constrained and not self.takes_constrained:
            self.refuse("constrained=True", "ADMM")
        if problem.penalty is not None and not self.takes_penalty:
            self.refuse(f"a penalty, got {type(problem.penalty).__name__}", "FISTA, FBS or ADMM")

    def refuse(self, what: str, instead: str) -> None:
        raise ValueError(f"method: {type(self).__name__} cannot handle {what}; use {instead}")


def counter(x: Tensor, *, on_host: bool = False) -> Tensor:
    """The iteration count at the start. It is a tensor so that schedules compile."""
    return torch.zeros((), dtype=real_dtype(x.dtype), device="cpu" if on_host else x.device)
