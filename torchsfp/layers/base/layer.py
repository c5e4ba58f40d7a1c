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
    """The base class of layers, each of which is one iteration of an algorithm.

    `solve` repeats a layer until it converges, and `Unrolled` stacks it into a network. A subclass writes two methods,
    `start` and `forward`. The rest has defaults, which judge x as a solution of the problem as stated.

    In `forward`, `self.value(name, default, k)` gives a parameter at iteration k, a scalar tensor, with any learned
    correction.

    In the layers here, f(x) = ½dist²(Ax, Q) is the data term, g is the penalty, P_C is the projection onto C, and L ≥
    ‖A‖² is the Lipschitz constant of ∇f. A prox of g also imposes C, unless the layer says otherwise.

    Args:
        **settings: the layer's parameters by name. Each is a number, a schedule, a list with a value for each
            iteration, or None for a value that is safe for the problem.

    Attributes:
        learnable: the names of the parameters that `Unrolled` can train.
        takes_penalty: whether the problem may have a penalty.
        takes_constrained: whether it may have `constrained=True`.
        takes_resolvents: whether it may be a `SplitProblem`.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    Example:
        >>> from collections import namedtuple
        >>> State = namedtuple("State", "x step")
        >>> class Landweber(sfp.Layer):
        ...     takes_penalty = False
        ...     def start(self, problem, x):
        ...         return State(x, 1 / problem.lipschitz(x).reshape(-1, 1))
        ...     def forward(self, state, problem):
        ...         return state._replace(x=state.x - state.step * problem.gradient(state.x))
        >>> sfp.solve(sfp.Problem(2 * torch.eye(2), torch.tensor([2.0, 6.0])), Landweber()).x.round(decimals=2)
        tensor([1., 3.])
    """

    takes_penalty: ClassVar[bool] = True
    takes_resolvents: ClassVar[bool] = False
    takes_constrained: ClassVar[bool] = False

    def start(self, problem: Problem, x: Tensor) -> StateT:
        """Builds the first state, with whatever the iterations reuse.

        Args:
            problem: the problem, which `solve` and `Unrolled` have flattened to one batch dimension.
            x: the start, `(batch, n)`.

        Returns:
            A named tuple with a field `x`. Each tensor in it has the batch first. One that is shared is a scalar, or
            has 1 as its first dimension.
        """
        raise NotImplementedError

    def forward(self, state: StateT, problem: Problem) -> StateT:
        """Does one iteration.

        Args:
            state: from `start` or from the last iteration.
            problem: the problem, for the same samples as the state.

        Returns:
            The next state.
        """
        raise NotImplementedError

    def init(self, problem: Problem, x0: Tensor | None = None) -> StateT:
        """Gives the state before the first iteration, for a loop of your own.

        Args:
            problem: the problem.
            x0: the start, `(batch, n)`, and zero by default.

        Returns:
            The state that `start` builds there.
        """
        return self.start(problem, problem.zeros() if x0 is None else x0)

    def check(self, problem: Problem) -> None:
        """Refuses a problem that the layer cannot handle.

        Args:
            problem: the problem.

        Raises:
            ValueError: with the reason, and what to use instead.
        """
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
